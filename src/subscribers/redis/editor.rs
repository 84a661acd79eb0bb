//! Reading out a table in Redis, and changing single rows.

use std::borrow::Cow;
use std::io::Write;

use super::fields::{Fields, split_value, write_row, write_value};
use super::link::Error;
use super::store::{Bytes, Hash, News, Store, Stored, unique};
use super::{Address, TIMEOUT};
use crate::subscribers::assignment::{Assignment, Tie, parse_priority};
use crate::subscribers::doubts::doubt;
use crate::subscribers::error::{LoadError, personal};
use crate::subscribers::place::Line;
use crate::subscribers::progress::Progress;
use crate::subscribers::rules::RulesBuilder;
use crate::subscribers::selector::{Rule, Selector};
use crate::subscribers::targets::Targets;

pub struct Editor {
    pub(super) store: Store,
    address: Address,
    pub(super) targets: Targets,
}

/// Whom a change is for, beside the identity that is named.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Reach<'a> {
    /// Its aliases get its priority, and keep their targets.
    #[default]
    Identity,
    Subscriber,
    /// It becomes an alias of this identity.
    AliasOf(&'a str),
}

#[derive(Debug)]
pub struct Changed {
    /// As it is stored.
    pub identity: String,
    /// How many other rows were changed with it.
    pub aliases: usize,
    pub doubt: Option<&'static str>,
}

impl Editor {
    /// `targets` are the names that rows may give.
    pub fn open(address: &Address, targets: &[String]) -> Result<Editor, LoadError> {
        let store = Store::open(address, TIMEOUT).map_err(|error| LoadError::new(address, error))?;
        Ok(Editor { store, address: address.clone(), targets: Targets::new(targets) })
    }

    /// Writes all rows as CSV, those that the relay ignores included. Gives their number.
    pub fn export(&mut self, out: impl Write) -> Result<usize, LoadError> {
        self.write_rows(csv::Writer::from_writer(out)).map_err(|error| self.failed(error))
    }

    fn write_rows(&mut self, mut out: csv::Writer<impl Write>) -> Result<usize, Error> {
        let unwritten = |error: csv::Error| Error::Other(format!("the export cannot be written: {error}"));
        let (position, expected) = self.store.position()?;
        let (mut progress, mut count) = (Progress::new(format_args!("exporting {}", self.address), expected), 0);
        let columns = if self.store.has_ties()? { 4 } else { 3 };
        out.write_record(&["identity", "target", "priority", "tie"][..columns]).map_err(unwritten)?;
        self.store.scan(Hash::Rows, "*", |store, rows| {
            progress.advance(rows.len());
            count += rows.len();
            let tied: Vec<_> = rows.iter().filter(|_| columns == 4).map(|(field, _)| field.clone()).collect();
            let mut ties = store.values(&tied)?.into_iter();
            rows.iter().try_for_each(|(identity, value)| {
                let (value, tie) = (String::from_utf8_lossy(value), ties.next().and_then(|own| own.tie));
                let (target, priority) = split_value(&value);
                let cells = [identity, target.as_bytes(), priority.as_bytes(), tie.as_deref().unwrap_or_default()];
                out.write_record(cells[..columns].iter().map(|cell| as_text(cell))).map_err(unwritten)
            })
        })?;
        out.flush().map_err(|error| unwritten(error.into()))?;
        progress.finish();
        match self.store.news(&position)? {
            News::Replaced => Err(Error::Other("the table was replaced during the export; run it again".into())),
            _ => Ok(count),
        }
    }

    /// Adds or replaces a row.
    pub fn set(&mut self, identity: &str, target: &str, priority: &str, reach: Reach) -> Result<Changed, LoadError> {
        self.set_rows(identity.trim(), target, priority, reach).map_err(|error| self.failed(error))
    }

