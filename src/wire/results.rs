//! The results that the relay tells apart and can name. The list is closed, so that it can label metrics.

use super::Outcome::{self, Experimental, Result};

/// RFC 6733 §7.1, then TS 29.229 §6.2 (Cx), TS 29.329 §6.2 (Sh) and TS 29.272 §7.4 (S6a).
const NAMED: &[(Outcome, &str)] = &[
    (Outcome::None, "no result"),
    (Result(1001), "multi-round authentication"),
    (Result(2001), "success"),
    (Result(2002), "limited success"),
    (Result(3001), "command unsupported"),
    (Result(3002), "unable to deliver"),
    (Result(3003), "realm not served"),
    (Result(3004), "too busy"),
    (Result(3005), "loop detected"),
    (Result(3006), "redirect"),
    (Result(3007), "application unsupported"),
    (Result(3008), "invalid header bits"),
    (Result(3009), "invalid AVP bits"),
    (Result(3010), "unknown peer"),
    (Result(4001), "authentication rejected"),
    (Result(4002), "out of space"),
    (Result(4003), "election lost"),
    (Result(5001), "AVP unsupported"),
    (Result(5002), "unknown session"),
    (Result(5003), "authorization rejected"),
    (Result(5004), "invalid AVP value"),
    (Result(5005), "missing AVP"),
    (Result(5006), "resources exceeded"),
    (Result(5007), "contradicting AVPs"),
    (Result(5008), "AVP not allowed"),
    (Result(5009), "AVP occurs too often"),
    (Result(5010), "no common application"),
    (Result(5011), "unsupported version"),
    (Result(5012), "unable to comply"),
    (Result(5013), "invalid bit in header"),
    (Result(5014), "invalid AVP length"),
    (Result(5015), "invalid message length"),
    (Result(5016), "invalid AVP bit combination"),
    (Result(5017), "no common security"),
    (Experimental(2001), "first registration"),
    (Experimental(2002), "subsequent registration"),
    (Experimental(2003), "unregistered service"),
    (Experimental(2004), "server name not stored"),
    (Experimental(5001), "user unknown"),
    (Experimental(5002), "identities do not match"),
    (Experimental(5003), "identity not registered"),
    (Experimental(5004), "roaming not allowed"),
    (Experimental(5005), "identity already registered"),
    (Experimental(5006), "authentication scheme not supported"),
    (Experimental(5007), "error in assignment type"),
    (Experimental(5008), "too much data"),
    (Experimental(5009), "user data not supported"),
    (Experimental(5011), "feature unsupported"),
    (Experimental(5012), "serving node feature unsupported"),
    (Experimental(4100), "user data not available"),
    (Experimental(4101), "prior update in progress"),
    (Experimental(5100), "user data not recognized"),
    (Experimental(5101), "operation not allowed"),
    (Experimental(5102), "user data cannot be read"),
    (Experimental(5103), "user data cannot be modified"),
    (Experimental(5104), "user data cannot be notified"),
    (Experimental(5105), "transparent data out of sync"),
    (Experimental(5106), "subscription data absent"),
    (Experimental(5107), "no subscription to data"),
    (Experimental(5108), "DSAI not available"),
    (Experimental(4181), "authentication data unavailable"),
    (Experimental(4182), "CAMEL subscription present"),
    (Experimental(5420), "unknown EPS subscription"),
    (Experimental(5421), "RAT not allowed"),
    (Experimental(5422), "equipment unknown"),
    (Experimental(5423), "unknown serving node"),
];

const OTHER: u8 = NAMED.len() as u8;
/// Above every code in the list.
const CODE_LIMIT: usize = 5500;

/// Places in [`NAMED`], by Result-Code and by Experimental-Result-Code, so that counting an answer searches nothing.
static PLACES: [[u8; CODE_LIMIT]; 2] = {
    let (mut places, mut place) = ([[OTHER; CODE_LIMIT]; 2], 0);
    while place < NAMED.len() {
        match NAMED[place].0 {
            Result(code) => places[0][code as usize] = place as u8,
            Experimental(code) => places[1][code as usize] = place as u8,
            Outcome::None => {}
        }
        place += 1;
    }
    places
};

/// One result of the list, or any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(u8);

impl Code {
    pub const COUNT: usize = NAMED.len() + 1;

    #[inline]
    pub fn of(outcome: Outcome) -> Code {
        let (places, code) = match outcome {
            Result(code) => (&PLACES[0], code),
            Experimental(code) => (&PLACES[1], code),
            Outcome::None => return Code(0),
        };
        Code(places.get(code as usize).copied().unwrap_or(OTHER))
    }

    /// In the order of their indices.
    pub fn all() -> impl Iterator<Item = Code> {
        (0..=OTHER).map(Code)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Whether a result that it stands for is a failure.
    pub fn may_be_failure(self) -> bool {
        NAMED.get(self.index()).is_none_or(|(outcome, _)| outcome.is_failure())
    }

    pub fn label(self) -> String {
        NAMED.get(self.index()).map_or("other".into(), |(outcome, _)| outcome.label())
    }

    /// As its [`Outcome`] is displayed.
    pub fn describe(self) -> String {
        NAMED.get(self.index()).map_or("an unlisted result".into(), |(outcome, _)| outcome.to_string())
    }
}

impl Outcome {
    /// For metrics and reports.
    pub fn label(self) -> String {
        match self {
            Result(code) => code.to_string(),
            Experimental(code) => format!("experimental_{code}"),
            Outcome::None => "none".into(),
        }
    }

    pub fn name(self) -> Option<&'static str> {
        NAMED.get(Code::of(self).index()).map(|&(_, name)| name)
    }

    #[inline]
    pub fn is_success(self) -> bool {
        matches!(self, Result(2000..3000) | Experimental(2000..3000))
    }

    /// An informational result and a redirect are neither this nor a success: the sender has a next step.
    #[inline]
    pub fn is_failure(self) -> bool {
        !matches!(self, Result(1000..3000 | super::codes::result::REDIRECT_INDICATION) | Experimental(1000..3000))
    }
}

/// As in "experimental 5001 (user unknown)".
impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Result(code) => write!(f, "{code}")?,
            Experimental(code) => write!(f, "experimental {code}")?,
            Outcome::None => return f.write_str(NAMED[0].1),
        }
        self.name().map_or(Ok(()), |name| write!(f, " ({name})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_listed_result_has_a_label_of_its_own_and_the_rest_share_one() {
        assert!(NAMED.iter().map(|(outcome, _)| Code::of(*outcome)).eq(Code::all().take(NAMED.len())));
        let labels = [Result(5001), Experimental(5001), Result(5420), Experimental(u32::MAX), Outcome::None];
        let labels = labels.map(|outcome| Code::of(outcome).label());
        assert_eq!(labels, ["5001", "experimental_5001", "other", "other", "none"]);
        assert_eq!(Experimental(5001).to_string(), "experimental 5001 (user unknown)");
        assert_eq!(Result(77).to_string(), "77");
    }
}
