//! One procedure of one user, and how far it has come.

use super::population::Class;
use super::settings::Workload;
use crate::wire::codes::command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Uar,
    Mar,
    /// The UAR for the REGISTER that answers the challenge.
    SecondUar,
    Sar,
    Lir,
}

impl Step {
    /// In the order of their discriminants.
    pub const ALL: [Step; 5] = [Step::Uar, Step::Mar, Step::SecondUar, Step::Sar, Step::Lir];

    pub fn name(self) -> &'static str {
        match self {
            Step::Uar => "UAR",
            Step::Mar => "MAR",
            Step::SecondUar => "second UAR",
            Step::Sar => "SAR",
            Step::Lir => "LIR",
        }
    }

    #[inline]
    pub fn command(self) -> u32 {
        match self {
            Step::Uar | Step::SecondUar => command::USER_AUTHORIZATION,
            Step::Mar => command::MULTIMEDIA_AUTH,
            Step::Sar => command::SERVER_ASSIGNMENT,
            Step::Lir => command::LOCATION_INFO,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Phone {
    pub user: u32,
    pub client: u32,
    pub class: Class,
    pub workload: Workload,
    pub step: Step,
    /// The relay that it tries first.
    pub relay: u8,
    /// How many times it has started over.
    pub retries: u8,
    /// Whether it began after the warm-up.
    pub measured: bool,
}

impl Workload {
    #[inline]
    pub fn first_step(self) -> Step {
        match self {
            Workload::Uar | Workload::Registration => Step::Uar,
            Workload::Mar => Step::Mar,
            Workload::Sar => Step::Sar,
            Workload::Lir => Step::Lir,
        }
    }
}

impl Phone {
    /// `None` if the present step is the last.
    #[inline]
    pub fn next_step(&self) -> Option<Step> {
        match (self.workload, self.step) {
            (Workload::Registration, Step::Uar) => Some(Step::Mar),
            (Workload::Registration, Step::Mar) => Some(Step::SecondUar),
            (Workload::Registration, Step::SecondUar) => Some(Step::Sar),
            _ => None,
        }
    }
}
