//! The table against a list of rows that is read from top to bottom. Few digits and letters make rows collide.

use std::cmp::Reverse;

use diagate::internals::subscribers::Identity;
use proptest::prelude::*;
use proptest::sample::select;
use regex_automata::meta::Regex;

use crate::{TARGETS, find, with_header};

const IMSI_DOMAIN: &str = "ims.mnc001.mcc262.3gppnetwork.org";

#[derive(Clone, Debug, PartialEq)]
enum Form {
    Exact(String),
    Range(&'static str, String, String),
    Prefix(String),
    Wildcard(String, &'static str, &'static str),
}

#[derive(Clone, Debug)]
struct Row {
    form: Form,
    target: usize,
    priority: Option<u8>,
}

/// An identity: as it is sent, its canonical form, and the number that it stands for.
#[derive(Clone, Debug)]
struct User(String, String, Option<String>);

fn form() -> impl Strategy<Value = Form> {
    let plan = || select(&["tel:+", "imsi:262"][..]);
    let expression = || select(&[".*", "[12]+", "a|ab", "b?a*", "1.", "[^a]{2}"][..]);
    prop_oneof![
        "(sip:)?[abA]{1,2}@[xy]|sip:\\+[12]{2,3}@x|(tel:\\+|imsi:262)[12]{2,3}".prop_map(Form::Exact),
        (plan(), "[0-3]{3}", "[0-3]{3}", 2..4usize).prop_map(|(plan, a, b, length)| {
            let (a, b) = (a[..length].to_string(), b[..length].to_string());
            Form::Range(plan, a.clone().min(b.clone()), a.max(b))
        }),
        "(tel:\\+|imsi:262)[12]{0,3}".prop_map(Form::Prefix),
        ("sip:[ab+]?", expression(), select(&["@x", "a@x", "@y"][..])).prop_map(|(a, b, c)| Form::Wildcard(a, b, c)),
        ("tel:\\+[12]?", expression(), select(&["", "1"][..])).prop_map(|(a, b, c)| Form::Wildcard(a, b, c)),
    ]
}

fn user() -> impl Strategy<Value = User> {
    let named = ("[abA]{1,3}", "[xy]", 0..4).prop_map(|(name, host, spelling)| match spelling {
        0 => User(format!("{name}@{host}"), format!("{name}@{host}"), None),
        1 => User(format!("{name}@{}", host.to_uppercase()), format!("{name}@{host}"), None),
        2 => User(format!("sip:{name}@{host}"), format!("sip:{name}@{host}"), None),
        _ => User(format!("sip:{}@{host};lr", name.replace('a', "%61")), format!("sip:{name}@{host}"), None),
    });
    let numbered = ("[0-3]{2,3}|[12]{2,3}", 0..6).prop_map(|(digits, spelling)| {
        let (tel, imsi) = (format!("tel:+{digits}"), Some(format!("imsi:262{digits}")));
        let plain = |text: String, number| User(text.clone(), text, number);
        match spelling {
            0 => plain(tel.clone(), Some(tel)),
            1 => User(format!("TEL:{}-{};npdi", &digits[..1], &digits[1..]), tel.clone(), Some(tel)),
            2 => User(format!("sip:+{digits}@X;user=phone"), format!("sip:+{digits}@x"), Some(tel)),
            3 => plain(format!("262{digits}"), imsi),
            4 => plain(format!("262{digits}@{IMSI_DOMAIN}"), imsi),
            _ => plain(format!("sip:262{digits}@{IMSI_DOMAIN}"), imsi),
        }
    });
    prop_oneof![named, numbered]
}

impl User {
    /// What `sip:digits@domain` is taken for when no row has it. These digits are too few for a real IMSI.
    fn as_telephone(&self) -> Option<User> {
        let tel = format!("tel:+{}", self.1.strip_prefix("sip:")?.strip_suffix(IMSI_DOMAIN)?.strip_suffix('@')?);
        Some(User(tel.clone(), tel.clone(), Some(tel)))
    }
}

impl Row {
    fn line(&self) -> String {
        let identity = match &self.form {
            Form::Exact(identity) => identity.clone(),
            Form::Range(plan, first, last) => format!("{plan}{first}..{plan}{last}"),
            Form::Prefix(start) => format!("{start}*"),
            Form::Wildcard(before, expression, after) => format!("{before}!{expression}!{after}"),
        };
        format!("{identity},{},{}\n", TARGETS[self.target], self.priority.map(|p| p.to_string()).unwrap_or_default())
    }

    fn contradicts(&self, other: &Row) -> bool {
        self.target != other.target
            && match (&self.form, &other.form) {
                (Form::Range(plan, a, b), Form::Range(other_plan, c, d)) => {
                    plan == other_plan && a.len() == c.len() && a <= d && c <= b
                }
                (a, b) => a == b,
            }
    }

    /// The lowest wins.
    fn rank(&self, User(_, canonical, number): &User) -> Option<(u8, Reverse<[usize; 3]>, &'static str)> {
        let number = number.as_deref().unwrap_or_default();
        let plain = |rank| (rank, Reverse([0; 3]), "");
        match &self.form {
            Form::Exact(row) => [&**canonical, number].iter().position(|text| text == row).map(|n| plain(n as u8)),
            Form::Range(plan, first, last) => {
                let digits = number.strip_prefix(plan)?;
                (digits.len() == first.len() && (&**first..=&**last).contains(&digits)).then_some(plain(2))
            }
            Form::Prefix(start) => number.starts_with(start).then_some((3, Reverse([start.len(), 0, 0]), "")),
            Form::Wildcard(before, expression, after) => {
                let middle = |text| str::strip_prefix(text, before)?.strip_suffix(after);
                let matches = |text| Regex::new(&format!("^({expression})$")).unwrap().is_match(text);
                let which = [&**canonical, number].into_iter().position(|text| middle(text).is_some_and(matches))?;
                Some((4 + which as u8, Reverse([before.len(), after.len(), expression.len()]), expression))
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn lookups_and_refusals_agree_with_a_naive_reference(
        drawn in prop::collection::vec((form(), 0..3usize, prop::option::of(0..16u8)), 0..40),
        users in prop::collection::vec(user(), 60),
    ) {
        let csv = |rows: &[Row]| rows.iter().map(Row::line).collect::<String>();
        let mut rows: Vec<Row> = Vec::new();
        for (form, target, priority) in drawn {
            rows.push(Row { form, target, priority });
            if rows.iter().any(|earlier| earlier.contradicts(&rows[rows.len() - 1])) {
                prop_assert!(with_header(&csv(&rows)).is_err(), "{}", csv(&rows));
                rows.pop();
            }
        }
        let table = with_header(&csv(&rows)).unwrap();
        for user in users {
            let best = |user: &User| {
                rows.iter().filter_map(|row| Some((row.rank(user)?, row.priority.unwrap_or(16), row.target))).min()
            };
            let expected = best(&user).or_else(|| best(&user.as_telephone()?)).map(|(_, priority, target)| (target, Some(priority).filter(|&level| level < 16)));
            let found = find(&table, Identity::from_text(&user.0));
            prop_assert_eq!(found.map(|found| (found.target, found.priority)), expected, "{:?} in\n{}", user, csv(&rows));
        }
    }
}
