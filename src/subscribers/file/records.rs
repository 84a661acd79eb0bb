//! The three columns that matter, from CSV as people save it.

use std::io::{self, Read};

use csv_core::ReadRecordResult;

use super::lines::{Lines, MAX_LINE};
use crate::subscribers::error::quoted;

const COLUMNS: [&str; 3] = ["identity", "target", "priority"];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// A title and notes may stand above the header.
const LAST_HEADER_LINE: u64 = 100;

/// Identity, target and priority, trimmed.
pub(super) type Record<'a> = [&'a str; 3];

pub(super) struct Records<'a> {
    lines: Lines<'a>,
    layout: Layout,
}

struct Layout {
    delimiter: u8,
    /// For each column of the file, its place in a [`Record`].
    places: Vec<Option<usize>>,
}

/// What stops the reading: a line and a cause.
pub(super) type Fatal = (u64, String);

impl<'a> Records<'a> {
    /// Reads up to the header.
    pub fn new(input: impl Read + 'a) -> Result<Records<'a>, Fatal> {
        let mut lines = Lines::new(input).map_err(|error| (1, error.to_string()))?;
        let mut splitters = DELIMITERS.map(Splitter::new);
        let mut closest = (0, 1, "the file is empty".to_string());
        for number in 1..=LAST_HEADER_LINE {
            let Some(line) = lines.next().map_err(|error| (number, error.to_string()))? else { break };
            for (splitter, delimiter) in splitters.iter_mut().zip(DELIMITERS) {
                splitter.restart();
                if trim(line).is_empty() || !splitter.push(line) {
                    continue;
                }
                let names: Vec<_> = splitter.fields().map(|name| trim(trim(name).trim_start_matches('#'))).collect();
                let has = |column: &&str| names.iter().any(|name| name.eq_ignore_ascii_case(column));
                let Some(missing) = COLUMNS[..2].iter().find(|column| !has(column)) else {
                    let places = places(&names).map_err(|cause| (number, cause))?;
                    return Ok(Records { lines, layout: Layout { delimiter, places } });
                };
                let likeness = 1 + COLUMNS.into_iter().filter(has).count();
                if likeness > closest.0 {
                    closest = (likeness, number, format!("{} has no column \"{missing}\"", quoted(line)));
                }
            }
        }
        Err((closest.1, format!("{}; a table starts with the header identity,target,priority", closest.2)))
    }

    /// Gives `each` every row with its line, until it returns false.
    #[inline]
    pub fn for_each(mut self, mut each: impl FnMut(u64, Result<Record, String>) -> bool) -> Result<(), Fatal> {
        let (layout, mut splitter) = (&self.layout, Splitter::new(self.layout.delimiter));
        loop {
            let number = self.lines.number + 1;
            let fatal = |error: io::Error| (number, error.to_string());
            let Some(line) = self.lines.next().map_err(fatal)? else { return Ok(()) };
            let record = if is_comment(line, layout.delimiter) {
                continue;
            } else if memchr::memchr(b'"', line.as_bytes()).is_none() {
                let mut start = 0;
                let ends = memchr::memchr_iter(layout.delimiter, line.as_bytes()).chain([line.len()]);
                layout.pick(ends.map(|end| &line[std::mem::replace(&mut start, end + 1)..end]))
            } else {
                splitter.restart();
                let mut is_whole = splitter.push(line);
                while !is_whole {
                    let more = self.lines.next().map_err(fatal)?.filter(|_| splitter.length <= MAX_LINE);
                    is_whole = splitter.push(more.ok_or((number, "a quote is opened and never closed".into()))?);
                }
                layout.pick(splitter.fields())
            };
            if !record.as_ref().is_ok_and(is_filler) && !each(number, record) {
                return Ok(());
            }
        }
    }
}

/// A spreadsheet's `#N/A` is not one: it stands for a row that was lost.
#[inline]
fn is_comment(line: &str, delimiter: u8) -> bool {
    line.starts_with('#') && (line.starts_with("# ") || !line.as_bytes().contains(&delimiter))
}

/// An empty row, or the header again, where files have been joined.
#[inline]
fn is_filler(&[identity, target, priority]: &Record) -> bool {
    identity.is_empty() && target.is_empty() && priority.is_empty()
        || identity.eq_ignore_ascii_case(COLUMNS[0]) && target.eq_ignore_ascii_case(COLUMNS[1])
}

fn places(names: &[&str]) -> Result<Vec<Option<usize>>, String> {
    let place = |name: &&str| COLUMNS.iter().position(|column| name.eq_ignore_ascii_case(column));
    let places: Vec<_> = names.iter().map(place).collect();
    let count = |place| places.iter().filter(|&&other| other == Some(place)).count();
    if let Some(twice) = (0..COLUMNS.len()).find(|&place| count(place) > 1) {
        return Err(format!("there are two columns named \"{}\"", COLUMNS[twice]));
    }
    // Passed over like any other column, it would silently cost users their priority.
    let is_misspelt = |name: &str| name == "prio" || strsim::osa_distance(name, COLUMNS[2]) <= 2;
    match names.iter().find(|name| count(2) == 0 && is_misspelt(&name.to_lowercase())) {
        Some(name) => Err(format!("the column {} would be ignored; name it \"priority\"", quoted(name))),
        None => Ok(places),
    }
}

impl Layout {
    #[inline]
    fn pick<'a>(&self, fields: impl Iterator<Item = &'a str>) -> Result<Record<'a>, String> {
        let mut record = Record::default();
        for (column, field) in fields.enumerate() {
            match self.places.get(column) {
                Some(&Some(place)) => record[place] = trim(field),
                None if !trim(field).is_empty() => {
                    let (columns, delimiter) = (self.places.len(), char::from(self.delimiter));
                    return Err(format!(
                        "the row has more fields than the header's {columns}; put a field that holds {delimiter:?} in quotes"
                    ));
                }
                _ => {}
            }
        }
        Ok(record)
    }
}

