//! A table's header: which of the first rows it is, and what each column holds.

use super::cells::{Kind, trim};
use crate::subscribers::error::{personal, quoted};
use crate::subscribers::targets::Untargeted;

/// A title and notes may stand above the header.
pub(super) const LAST_HEADER_LINE: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Column {
    /// One identity, range, prefix or wildcard to a row.
    Identity,
    /// Some of the identities of the row's subscriber.
    Aliases(Kind),
    Target,
    Priority,
    Tie,
}

pub(super) struct Header {
    /// Each column's name, and what it holds unless it is ignored.
    pub columns: Vec<(String, Option<Column>)>,
    pub warnings: Vec<String>,
}

/// How much a row looks like a header. The greatest is taken, and of those the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Likeness {
    /// It has `identity` and `target`. Whatever stands above that is a title.
    pub is_certain: bool,
    pub has_identities: bool,
    columns: usize,
}

pub(super) fn name(field: &str) -> &str {
    trim(trim(field).trim_start_matches('#'))
}

fn is_among(names: &[&str], wanted: &str) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(wanted))
}

pub(super) fn likeness(names: &[&str]) -> Likeness {
    let columns: Vec<_> = names.iter().filter_map(|name| column(name)).collect();
    Likeness {
        is_certain: is_among(names, "identity") && is_among(names, "target"),
        has_identities: columns.iter().any(|column| matches!(column, Column::Identity | Column::Aliases(_))),
        columns: columns.len(),
    }
}

/// Whether `cells` are a row under the header `names`. That ends the search for a likelier one, which would drop the row.
pub(super) fn is_row_of(names: &[&str], cells: &[&str]) -> bool {
    let holds_identity = |(name, cell): (&&str, &&str)| {
        matches!(column(name), Some(Column::Identity | Column::Aliases(_))) && is_identity(cell)
    };
    // A single word may be a title.
    names.iter().filter(|name| !name.is_empty()).count() > 1
        && !names.iter().any(|name| is_identity(name))
        && names.iter().zip(cells).any(holds_identity)
}

/// `closest` is the row that looks most like one.
pub(super) fn lack(closest: Option<&str>) -> String {
    let cause =
        closest.map_or("the file is empty".into(), |row| format!("{} has no column \"identity\"", personal(row)));
    format!("{cause}; a table starts with a header such as identity,target,priority or imsi,msisdn,target")
}

fn column(name: &str) -> Option<Column> {
    match &*name.to_ascii_lowercase() {
        "identity" => Some(Column::Identity),
        "target" | "hss" | "pool" => Some(Column::Target),
        "priority" => Some(Column::Priority),
        "tie" => Some(Column::Tie),
        other if is_identity(other) => None,
        other => aliases(other).map(Column::Aliases),
    }
}

/// The letters of `tel:+4930123`, `imsi-262010000000001` or `alice@example.tel` spell a column's name too.
pub(super) fn is_identity(cell: &str) -> bool {
    let digits = |text: &str| text.bytes().filter(u8::is_ascii_digit).count();
    let is_number = |text: &str| {
        text.starts_with(|first: char| first == '+' || first.is_ascii_digit())
            && (digits(text) > 2 || text.contains(['+', '*']))
    };
    // A column's name may hold a date or an example.
    !cell.contains('(')
        && (digits(cell) > 8 && !cell.contains(['_', ' '])
            || cell.split(':').skip(1).any(is_number)
            || cell.find('@').is_some_and(|at| at > 0))
}

/// Takes `MSISDN 2`, `msisdn[0]`, `msisdn_list`, `IMPUs`, `subscriber.imsi` and `Private ID (IMPI)`.
fn aliases(name: &str) -> Option<Kind> {
    let stem = |name: &str| {
        let letters: String = name.chars().filter(char::is_ascii_alphabetic).collect();
        let starts = ["primary", "secondary", "additional", "subscriber", "ims"];
        let stems = starts.into_iter().filter_map(|start| letters.strip_prefix(start)).chain([&*letters]);
        let mut stems = stems.flat_map(|stem| ["", "s", "list", "number"].map(|end| stem.strip_suffix(end))).flatten();
        stems.find_map(|stem| match stem {
            "imsi" | "supi" => Some(Kind::Imsi),
            "msisdn" | "gpsi" | "mdn" | "phone" | "phonenumber" | "telephone" | "tel" => Some(Kind::Number),
            "impi" | "privateid" | "privateidentity" | "privateidentities" | "privateuseridentity" => {
                Some(Kind::Private)
            }
            "impu" | "publicid" | "publicidentity" | "publicidentities" | "publicuseridentity" | "sipuri"
            | "teluri" => Some(Kind::Public),
            _ => None,
        })
    };
    let last_word = name.rsplit(['.', '(']).find(|part| part.contains(char::is_alphabetic));
    // A sentence that ends in such a word is a title.
    stem(name).or_else(|| stem(last_word?).filter(|_| !name.contains([',', ';', '\t', '|']) && name.len() <= 40))
}

