//! The coarse groups in which dashboards and alerts speak of priority levels and refusals.

use crate::overload::PriorityPolicy;
use crate::relay::stats::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Emergency,
    /// More important than any unmarked request: MPS, and whatever else a peer or a table marks.
    Priority,
    Ordinary,
}

impl Class {
    pub fn of(level: u8, policy: &PriorityPolicy) -> Class {
        if level == policy.emergency {
            Class::Emergency
        } else if policy.is_protected(level) {
            Class::Priority
        } else {
            Class::Ordinary
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Class::Emergency => "emergency",
            Class::Priority => "priority",
            Class::Ordinary => "ordinary",
        }
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overload::Rule;

    #[test]
    fn classes_follow_the_configured_levels() {
        let mut policy = PriorityPolicy::default();
        let classes = |policy: &PriorityPolicy| [0, 2, 5, 8, 9, 15].map(|level| Class::of(level, policy).label());
        assert_eq!(classes(&policy), ["priority", "emergency", "priority", "priority", "ordinary", "ordinary"]);
        policy.emergency = 0;
        policy.set_rule(Rule::Lir, 5);
        assert_eq!(classes(&policy), ["emergency", "priority", "ordinary", "ordinary", "ordinary", "ordinary"]);
    }
}