#[inline]
fn trim(field: &str) -> &str {
    let is_plain = |byte: &u8| (b'#'..=b'~').contains(byte) && !matches!(byte, b'\'' | b'=');
    if field.as_bytes().first().is_none_or(is_plain) && field.as_bytes().last().is_none_or(is_plain) {
        return field;
    }
    // DOS ends a file with 0x1a.
    let is_padding =
        |character: char| character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\x1a');
    let field = field.trim_matches(is_padding);
    // Quotes after a space, and the ways to keep a spreadsheet from reading a number.
    let marks = [("\"", "\""), ("=\"", "\""), ("'", "'"), ("'", "")];
    marks.iter().find_map(|(open, close)| field.strip_prefix(open)?.strip_suffix(close)).unwrap_or(field).trim()
}

/// Splits a row that has quotes, which may go on for several lines.
struct Splitter {
    reader: csv_core::Reader,
    text: Vec<u8>,
    length: usize,
    ends: Vec<usize>,
    count: usize,
}

impl Splitter {
    fn new(delimiter: u8) -> Splitter {
        let reader = csv_core::ReaderBuilder::new().delimiter(delimiter).build();
        Splitter { reader, text: Vec::new(), length: 0, ends: Vec::new(), count: 0 }
    }

    fn restart(&mut self) {
        self.reader.reset();
        (self.length, self.count) = (0, 0);
    }

    /// Whether the line ends the row.
    fn push(&mut self, line: &str) -> bool {
        self.text.resize(self.text.len().max(self.length + line.len() + 2), 0);
        self.ends.resize(self.ends.len().max(self.count + line.len() + 2), 0);
        // To the reader, empty input is the end of the file.
        [line.as_bytes(), b"\n"].into_iter().filter(|input| !input.is_empty()).any(|input| {
            let (state, _, written, ended) =
                self.reader.read_record(input, &mut self.text[self.length..], &mut self.ends[self.count..]);
            (self.length, self.count) = (self.length + written, self.count + ended);
            state == ReadRecordResult::Record
        })
    }

    fn fields(&self) -> impl Iterator<Item = &str> {
        let mut start = 0;
        let fields =
            self.ends[..self.count].iter().map(move |&end| &self.text[std::mem::replace(&mut start, end)..end]);
        fields.map(|field| str::from_utf8(field).expect("text stays text when ASCII is cut out of it"))
    }
}
