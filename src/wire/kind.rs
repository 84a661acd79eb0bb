//! The commands that the relay tells apart.

use super::Header;
use super::codes::{application, command};

/// An application and command. The set is closed, so that it can label metrics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Uar,
    Sar,
    Lir,
    Mar,
    Rtr,
    Ppr,
    OtherCx,
    Udr,
    Pur,
    Snr,
    Pnr,
    OtherSh,
    S6a,
    #[default]
    Other,
}

/// Which end sends a request, for the applications of an HSS (TS 29.229, 29.329, 29.272 and 29.273).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    ToHss,
    FromHss,
    #[default]
    Unknown,
}

impl Direction {
    #[inline]
    pub fn of(header: &Header) -> Direction {
        use application::{CX, S6A, SH, SWX};
        use command::*;
        match (header.application, header.command) {
            (CX | SWX, USER_AUTHORIZATION..=MULTIMEDIA_AUTH)
            | (SH, USER_DATA..=SUBSCRIBE_NOTIFICATIONS)
            | (S6A, UPDATE_LOCATION | AUTHENTICATION_INFORMATION | PURGE_UE | NOTIFY) => Direction::ToHss,
            (CX | SWX, REGISTRATION_TERMINATION | PUSH_PROFILE)
            | (SH, PUSH_NOTIFICATION)
            | (S6A, CANCEL_LOCATION | INSERT_SUBSCRIBER_DATA | DELETE_SUBSCRIBER_DATA | RESET) => Direction::FromHss,
            _ => Direction::Unknown,
        }
    }
}

impl Kind {
    /// In the order of their discriminants.
    pub const ALL: [Kind; 14] = {
        use Kind::*;
        [Uar, Sar, Lir, Mar, Rtr, Ppr, OtherCx, Udr, Pur, Snr, Pnr, OtherSh, S6a, Other]
    };

    #[inline]
    pub fn of(header: &Header) -> Kind {
        match (header.application, header.command) {
            (application::CX, command::USER_AUTHORIZATION) => Kind::Uar,
            (application::CX, command::SERVER_ASSIGNMENT) => Kind::Sar,
            (application::CX, command::LOCATION_INFO) => Kind::Lir,
            (application::CX, command::MULTIMEDIA_AUTH) => Kind::Mar,
            (application::CX, command::REGISTRATION_TERMINATION) => Kind::Rtr,
            (application::CX, command::PUSH_PROFILE) => Kind::Ppr,
            (application::CX, _) => Kind::OtherCx,
            (application::SH, command::USER_DATA) => Kind::Udr,
            (application::SH, command::PROFILE_UPDATE) => Kind::Pur,
            (application::SH, command::SUBSCRIBE_NOTIFICATIONS) => Kind::Snr,
            (application::SH, command::PUSH_NOTIFICATION) => Kind::Pnr,
            (application::SH, _) => Kind::OtherSh,
            (application::S6A, _) => Kind::S6a,
            _ => Kind::Other,
        }
    }

    pub fn application(self) -> &'static str {
        match self {
            _ if self.is_cx() => "cx",
            _ if self.is_sh() => "sh",
            Kind::S6a => "s6a",
            _ => "other",
        }
    }

    pub fn command(self) -> &'static str {
        match self {
            Kind::Uar => "UAR",
            Kind::Sar => "SAR",
            Kind::Lir => "LIR",
            Kind::Mar => "MAR",
            Kind::Rtr => "RTR",
            Kind::Ppr => "PPR",
            Kind::Udr => "UDR",
            Kind::Pur => "PUR",
            Kind::Snr => "SNR",
            Kind::Pnr => "PNR",
            Kind::OtherCx | Kind::OtherSh | Kind::S6a | Kind::Other => "other",
        }
    }

    #[inline]
    pub fn is_cx(self) -> bool {
        self <= Kind::OtherCx
    }

    #[inline]
    pub fn is_sh(self) -> bool {
        (Kind::Udr..=Kind::OtherSh).contains(&self)
    }

    /// Whether carrying it out twice leaves the HSS as good as once. A repeated PUR fails its sequence check.
    pub fn is_repeatable(self) -> bool {
        matches!(self, Kind::Uar | Kind::Sar | Kind::Lir | Kind::Mar | Kind::Udr | Kind::Snr)
    }
}
