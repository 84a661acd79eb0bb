//! The commands that a rule or a capture can name.

use crate::nearest::suggest;
use crate::wire::Header;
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
        let (codes, text) = (command_codes(text)?, text.to_ascii_uppercase());
        if command::OF_PEERS.iter().any(|own| codes.contains(&own.1)) {
            return Err("capabilities, watchdogs and disconnects are never relayed, so no rule applies to them".into());
        }
        Ok(Command { codes, is_answer: text.ends_with('A'), text })
    }
}

/// `text` is a number, or the name of a request or of its answer.
pub fn command_codes(text: &str) -> Result<Vec<u32>, String> {
    let text = text.to_ascii_uppercase();
    let request = text.strip_suffix('A').map_or(text.clone(), |stem| format!("{stem}R"));
    let named = NAMED.iter().chain(&command::OF_PEERS).filter(|named| named.0 == request);
    let codes: Vec<u32> = named.map(|named| named.1).chain(text.parse().ok().filter(|&code| code < 1 << 24)).collect();
    if codes.is_empty() {
        let suggestion = suggest(&text, NAMED.iter().map(|named| named.0));
        return Err(format!("unknown command {text:?}: give its code, or {suggestion}"));
    }
    Ok(codes)
}

pub fn command_name(header: &Header) -> String {
    match NAMED.iter().chain(&command::OF_PEERS).find(|named| named.1 == header.command) {
        Some((request, _)) if header.is_request() => (*request).into(),
        Some((request, _)) => format!("{}A", &request[..2]),
        None => format!("command {}", header.command),
    }
}
