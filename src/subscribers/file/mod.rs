//! A table from a file: CSV, CSV in gzip, or an xlsx workbook.

mod cells;
mod csv;
mod header;
mod lines;
mod loader;
mod packed;
mod rows;
mod workbook;

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::Path;

use self::loader::Loader;
pub(super) use self::loader::{Loaded, Visitor};
use self::packed::Gzip;
use self::rows::{Fatal, Item, Sink};
use super::assignment::Assignment;
use super::error::{LoadError, Remark};
use super::selector::Selector;
use super::targets::{Targets, Untargeted};

/// The exact identities of one row.
#[derive(Debug, Default, PartialEq)]
pub struct User {
    pub imsi: Option<String>,
    pub private: Vec<String>,
    /// SIP and tel URIs.
    pub public: Vec<String>,
}

pub(super) fn load(path: &Path, targets: Targets, visit: impl Visitor) -> Result<Loaded, LoadError> {
    read(&path.display().to_string(), open(path)?, targets, visit)
}

/// A visitor for those who need none.
pub(super) fn ignore(_: &Selector, _: Assignment) -> bool {
    true
}

/// `input` need not be able to seek. If it is, the table is made at its final size and errors say more.
pub(super) fn read(
    name: &str,
    mut input: impl Read + Seek,
    targets: Targets,
    visit: impl Visitor,
) -> Result<Loaded, LoadError> {
    let size = count_ahead(&mut input).map_err(|error| LoadError::new(name, error))?;
    let (untargeted, mut loader) = (targets.untargeted, Loader::new(name, size, targets, visit));
    let fatal = read_rows(&mut input, untargeted, &mut |line, item: Item| loader.take(line, item)).err();
    loader.finish(fatal, |mut sink| {
        // Whatever ends this early has been reported by the first reading.
        let _ = input.rewind().map(|()| read_rows(input, untargeted, &mut sink));
    })
}

/// In the order of the rows. Targets do not matter here.
pub fn read_users(path: &Path) -> Result<Vec<User>, LoadError> {
    let (mut users, mut error) = (Vec::new(), None);
    let mut sink = |line, item: Item| {
        match item {
            Item::Row(row) => users.extend(Some(user(row.identities.exact())).filter(|user| *user != User::default())),
            Item::Error(cause) => error = Some((line, cause)),
            Item::Warning(_) => {}
        }
        error.is_none()
    };
    let fatal = read_rows(open(path)?, Untargeted::Any, &mut sink).err();
    let refuse = |(line, cause)| LoadError::new(format_args!("{}:{line}", path.display()), cause);
    fatal.or(error).map_or(Ok(users), |fault| Err(refuse(fault)))
}

fn user<'a>(identities: impl Iterator<Item = &'a [u8]>) -> User {
    let mut user = User::default();
    for text in identities.map(|canonical| Selector::Exact(canonical).to_string()) {
        match text.split_once(':') {
            Some(("imsi", digits)) => user.imsi = user.imsi.or(Some(digits.into())),
            Some(_) => user.public.push(text),
            None if cells::is_digits(&text) => user.imsi = user.imsi.or(Some(text)),
            None => user.private.push(text),
        }
    }
    user
}

fn open(path: &Path) -> Result<File, LoadError> {
    let failed = |error: io::Error| LoadError::new(path.display(), format_args!("cannot be read: {error}"));
    let file = File::open(path).map_err(failed)?;
    if file.metadata().map_err(failed)?.is_dir() {
        return Err(LoadError::new(path.display(), "is a folder, not a CSV file"));
    }
    Ok(file)
}

/// Its first bytes, and all of it.
fn peek(mut input: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}

fn read_rows(input: impl Read, untargeted: Untargeted, sink: &mut impl Sink) -> Result<(), Fatal> {
    let (start, mut input) = peek(input).map_err(|error| (1.into(), error.to_string()))?;
    let mut input: Box<dyn Read> = Box::new(&mut input);
    if workbook::is_workbook(&start) {
        return workbook::read(input, untargeted, sink);
    } else if packed::is_gzip(&start) {
        input = Box::new(Gzip::new(input));
    }
    csv::read(input, untargeted, sink)
}

/// Lines and bytes, or zeros if they cannot be known.
fn count_ahead(input: &mut (impl Read + Seek)) -> io::Result<(usize, usize)> {
    // Pipes cannot seek, and devices claim to be empty.
    let Ok(size @ 1..) = input.seek(io::SeekFrom::End(0)) else { return Ok((0, 0)) };
    input.rewind()?;
    let count = match peek(input.take(size))? {
        (start, _) if workbook::is_workbook(&start) => (0, 0),
        (start, all) if packed::is_gzip(&start) => lines::estimate(Gzip::new(all))?,
        (_, all) => lines::estimate(all)?,
    };
    input.rewind().map(|()| count)
}

fn at(name: &str, (line, cause): Fatal) -> Remark {
    Remark::new(format_args!("{name}:{line}"), cause)
}
