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

    /// Whether an HSS sends it, to the node that it names (TS 29.229 §5.5).
    pub fn is_from_hss(self) -> bool {
        matches!(self, Kind::Rtr | Kind::Ppr | Kind::Pnr)
    }

    /// Whether carrying it out twice leaves the HSS as good as once. A repeated PUR fails its sequence check.
    pub fn is_repeatable(self) -> bool {
        matches!(self, Kind::Uar | Kind::Sar | Kind::Lir | Kind::Mar | Kind::Udr | Kind::Snr)
    }
}
