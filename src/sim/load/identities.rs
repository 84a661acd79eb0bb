//! What the users are called: made-up names, a range of IMSIs, or the rows of a subscriber table.

use std::fmt::Write;
use std::str::FromStr;
use std::sync::Arc;

use super::population::{USER_DIGITS, USER_PREFIX};

/// The length of an IMSI (TS 23.003 §2.2).
const IMSI_DIGITS: std::ops::RangeInclusive<usize> = 6..=15;

#[derive(Clone, Debug, Default)]
pub enum Identities {
    /// Made-up names, which only a simulated HSS knows.
    #[default]
    Numbered,
    Imsis(Imsi),
    Listed(Arc<[Names]>),
}

impl Identities {
    /// Replaces `names` with those of a user, who is numbered from 0.
    pub fn spell(&self, user: u32, domain: &str, names: &mut Names) {
        let Names { private, public } = names;
        private.clear();
        match self {
            Identities::Numbered => write!(private, "{USER_PREFIX}{user:0USER_DIGITS$}@{domain}"),
            // As a phone without an ISIM derives them (TS 23.003 §13.3, §13.4B).
            Identities::Imsis(Imsi { number, digits }) => {
                write!(private, "{:0digits$}@{domain}", number + u64::from(user))
            }
            Identities::Listed(list) => {
                private.clone_from(&list[user as usize].private);
                return public.clone_from(&list[user as usize].public);
            }
        }
        .expect("a string takes any text");
        public.clear();
        public.extend(["sip:", private]);
    }
}

/// The two identities under which a user registers.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Names {
    pub private: String,
    pub public: String,
}

impl Names {
    /// Picks them from a row of a table, and derives what the row lacks. `None` if it names nobody.
    pub fn of_row(imsi: Option<&str>, private: &[String], public: &[String], domain: &str) -> Option<Names> {
        let in_domain = |name: &str| if name.contains('@') { name.into() } else { format!("{name}@{domain}") };
        // A phone registers a SIP URI. A tel URI is only an alias of one (TS 23.228 §4.3.3.2).
        let sip = public.iter().find(|uri| uri.starts_with("sip"));
        let temporary = imsi.map(|imsi| format!("sip:{}", in_domain(imsi)));
        let public = sip.cloned().or(temporary).or_else(|| public.first().cloned());
        // The last is what an I-CSCF does for a REGISTER without credentials (TS 24.229 §5.3.1.2).
        let private =
            private.first().map(String::as_str).or(imsi).or_else(|| Some(public.as_ref()?.split_once(':')?.1));
        let private: String = in_domain(private?);
        Some(Names { public: public.unwrap_or_else(|| format!("sip:{private}")), private })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Imsi {
    number: u64,
    /// Leading zeros included.
    digits: usize,
}

impl Imsi {
    /// Whether `count` IMSIs from this one on all have its length.
    pub fn has_room_for(self, count: u32) -> bool {
        self.number + u64::from(count) <= 10u64.pow(self.digits as u32)
    }

    /// How many there are from this one to `last`, both included.
    pub fn count_to(self, last: Imsi) -> Result<u32, String> {
        if self.digits != last.digits {
            return Err(format!("the first IMSI has {} digits and the last has {}", self.digits, last.digits));
        }
        let span = last.number.checked_sub(self.number).ok_or("the last IMSI is below the first")?;
        u32::try_from(span + 1).map_err(|_| format!("a range holds at most {} IMSIs", u32::MAX))
    }
}

impl FromStr for Imsi {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Imsi, Self::Err> {
        let is_imsi = IMSI_DIGITS.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
        let number =
            text.parse().ok().filter(|_| is_imsi).ok_or("an IMSI has 6 to 15 digits, as in 001010000000001")?;
        Ok(Imsi { number, digits: text.len() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn imsis_count_on_and_keep_their_leading_zeros() {
        let (first, mut names): (Imsi, _) = ("001010000000099".parse().unwrap(), Names::default());
        Identities::Imsis(first).spell(2, "d", &mut names);
        assert_eq!([names.private, names.public], ["001010000000101@d", "sip:001010000000101@d"]);
        assert_eq!(first.count_to("001010000000101".parse().unwrap()), Ok(3));
        let last: Imsi = "999998".parse().unwrap();
        assert!(last.has_room_for(2) && !last.has_room_for(3));
    }

    #[test]
    fn what_a_row_lacks_is_derived() {
        for (imsi, private, public, expected) in [
            (Some("001011"), "", "tel:+49", "001011@d sip:001011@d"),
            (Some("001011"), "a@x", "tel:+49 sip:b@x", "a@x sip:b@x"),
            (None, "a@x", "", "a@x sip:a@x"),
            (None, "001011", "", "001011@d sip:001011@d"),
            (None, "a@x", "tel:+49", "a@x tel:+49"),
            (None, "", "sip:b@x", "b@x sip:b@x"),
            (None, "", "tel:+49", "+49@d tel:+49"),
        ] {
            let list = |cell: &str| cell.split_whitespace().map(String::from).collect::<Vec<_>>();
            let names = Names::of_row(imsi, &list(private), &list(public), "d").unwrap();
            assert_eq!(format!("{} {}", names.private, names.public), expected);
        }
        assert_eq!(Names::of_row(None, &[], &[], "d"), None);
    }
}
