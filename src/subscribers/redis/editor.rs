//! What `diagate subscribers` does to a table.

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use super::Address;
use super::link::Error;
use super::store::{BATCH, Fields, News, Store, read_value, split_value, write_value};
use crate::subscribers::assignment::{Assignment, Targets};
use crate::subscribers::error::LoadError;
use crate::subscribers::file;
use crate::subscribers::progress::Progress;
use crate::subscribers::rules::RulesBuilder;
use crate::subscribers::selector::{Rule, Selector};

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Editor {
    store: Store,
    address: Address,
    targets: Targets,
}

impl Editor {
    /// `targets` are the names that rows may give.
    pub fn open(address: &Address, targets: &[String]) -> Result<Editor, LoadError> {
        let store = Store::open(address, TIMEOUT).map_err(|error| LoadError::new(address, error))?;
        Ok(Editor { store, address: address.clone(), targets: Targets::new(targets) })
    }

    /// Replaces all rows with a CSV file's, or changes nothing. Gives their number.
    pub fn import(&mut self, path: &Path) -> Result<usize, LoadError> {
        let imported = self.draft(path).and_then(|()| self.store.commit_draft().map_err(|error| self.failed(error)));
        if imported.is_err() {
            // Failing this, it expires.
            let _ = self.store.discard_draft();
        }
        imported
    }

    fn draft(&mut self, path: &Path) -> Result<(), LoadError> {
        let (mut batch, mut written) = (Vec::new(), Ok(()));
        // Of an identity's rows the most important priority counts, so those with one are written last.
        let mut prioritised: HashMap<String, Assignment> = HashMap::new();
        let read = file::load_visiting(path, &self.targets, |selector, assignment| {
            if assignment.priority().is_some() {
                let kept = prioritised.entry(selector.to_string()).or_insert(assignment);
                *kept = assignment.min(*kept);
            } else {
                batch.push((selector.to_string(), write_value(assignment, &self.targets)));
            }
            if batch.len() == BATCH {
                written = self.store.draft(&std::mem::take(&mut batch));
            }
            written.is_ok()
        });
        written.map_err(|error| self.failed(error))?;
        read?;
        let prioritised =
            prioritised.into_iter().map(|(field, assignment)| (field, write_value(assignment, &self.targets)));
        batch.extend(prioritised);
        batch.chunks(BATCH).try_for_each(|rows| self.store.draft(rows)).map_err(|error| self.failed(error))
    }

    /// Writes all rows as CSV, those that the relay ignores included. Gives their number.
    pub fn export(&mut self, out: impl Write) -> Result<usize, LoadError> {
        self.write_rows(csv::Writer::from_writer(out)).map_err(|error| self.failed(error))
    }

    fn write_rows(&mut self, mut out: csv::Writer<impl Write>) -> Result<usize, Error> {
        let unwritten = |error: csv::Error| Error::Other(format!("the export cannot be written: {error}"));
        let (position, expected) = self.store.position()?;
        let (mut progress, mut count) = (Progress::new(format_args!("exporting {}", self.address), expected), 0);
        out.write_record(["identity", "target", "priority"]).map_err(unwritten)?;
        self.store.scan("*", |rows| {
            progress.advance(rows.len());
            count += rows.len();
            rows.iter().try_for_each(|(identity, value)| {
                let value = String::from_utf8_lossy(value);
                let (target, priority) = split_value(&value);
                out.write_record([identity, target.as_bytes(), priority.as_bytes()]).map_err(unwritten)
            })
        })?;
        out.flush().map_err(|error| unwritten(error.into()))?;
        progress.finish();
        match self.store.news(&position)? {
            News::Replaced => Err(Error::Other("the table was replaced during the export; run it again".into())),
            _ => Ok(count),
        }
    }

    /// Adds or replaces a row. Gives its identity as it is stored.
    pub fn set(&mut self, identity: &str, target: &str, priority: &str) -> Result<String, LoadError> {
        self.write_row(identity, target, priority).map_err(|error| self.failed(error))
    }

    fn write_row(&mut self, identity: &str, target: &str, priority: &str) -> Result<String, Error> {
        let mut buffer = Vec::new();
        let selector = Selector::parse(identity.trim(), &mut buffer).map_err(Error::Other)?;
        let assignment = self.targets.assign(target, priority).map_err(Error::Other)?;
        if let Selector::Rule(rule) = &selector {
            RulesBuilder::default().add(rule.clone(), assignment, 0, &self.targets).map_err(Error::Other)?;
            self.refuse_overlap(rule, assignment)?;
        }
        let field = selector.to_string();
        self.store.change(&field, Some(&write_value(assignment, &self.targets)))?;
        Ok(field)
    }

    fn refuse_overlap(&mut self, new: &Rule, assignment: Assignment) -> Result<(), Error> {
        let &Rule::Range(first, last) = new else { return Ok(()) };
        let mut fields = Fields::default();
        self.store.scan("*..*", |rows| {
            for (field, value) in rows {
                if let Ok(Selector::Rule(old @ Rule::Range(start, end))) = fields.read(field)
                    && (start <= last && first <= end && old != *new)
                    && let Ok(other) = read_value(value, &self.targets)
                    && other.join(assignment).is_none()
                {
                    return Err(Error::Other(format!("{new} overlaps {old} ({})", self.targets.name(other))));
                }
            }
            Ok(())
        })
    }

    /// Tells whether there was such a row.
    pub fn delete(&mut self, identity: &str) -> Result<bool, LoadError> {
        // As it is given first, which also reaches a row that was stored in a wrong spelling.
        let mut deleted = self.store.change(identity, None);
        if let Ok(false) = deleted
            && let Ok(selector) = Selector::parse(identity.trim(), &mut Vec::new())
        {
            deleted = self.store.change(&selector.to_string(), None);
        }
        deleted.map_err(|error| self.failed(error))
    }

    fn failed(&self, error: Error) -> LoadError {
        LoadError::new(&self.address, error)
    }
}
