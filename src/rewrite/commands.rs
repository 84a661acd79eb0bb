//! The commands that a rule can name.

use crate::nearest::suggest;
use crate::wire::codes::command;

/// By the abbreviation of their request. Applications that share a code share its name.
const NAMED: [(&str, u32); 26] = [
    ("RAR", 258),
    ("AAR", 265),
    ("DER", 268),
    ("ACR", 271),
    ("CCR", 272),
    ("ASR", 274),
    ("STR", 275),
    ("UAR", 300),
    ("SAR", 301),
    ("LIR", 302),
    ("MAR", 303),
    ("RTR", 304),
    ("PPR", 305),
    ("UDR", 306),
    ("PUR", 307),
    ("SNR", 308),
    ("PNR", 309),
    ("ULR", 316),
    ("CLR", 317),
    ("AIR", 318),
    ("IDR", 319),
    ("DSR", 320),
    ("PUR", 321),
    ("RSR", 322),
    ("NOR", 323),
    ("ECR", 324),
];

/// A name or a number, as the operator wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub(super) text: String,
    /// PUR is two commands: Sh's and S6a's.
    pub(super) codes: Vec<u32>,
    /// It is the name of an answer, such as UAA.
    pub(super) is_answer: bool,
}

impl Command {
    pub fn parse(text: &str) -> Result<Command, String> {
        let text = text.to_ascii_uppercase();
        let request = text.strip_suffix('A').map(|stem| format!("{stem}R"));
        let named = NAMED.iter().filter(|named| named.0 == request.as_ref().unwrap_or(&text));
        let codes: Vec<u32> =
            named.map(|named| named.1).chain(text.parse().ok().filter(|&code| code < 1 << 24)).collect();
        let is_own =
            |code| matches!(code, command::CAPABILITIES_EXCHANGE | command::DEVICE_WATCHDOG | command::DISCONNECT_PEER);
        if codes.iter().any(|&code| is_own(code))
            || ["CER", "DWR", "DPR"].contains(&request.as_ref().unwrap_or(&text).as_str())
        {
            Err("capabilities, watchdogs and disconnects are never relayed, so no rule applies to them".into())
        } else if codes.is_empty() {
            Err(format!(
                "unknown command {text:?}: give its code, or {}",
                suggest(&text, NAMED.iter().map(|named| named.0))
            ))
        } else {
            Ok(Command { codes, is_answer: request.is_some(), text })
        }
    }
}
