//! A user as an operator types it.

use std::sync::Arc;

use super::doubts::SHORTEST_IMSI;
use super::identity::{Identity, begins_with, digits};
use super::number::Number;
use super::table::Table;

#[derive(Clone, Debug)]
pub struct Sought {
    /// Canonical. What the text may mean, the likeliest first.
    readings: Vec<String>,
}

impl Sought {
    pub fn new(text: &str) -> Sought {
        let text = text.trim();
        let has_prefix = |prefix: &&str| begins_with(text, prefix);
        let prefix = ["imsi:", "imsi-", "msisdn:", "msisdn-"].into_iter().find(has_prefix).unwrap_or_default();
        let number =
            String::from_utf8_lossy(&digits(&text.as_bytes()[prefix.len()..]).collect::<Vec<_>>()).into_owned();
        let bare = number.strip_prefix('+').unwrap_or(&number);
        let (imsi, tel) = (bare.to_string(), format!("tel:+{bare}"));
        let readings = if bare.is_empty() || !bare.bytes().all(|byte| byte.is_ascii_digit()) {
            let is_address = text.contains('@') && matches!(Identity::from_text(text), Identity::Private(_));
            [text.to_string()].into_iter().chain(is_address.then(|| format!("sip:{text}"))).collect()
        } else if prefix.starts_with("imsi") {
            vec![imsi]
        } else if !prefix.is_empty() || bare != number {
            vec![tel]
        } else if bare.len() >= SHORTEST_IMSI {
            vec![imsi, tel]
        } else {
            vec![tel, imsi]
        };
        let canonical = |reading: String| {
            let mut out = Vec::new();
            Identity::from_text(&reading).write_canonical(&mut out);
            String::from_utf8(out).unwrap_or(reading)
        };
        Sought { readings: readings.into_iter().map(canonical).collect() }
    }

    fn identities(&self) -> impl Iterator<Item = Identity<'_>> {
        self.readings.iter().map(|reading| Identity::from_text(reading))
    }

    /// The first reading that a table knows, or else the likeliest.
    pub fn identity(&self, tables: &[Arc<Table>]) -> Identity<'_> {
        let is_known = |&identity: &Identity| tables.iter().any(|table| table.look_up(identity).is_some());
        self.identities().find(is_known).unwrap_or(Identity::from_text(&self.readings[0]))
    }

    /// Whether a request's identity is this user's: the same, or with the same number, or tied to it by a table.
    pub fn matches(&self, identity: Identity, tables: &[Arc<Table>], scratch: &mut Vec<u8>) -> bool {
        scratch.clear();
        identity.write_canonical(scratch);
        let theirs = Number::all_of(identity, scratch);
        let is_same = |(own, text): (Identity, &String)| {
            let mut numbers = Number::all_of(own, text.as_bytes()).into_iter();
            text.as_bytes() == scratch || numbers.any(|number| number.is_some() && theirs.contains(&number))
        };
        let is_tied = |table: &Arc<Table>| {
            let tie = |identity| table.look_up(identity).and_then(|found| found.tie);
            tie(identity).is_some_and(|theirs| self.identities().any(|own| tie(own) == Some(theirs)))
        };
        self.identities().zip(&self.readings).any(is_same) || tables.iter().any(is_tied)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_people_type_matches_what_requests_carry() {
        const IMPI: &str = "001010000000001@ims.mnc001.mcc001.3gppnetwork.org";
        for (typed, carried, expected) in [
            ("+49 30 12345", "tel:+493012345", true),
            ("493012345", "sip:+493012345@x;user=phone", true),
            ("tel:+493012345", "sip:493012345@x", true),
            ("sip:+493012345@x", "tel:493012345", true),
            ("imsi:001010000000001", IMPI, true),
            ("imsi-001010000000001", &format!("sip:{IMPI}"), true),
            (IMPI, "001010000000001", true),
            ("alice@X", "sip:alice@x", true),
            ("tel:+493012345", "tel:+4930123456", false),
            ("imsi:493012345", "tel:+493012345", false),
            ("tel:+001010000000001", &format!("sip:{IMPI}"), false),
            ("sip:alice@x", "sip:alice@y", false),
        ] {
            let found = Sought::new(typed).matches(Identity::from_text(carried), &[], &mut Vec::new());
            assert_eq!(found, expected, "{typed} and {carried}");
        }
    }
}