    fn set_rows(&mut self, identity: &str, target: &str, priority: &str, reach: Reach) -> Result<Changed, Error> {
        let mut buffer = Vec::new();
        let selector = Selector::parse(identity, &mut buffer).map_err(Error::Other)?;
        let (target, priority) = (self.targets.index(target), parse_priority(priority));
        let own = Assignment::new(target.map_err(Error::Other)?, priority.map_err(Error::Other)?, None);
        if let Selector::Rule(rule) = &selector {
            RulesBuilder::default().add(rule.clone(), own, Line::default(), &self.targets).map_err(Error::Other)?;
        }
        let (since, _) = self.store.position()?;
        let (field, Stored { mut row, .. }) = write_row(&selector, own, &self.targets);
        let priority_of = |stored: &Stored| parse_priority(split_value(text_of(stored)).1).ok().flatten();
        let (tie, mut aliases) = match reach {
            Reach::AliasOf(other) => {
                let absent = || Error::Other(format!("there is no row {} to tie it to", personal(other)));
                let (other, stored) = self.find(other)?.ok_or_else(absent)?;
                let priority = own.priority().or(priority_of(&stored));
                row = Some(write_value(self.targets.name(own), priority));
                // Not made from the identity, whose earlier owner's rows may still have that tie.
                let tie = stored.tie.clone().unwrap_or_else(|| Tie::of(unique().as_bytes()).to_string().into());
                let aliases = match stored.tie {
                    Some(_) if priority == priority_of(&stored) => Vec::new(),
                    Some(_) => self.aliases(&tie)?,
                    None => vec![(other, stored)],
                };
                (Some(tie), aliases)
            }
            _ => {
                let before = self.store.values(std::slice::from_ref(&field))?.pop().unwrap_or_default();
                // Finding them takes a scan.
                let reaches_others = reach == Reach::Subscriber || priority_of(&before) != own.priority();
                let tie = before.tie.filter(|_| before.row.is_some());
                let aliases = tie.as_ref().filter(|_| reaches_others).map(|tie| self.aliases(tie)).transpose()?;
                (tie, aliases.unwrap_or_default())
            }
        };
        let new = Stored { row, tie };
        aliases.retain(|(alias, _)| *alias != field);
        for (_, stored) in &mut aliases {
            let target = split_value(text_of(if reach == Reach::Subscriber { &new } else { stored })).0;
            *stored = Stored { row: Some(write_value(target, priority_of(&new))), tie: new.tie.clone() };
        }
        let changed =
            Changed { identity: selector.to_string(), aliases: aliases.len(), doubt: doubt(identity, &selector) };
        aliases.push((field, new));
        let moved = &aliases[if reach == Reach::Subscriber { 0 } else { changed.aliases }..];
        for (field, _) in moved {
            if let Ok(Selector::Rule(rule)) = Fields::default().read(field) {
                self.refuse_overlap(&rule, own, moved)?;
            }
        }
        self.store.change(&since, &aliases).map(|()| changed)
    }

    /// `moved` are the rows that get the assignment, `new` included.
    fn refuse_overlap(&mut self, new: &Rule, assignment: Assignment, moved: &[(Bytes, Stored)]) -> Result<(), Error> {
        let &Rule::Range(first, last) = new else { return Ok(()) };
        let mut fields = Fields::default();
        self.store.scan(Hash::Rows, "*..*", |_, rows| {
            for (field, value) in rows {
                let target = split_value(str::from_utf8(value).unwrap_or_default()).0;
                if let Ok(Selector::Rule(old @ Rule::Range(start, end))) = fields.read(field)
                    && (start <= last && first <= end && moved.iter().all(|(own, _)| own != field))
                    && self.targets.find(target) != Some(assignment.target())
                {
                    return Err(Error::Other(format!("{new} overlaps {old} ({})", target.escape_debug())));
                }
            }
            Ok(())
        })
    }

    /// Gives the number of rows that were deleted.
    pub fn delete(&mut self, identity: &str, reach: Reach) -> Result<usize, LoadError> {
        let mut delete = || {
            let (since, _) = self.store.position()?;
            let Some((field, stored)) = self.find(identity)? else { return Ok(0) };
            let rows = match &stored.tie {
                Some(tie) if reach == Reach::Subscriber => self.aliases(tie)?,
                _ => vec![(field, stored)],
            };
            let gone: Vec<_> = rows.into_iter().map(|(field, _)| (field, Stored::default())).collect();
            self.store.change(&since, &gone).map(|()| gone.len())
        };
        delete().map_err(|error| self.failed(error))
    }

    /// As it is given first, which also reaches a row that was stored in a wrong spelling.
    fn find(&mut self, identity: &str) -> Result<Option<(Bytes, Stored)>, Error> {
        let spelt = Selector::parse(identity.trim(), &mut Vec::new()).map(|selector| selector.to_string());
        let fields: Vec<Bytes> = [identity.into()].into_iter().chain(spelt.map(Bytes::from)).collect();
        let values = self.store.values(&fields)?;
        Ok(fields.into_iter().zip(values).find(|(_, stored)| stored.row.is_some()))
    }

    /// All rows with this tie.
    fn aliases(&mut self, tie: &[u8]) -> Result<Vec<(Bytes, Stored)>, Error> {
        let (wanted, mut fields) = (Tie::parse(tie), Vec::new());
        self.store.scan(Hash::Ties, "*", |_, ties| {
            let own = ties.iter().filter(|(_, tie)| wanted.is_some() && Tie::parse(tie) == wanted);
            fields.extend(own.map(|(field, _)| field.clone()));
            Ok(())
        })?;
        fields.sort();
        fields.dedup();
        let values = self.store.values(&fields)?;
        Ok(fields.into_iter().zip(values).filter(|(_, stored)| stored.row.is_some()).collect())
    }

    pub(super) fn failed(&self, error: Error) -> LoadError {
        LoadError::new(&self.address, error)
    }
}

fn text_of(stored: &Stored) -> &str {
    stored.row.as_deref().and_then(|value| str::from_utf8(value).ok()).unwrap_or_default()
}

/// Keeps a spreadsheet from running it as a formula, with a mark that reading the file removes.
fn as_text(cell: &[u8]) -> Cow<'_, [u8]> {
    match cell {
        [b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r' | b'\'', ..] => {
            [b"'", cell, &b"'"[..usize::from(cell.ends_with(b"'"))]].concat().into()
        }
        _ => cell.into(),
    }
}
