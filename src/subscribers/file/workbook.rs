//! Rows from an xlsx workbook. Every visible sheet that has a header is part of the table.

use std::fmt::Display;
use std::io::{self, Cursor, Read};
use std::iter::Peekable;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::header::{self, Header, LAST_HEADER_LINE};
use super::lines::MAX_LINE;
use super::packed::check_size;
use super::rows::{Fatal, Item, Rows, Sink};
use crate::subscribers::error::quoted;
use crate::subscribers::place::Line;
use crate::subscribers::targets::Untargeted;

/// The file is held in memory. A full sheet of a million subscribers is about 40 MiB, and unpacks to 400.
const MAX_FILE: u64 = 256 << 20;
const MAX_UNPACKED: u64 = 2 << 30;
/// For each part but a sheet, since those are held in memory too.
const MAX_HELD: u64 = 512 << 20;
/// As many as Excel has.
const MAX_COLUMNS: usize = 16_384;

/// Row and column, from 0, and the text.
type Cell = ((u32, u32), String);
/// A row's number and its cells.
type Record = (u64, Vec<String>);

pub(super) fn is_workbook(start: &[u8]) -> bool {
    start == b"PK\x03\x04"
}

pub(super) fn read(input: impl Read, untargeted: Untargeted, sink: &mut impl Sink) -> Result<(), Fatal> {
    let mut workbook = open(input).map_err(|cause| (1.into(), format!("the file {cause}")))?;
    let (mut has_table, mut closest) = (false, None);
    for (index, sheet) in (0..).zip(workbook.sheets_metadata().to_vec()) {
        if sheet.typ != SheetType::WorkSheet || sheet.visible != SheetVisible::Visible {
            continue;
        }
        let at = |number| Line { sheet: index, number };
        let failed = |cause| (at(1), format!("the file {cause}"));
        let mut cells = workbook.worksheet_cells_reader(&sheet.name).map_err(damaged).map_err(failed)?;
        let mut cells = std::iter::from_fn(|| {
            let cell = cells.next_cell().transpose()?;
            Some(cell.map(|cell| (cell.get_position(), text(cell.get_value()))).map_err(damaged))
        })
        .peekable();
        let mut records = std::iter::from_fn(|| next_record(&mut cells)).map(|record| record.map_err(failed));
        let first: Vec<_> = records.by_ref().take(LAST_HEADER_LINE).collect::<Result<_, _>>()?;
        let Some(place) = find_header(&first.iter().map(names).collect::<Vec<_>>()) else { continue };
        let (line, names) = (at(first[place].0), names(&first[place]));
        if !header::likeness(&names).has_identities {
            closest.get_or_insert((line, names.join(",")));
            sink(line, Item::Warning(format!("the sheet {} has no header, and is left out", quoted(&sheet.name))));
            continue;
        }
        has_table = true;
        let mut rows = Rows::new(Header::new(&names, untargeted).map_err(|cause| (line, cause))?, line, sink);
        for record in first.into_iter().skip(place + 1).map(Ok).chain(records) {
            let (number, mut cells) = record?;
            // A sheet does not store empty cells, and a row must not pass for the header for lack of them.
            cells.resize(cells.len().max(rows.columns()), String::new());
            if !rows.read(at(number), cells.iter().map(String::as_str), None, sink) {
                return Ok(());
            }
        }
    }
    match closest {
        _ if has_table => Ok(()),
        Some((line, row)) => Err((line, header::lack(Some(&row)))),
        None => Err((1.into(), header::lack(None))),
    }
}

fn damaged(error: impl Display) -> String {
    format!("is damaged, or is an archive and no xlsx workbook: {}", quoted(&error.to_string()))
}

fn open(input: impl Read) -> Result<Xlsx<Cursor<Vec<u8>>>, String> {
    let mut bytes = Vec::new();
    input.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(|error| format!("cannot be read: {error}"))?;
    let too_large = |cause| format!("{cause}; save the table as CSV");
    if bytes.len() as u64 > MAX_FILE {
        return Err(too_large(format!("is larger than {} MiB", MAX_FILE >> 20)));
    }
    // The sizes that an archive states may be false, so each part is unpacked to see. That also checks its sum.
    let (mut archive, mut unpacked) = (zip::ZipArchive::new(Cursor::new(&bytes)).map_err(damaged)?, 0);
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(damaged)?;
        let most = if part.name_raw().starts_with(b"xl/worksheets/") { MAX_UNPACKED } else { MAX_HELD };
        let mut own = 0;
        while let count @ 1.. = io::copy(&mut part.by_ref().take(1 << 20), &mut io::sink()).map_err(damaged)? {
            (own, unpacked) = (own + count, unpacked + count);
            let packed = bytes.len() as u64;
            check_size(packed, unpacked, MAX_UNPACKED).and(check_size(packed, own, most)).map_err(too_large)?;
        }
    }
    Xlsx::new(Cursor::new(bytes)).map_err(damaged)
}

fn names((_, cells): &Record) -> Vec<&str> {
    cells.iter().map(|cell| header::name(cell)).collect()
}

/// A number is written in full, whatever its format shows: zeros that only the format adds are not in the file.
fn text(value: &DataRef) -> String {
    match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::SharedString(text) => text.to_string(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::DateTime(_) => "#DATE".into(),
        DataRef::Error(error) => error.to_string(),
    }
}

fn next_record(cells: &mut Peekable<impl Iterator<Item = Result<Cell, String>>>) -> Option<Result<Record, String>> {
    let (mut row, mut texts, mut length) = (None, Vec::new(), 0);
    while let Some(cell) = cells.next_if(|cell| !matches!((cell, row), (Ok(((next, _), _)), Some(own)) if *next != own))
    {
        let ((number, column), text) = match cell {
            Ok(cell) => cell,
            Err(error) => return Some(Err(error)),
        };
        (row, length) = (Some(number), length + text.len());
        // Any number of cells may refer to one long text.
        if length > MAX_LINE {
            return Some(Err(format!(
                "has a row of more than {} KiB: number {}",
                MAX_LINE >> 10,
                u64::from(number) + 1
            )));
        } else if !text.is_empty() && (column as usize) < MAX_COLUMNS {
            texts.resize(texts.len().max(column as usize + 1), String::new());
            texts[column as usize] = text;
        }
    }
    row.map(|row| Ok((u64::from(row) + 1, texts)))
}

fn find_header(rows: &[Vec<&str>]) -> Option<usize> {
    let mut best = rows.first().map(|_| 0)?;
    for (place, row) in rows.iter().enumerate() {
        if header::is_row_of(&rows[best], row) {
            break;
        } else if header::likeness(row) > header::likeness(&rows[best]) {
            best = place;
        }
    }
    Some(best)
}
