//! The coarse groups in which dashboards and alerts speak of refusals.

use crate::relay::stats::Reason;

/// Whose trouble a refusal is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A sound request was shed.
    Overload,
    /// A sound request found nobody to answer it.
    Unavailable,
    /// The request cannot be served as it is.
    Request,
    /// Nobody's: the route says to redirect.
    Redirect,
}

impl Cause {
    pub fn of(reason: Reason) -> Cause {
        use Reason::*;
        match reason {
            Redirected => Cause::Redirect,
            RealmNotServed | ApplicationNotServed | NoRealm | Loop | UserUnknown | NoIdentity | InvalidAvp
            | InvalidHeader | ForeignOrigin | NotRelayable => Cause::Request,
            _ if reason.is_overload() => Cause::Overload,
            _ => Cause::Unavailable,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Cause::Overload => "overload",
            Cause::Unavailable => "unavailable",
            Cause::Request => "request",
            Cause::Redirect => "redirect",
        }
    }
}