impl Header {
    pub fn new(names: &[&str], untargeted: Untargeted) -> Result<Header, String> {
        let (is_narrow, has_target) = (is_among(names, "identity"), is_among(names, "target"));
        let in_use = |name: &str| match column(name)? {
            Column::Aliases(_) if is_narrow => None,
            Column::Target if has_target && !name.eq_ignore_ascii_case("target") => None,
            Column::Tie if !is_narrow => None,
            column => Some(column),
        };
        let columns = names.iter().map(|name| (name.to_string(), in_use(name))).collect();
        let mut header = Header { columns, warnings: Vec::new() };
        for (column, name) in
            [(Column::Identity, "identity"), (Column::Target, "target"), (Column::Priority, "priority")]
        {
            match header.names_of(Some(column)).collect::<Vec<_>>()[..] {
                [a, b, ..] if a.eq_ignore_ascii_case(b) => {
                    return Err(format!("there are two columns named \"{name}\""));
                }
                [a, b, ..] => {
                    return Err(format!(
                        "both {} and {} could be the target; name one \"target\"",
                        quoted(a),
                        quoted(b)
                    ));
                }
                _ => {}
            }
        }
        // Passed over like any other column, it would silently cost users their priority.
        let is_misspelt = |name: &str| name == "prio" || strsim::osa_distance(name, "priority") <= 2;
        if let Some(name) =
            header.names_of(None).find(|name| !is_among(names, "priority") && is_misspelt(&name.to_lowercase()))
        {
            return Err(format!("the column {} would be ignored; name it \"priority\"", quoted(name)));
        }
        if !header.has(Column::Target) {
            let is_misspelt = |name: &&str| {
                // Not `market`.
                let most = if name.starts_with(['t', 'T']) { 2 } else { 1 };
                strsim::osa_distance(&name.to_lowercase(), "target") <= most
            };
            if let Some(name) = header.names_of(None).find(is_misspelt) {
                return Err(format!("the column {} would be ignored; name it \"target\"", quoted(name)));
            } else if untargeted == Untargeted::None {
                let remedy = "add one, or give all rows one: `target` in the route, or --target for an import";
                return Err(format!("the header has no column \"target\"; {remedy}"));
            }
        }
        header.warnings.extend(header.ignored_identities(is_narrow));
        header.warnings.extend(header.overlooked(Column::Target, "target", &["target", "hss", "pool"]));
        header.warnings.extend(header.overlooked(Column::Priority, "priority", &["prio", "drmp"]));
        Ok(header)
    }

    pub fn has(&self, column: Column) -> bool {
        self.names_of(Some(column)).next().is_some()
    }

    fn names_of(&self, column: Option<Column>) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(move |(_, own)| *own == column).map(|(name, _)| &**name)
    }

    /// For a column that is missing, while an ignored one has one of these words in its name.
    fn overlooked(&self, column: Column, proper: &str, words: &[&str]) -> Option<String> {
        let is_meant = |name: &&str| words.iter().any(|word| name.to_lowercase().contains(word));
        let name = self.names_of(None).find(is_meant).filter(|_| !self.has(column))?;
        Some(format!("the column {} is ignored; if it is the {proper}, name it \"{proper}\"", quoted(name)))
    }

    fn ignored_identities(&self, is_narrow: bool) -> Option<String> {
        let holds_identities = |name: &&str| {
            let name = name.to_lowercase();
            let is_mentioned = ["imsi", "msisdn", "impi", "impu"].iter().any(|word| name.contains(word));
            aliases(&name).is_some() || is_mentioned && !name.ends_with("id") && !name.starts_with("id")
        };
        let ignored: Vec<_> = self.names_of(None).filter(holds_identities).map(quoted).collect();
        let subject = match ignored.len() {
            0 => return None,
            1 => format!("the column {} is", ignored[0]),
            count => format!("the {count} columns {} are", ignored.join(", ")),
        };
        let remedy = match is_narrow {
            true => "for one subscriber to a row, rename \"identity\" to imsi, msisdn, impi or impu",
            false => "identities are read from columns named imsi, msisdn, impi and impu",
        };
        Some(format!("{subject} ignored; {remedy}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_known_by_their_usual_names() {
        for (kind, names) in [
            (Some(Kind::Imsi), "IMSI/supi/subscriber.imsi/subscriber_imsi/IMSI 2/imsi_number/imsi_20260101"),
            (Some(Kind::Number), "MSISDN/msisdn_list/msisdn.0/msisdn[1]/MSISDNs/Phone Number/additional_msisdns"),
            (Some(Kind::Private), "IMPI/private_identity/PrivateID/IMS Private User Identity/Private ID (IMPI)"),
            (Some(Kind::Private), "user@domain (IMPI)/@impi"),
            (Some(Kind::Number), "msisdn_202601011200/Phone (+4930123456)/MSISDN:1/phone 2026-01-01 12:00"),
            (Some(Kind::Public), "IMPUs/impu2/public-identities/Public Identity/SIP URI/tel_uri"),
            (None, "imei/id_impi/imsi_id/number/ims_subscriber_id/ki/Export of east; by subscriber.imsi"),
            (None, "tel:+4930123/tel:+49*/imsi:26201*/imsi-262010000000001/msisdn-4930123456/alice@example.tel"),
        ] {
            names.split('/').for_each(|name| assert_eq!(column(name), kind.map(Column::Aliases), "{name}"));
        }
    }
}
