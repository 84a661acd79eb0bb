//! From an AVP's name to its code and type. Only the configuration needs this: relaying knows no dictionary.

mod entries;

use crate::nearest::nearest;
use crate::wire::AvpId;
use crate::wire::codes::VENDOR_3GPP;

/// Deeper than any AVP that 3GPP defines.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    /// UTF8String and DiameterURI.
    Text,
    /// DiameterIdentity.
    Name,
    Octets,
    /// Unsigned32, Enumerated and Time.
    U32,
    U64,
    Address,
    Group,
    /// Given by number, and not among the entries.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Definition {
    pub id: AvpId,
    pub kind: Type,
    pub is_mandatory: bool,
}

/// An AVP, after the groups that lead to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Path {
    pub(super) text: String,
    pub(super) ids: Vec<AvpId>,
    pub(super) last: Definition,
}

impl Path {
    /// Steps are separated by `/`. Each is a name, `code` or `vendor:code`.
    pub fn parse(text: &str) -> Result<Path, String> {
        let steps: Vec<&str> = text.split('/').map(str::trim).collect();
        if steps.len() > MAX_DEPTH {
            return Err(format!("a path has at most {MAX_DEPTH} steps"));
        }
        let found = steps.iter().map(|step| look_up(step)).collect::<Result<Vec<_>, _>>()?;
        let (&last, groups) = found.split_last().expect("splitting gives at least one part");
        if let Some(at) = groups.iter().position(|group| !matches!(group.kind, Type::Group | Type::Unknown)) {
            return Err(format!("{} is no group, so there is nothing inside it", steps[at]));
        }
        Ok(Path { text: steps.join("/"), ids: found.iter().map(|step| step.id).collect(), last })
    }
}

fn all() -> impl Iterator<Item = (&'static str, Definition)> {
    [(0, entries::IETF), (VENDOR_3GPP, entries::TGPP)].into_iter().flat_map(|(vendor, entries)| {
        entries.iter().map(move |&(name, code, kind, is_mandatory)| {
            (name, Definition { id: AvpId::new(vendor, code), kind, is_mandatory })
        })
    })
}

fn look_up(step: &str) -> Result<Definition, String> {
    let (vendor, code) = step.split_once(':').unwrap_or(("0", step));
    if let (Ok(vendor), Ok(code)) = (vendor.parse(), code.parse()) {
        // Without M, a receiver that does not know an added AVP ignores it.
        let unknown = Definition { id: AvpId::new(vendor, code), kind: Type::Unknown, is_mandatory: false };
        return Ok(all().map(|(_, known)| known).find(|known| known.id == unknown.id).unwrap_or(unknown));
    }
    all().find(|(name, _)| name.eq_ignore_ascii_case(step)).map(|(_, known)| known).ok_or_else(|| {
        let guess = match nearest(step, all().map(|(name, _)| name)) {
            Some((name, true)) => format!("did you mean `{name}`? Otherwise "),
            _ => String::new(),
        };
        format!(r#"unknown AVP {step:?}; {guess}give its vendor and code, as in "10415:600""#)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_and_each_number_finds_its_own_entry() {
        for (name, definition) in all() {
            let number = format!("{}:{}", definition.id.vendor(), definition.id.code());
            assert_eq!([look_up(&name.to_lowercase()), look_up(&number)], [Ok(definition), Ok(definition)], "{name}");
        }
    }
}
