//! One rule, and the reasons for refusing it.

use std::fmt;
use std::net::IpAddr;

use serde::Deserialize;

use super::dictionary::{Definition, Type};
use super::substitution::Substitution;
use super::{Command, Path};
use crate::wire::codes::avp;
use crate::wire::{Avps, Writer, name};

/// The least `max_message`.
const MAX_VALUE: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Messages {
    #[default]
    Requests,
    Answers,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Text(String),
    Number(i64),
}

/// As the operator wrote it.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Set(Value),
    Remove,
    Replace { pattern: String, text: String },
}

/// The same, ready to be carried out.
#[derive(Debug)]
pub(super) enum Action {
    Set(Vec<u8>),
    Remove,
    Replace(Substitution),
}

#[derive(Debug)]
pub struct Rule {
    /// A pool's name, or a pattern for the names of clients.
    pub to: String,
    pub messages: Messages,
    /// Empty: all.
    commands: Vec<Command>,
    pub(super) path: Path,
    change: Change,
    pub(super) action: Action,
    /// The base protocol needs its AVP, which so may not be emptied either.
    pub(super) is_required: bool,
}

impl Rule {
    /// Fails for a rule that would break the messages that it applies to.
    pub fn new(
        to: &str,
        messages: Messages,
        commands: Vec<Command>,
        path: Path,
        change: Change,
    ) -> Result<Rule, String> {
        if let Some(answer) = commands.iter().find(|command| command.is_answer && messages == Messages::Requests) {
            return Err(format!(r#"{} is an answer; add messages = "answers""#, answer.text));
        } else if let Some(harm) = harm(&path, &change, messages) {
            return Err(format!("this rule would break the message: {harm}"));
        }
        let action = match (&change, path.last.kind) {
            (Change::Remove, _) => Action::Remove,
            (Change::Set(value), _) => {
                Action::Set(encode(value, path.last).map_err(|takes| format!("{} {takes}", path.text))?)
            }
            (Change::Replace { pattern, text }, Type::Text | Type::Name | Type::Octets | Type::Unknown) => {
                Action::Replace(Substitution::new(pattern, text)?)
            }
            (Change::Replace { .. }, _) => {
                return Err(format!("{} holds no text, so `replace` cannot change it", path.text));
            }
        };
        let is_required = harm(&path, &Change::Remove, messages).is_some();
        Ok(Rule { to: to.into(), messages, commands, path, change, action, is_required })
    }

    #[inline]
    pub(super) fn covers(&self, code: u32) -> bool {
        self.commands.is_empty() || self.commands.iter().any(|command| command.codes.contains(&code))
    }

    /// With the values, which the short form of [`fmt::Display`] keeps out of metrics and the status.
    pub fn in_full(&self) -> String {
        match &self.change {
            Change::Set(Value::Text(text)) => format!("{self} to {text:?}"),
            Change::Set(Value::Number(number)) => format!("{self} to {number}"),
            Change::Remove => self.to_string(),
            Change::Replace { pattern, text } => format!("{self}, '{pattern}' by '{text}'"),
        }
    }
}

impl PartialEq for Rule {
    fn eq(&self, other: &Rule) -> bool {
        self.in_full() == other.in_full()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.commands.iter().try_for_each(|command| write!(f, "{} ", command.text))?;
        let messages = if self.messages == Messages::Requests { "requests" } else { "answers" };
        let verb = match self.change {
            Change::Set(_) => "set",
            Change::Remove => "remove",
            Change::Replace { .. } => "replace in",
        };
        write!(f, "{messages} to {}: {verb} {}", self.to, self.path.text)
    }
}

/// What the base protocol demands (RFC 6733 §6, §7, §8.8). What an application demands is the operator's to know.
fn harm(path: &Path, change: &Change, messages: Messages) -> Option<&'static str> {
    let (removes, sets) = (*change == Change::Remove, matches!(change, Change::Set(_)));
    Some(match path.ids[..] {
        [avp::SESSION_ID] => "an answer must have the Session-Id of its request",
        [avp::RESULT_CODE] | [avp::EXPERIMENTAL_RESULT] => {
            "an answer must have one result, which agrees with its E bit; see a client's `refusal_code`"
        }
        [avp::ORIGIN_HOST | avp::ORIGIN_REALM] if removes => "every message must say where it is from",
        [avp::DESTINATION_REALM] if removes && messages == Messages::Requests => "a request must have a realm to go to",
        [avp::DESTINATION_HOST | avp::DESTINATION_REALM] if sets && messages == Messages::Answers => {
            "an answer must not have a destination"
        }
        [avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID]
        | [avp::VENDOR_SPECIFIC_APPLICATION_ID, avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID]
            if sets =>
        {
            "the application must be the one in the header"
        }
        [avp::VENDOR_SPECIFIC_APPLICATION_ID | avp::EXPERIMENTAL_RESULT | avp::PROXY_INFO, _] if removes => {
            "this group must have all its members"
        }
        _ => return None,
    })
}

/// The error says what the AVP takes.
fn encode(value: &Value, avp: Definition) -> Result<Vec<u8>, &'static str> {
    let (text, number) = match value {
        Value::Text(text) => (Some(text.as_str()), text.parse().ok()),
        Value::Number(number) => (None, u64::try_from(*number).ok()),
    };
    let small = || number.and_then(|number| u32::try_from(number).ok()).map(|number| number.to_be_bytes().into());
    let data = match (avp.kind, text) {
        (Type::Group, _) => Err("is a group; set one of its members, after a `/`"),
        (Type::U32, _) | (Type::Unknown, None) => small().ok_or("takes a whole number from 0 to 4294967295"),
        (Type::U64, _) => number.map(|number| number.to_be_bytes().into()).ok_or("takes a whole number"),
        (Type::Address, _) => {
            text.and_then(|text| text.parse().ok()).map(|ip| address(avp, ip)).ok_or("takes an IP address")
        }
        (_, None) => Err("takes text, in quotes"),
        (Type::Name, Some(text)) if !name::is_valid(text.as_bytes()) => Err("takes a host's or realm's name"),
        (Type::Octets | Type::Unknown, Some(text)) if text.starts_with("0x") => {
            from_hex(&text[2..]).ok_or("takes text, or 0x and two hexadecimal digits for each byte")
        }
        (_, Some(text)) => Ok(text.into()),
    }?;
    match data.len() {
        // Kamailio drops a message that ends in an empty AVP.
        0 => Err("would be empty; use `remove = true`"),
        1..=MAX_VALUE => Ok(data),
        _ => Err("can be set to 4096 bytes at most"),
    }
}

fn address(avp: Definition, ip: IpAddr) -> Vec<u8> {
    let encoded = Writer::encode(|avps| _ = avps.address(avp.id, ip));
    Avps::new(&encoded).flat_map(|written| written.data).copied().collect()
}

fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = digits.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}
