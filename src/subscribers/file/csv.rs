//! Rows from CSV as people save it.

use std::io::{self, Read};

use csv_core::ReadRecordResult;

use super::cells::trim;
use super::header::{self, Header, LAST_HEADER_LINE, Likeness};
use super::lines::{Lines, MAX_LINE};
use super::rows::{Fatal, Item, Rows, Sink};
use crate::subscribers::place::Line;
use crate::subscribers::targets::Untargeted;

const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) fn read(input: impl Read, untargeted: Untargeted, sink: &mut impl Sink) -> Result<(), Fatal> {
    let mut lines = Lines::new(input).map_err(|error| (1.into(), error.to_string()))?;
    let (header, delimiter) = read_header(&mut lines, untargeted)?;
    let (mut rows, mut splitter) = (Rows::new(header, lines.number.into(), sink), Splitter::new(delimiter));
    loop {
        let number = Line::from(lines.number + 1);
        let fatal = |error: io::Error| (number, error.to_string());
        let Some(line) = lines.next().map_err(fatal)? else { return Ok(()) };
        let goes_on = if is_comment(line, delimiter) {
            continue;
        } else if memchr::memchr(b'"', line.as_bytes()).is_none() {
            let mut start = 0;
            let ends = memchr::memchr_iter(delimiter, line.as_bytes()).chain([line.len()]);
            rows.read(number, ends.map(|end| &line[std::mem::replace(&mut start, end + 1)..end]), Some(delimiter), sink)
        } else {
            splitter.restart();
            let mut is_whole = splitter.push(line);
            while !is_whole {
                let more = lines.next().map_err(fatal)?.filter(|_| splitter.length <= MAX_LINE);
                let more = more.ok_or((number, "a quote is opened and never closed".into()))?;
                if begins_like_a_row(more, delimiter, rows.columns()) {
                    sink(number, Item::Warning("a quote that opens here takes in a line that looks like a row".into()));
                }
                is_whole = splitter.push(more);
            }
            rows.read(number, splitter.fields(), Some(delimiter), sink)
        };
        if !goes_on {
            return Ok(());
        }
    }
}

/// With its delimiter. Leaves `lines` after it.
fn read_header(lines: &mut Lines, untargeted: Untargeted) -> Result<(Header, u8), Fatal> {
    let mut splitters = DELIMITERS.map(Splitter::new);
    let (mut first, mut best) = (Vec::<String>::new(), None::<(Likeness, usize, usize)>);
    while first.len() < LAST_HEADER_LINE && best.is_none_or(|(likeness, ..)| !likeness.is_certain) {
        let number = Line::from(lines.number + 1);
        let Some(line) = lines.next().map_err(|error| (number, error.to_string()))? else { break };
        if let Some((_, place, index)) = best
            && !is_comment(line, DELIMITERS[index])
            && let Some(names) = Splitter::new(DELIMITERS[index]).names(&first[place])
            && splitters[index].names(line).is_some_and(|cells| header::is_row_of(&names, &cells))
        {
            first.push(line.to_string());
            break;
        }
        for (index, splitter) in splitters.iter_mut().enumerate().filter(|_| !trim(line).is_empty()) {
            if let Some(likeness) = splitter.names(line).as_deref().map(header::likeness)
                && best.is_none_or(|(best, ..)| likeness > best && !best.is_certain)
            {
                best = Some((likeness, first.len(), index));
            }
        }
        first.push(line.to_string());
    }
    let (likeness, place, index) = best.ok_or_else(|| (1.into(), header::lack(None)))?;
    let (number, after) = (place as u64 + 1, first.split_off(place + 1));
    lines.go_back(number, after);
    let header = match splitters[index].names(&first[place]) {
        Some(names) if likeness.has_identities => Header::new(&names, untargeted),
        _ => Err(header::lack(Some(&first[place]))),
    };
    header.map(|header| (header, DELIMITERS[index])).map_err(|cause| (number.into(), cause))
}

/// Of a line that begins inside quotes. An inch mark or a ditto mark in a note opens them by mistake.
fn begins_like_a_row(line: &str, delimiter: u8, columns: usize) -> bool {
    let (delimiter, quoted) = (char::from(delimiter), line.split('"').next().unwrap_or_default());
    line.split(delimiter).count() >= columns
        && quoted.contains(delimiter)
        && quoted.split(delimiter).any(|cell| header::is_identity(trim(cell)))
}

/// A spreadsheet's `#N/A` is not one: it stands for a row that was lost.
#[inline]
fn is_comment(line: &str, delimiter: u8) -> bool {
    line.starts_with('#') && (line.starts_with("# ") || !line.as_bytes().contains(&delimiter))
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

    /// The line as a header.
    fn names(&mut self, line: &str) -> Option<Vec<&str>> {
        self.restart();
        self.push(line).then(|| self.fields().map(header::name).collect())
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
