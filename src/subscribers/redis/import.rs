//! Replacing all rows with a file's.

use std::path::Path;

use super::editor::Editor;
use super::fields::{Fields, write_row};
use super::link::Error;
use super::store::BATCH;
use crate::subscribers::assignment::Assignment;
use crate::subscribers::error::{LoadError, Remark};
use crate::subscribers::file::{self, Loaded};
use crate::subscribers::rules::gather;
use crate::subscribers::selector::{Rule, Selector};
use crate::subscribers::shrink::MaxShrink;
use crate::subscribers::targets::Untargeted;

#[derive(Default)]
pub struct Import {
    /// For the rows without one, and which those may be.
    pub target: Option<(String, Untargeted)>,
    pub max_shrink: Option<MaxShrink>,
    pub is_forced: bool,
}

#[derive(Debug)]
pub struct Imported {
    pub rows_before: u64,
    pub rows: u64,
    /// 0 unless the file has one subscriber to a row.
    pub subscribers: u64,
    pub warnings: Vec<Remark>,
}

impl Editor {
    /// Does all of it, or changes nothing.
    pub fn import(&mut self, path: &Path, options: &Import) -> Result<Imported, LoadError> {
        let imported = self.draft(path, options).and_then(|loaded| self.commit(path, loaded, options));
        if imported.is_err() {
            // Failing this, it expires.
            let _ = self.store.discard_draft();
        }
        imported
    }

    fn draft(&mut self, path: &Path, options: &Import) -> Result<Loaded, LoadError> {
        let mut targets = self.targets.clone();
        if let Some((name, untargeted)) = &options.target {
            targets.otherwise = targets.index(name).map_err(|cause| LoadError::new(path.display(), cause))?;
            targets.untargeted = *untargeted;
        }
        let (mut batch, mut written, mut rules) = (Vec::new(), Ok(()), foldhash::HashMap::default());
        let loaded = file::load(path, targets, |selector: &Selector, own: Assignment| {
            match selector {
                Selector::Exact(_) => batch.push(write_row(selector, own, &self.targets)),
                Selector::Rule(rule) => gather(&mut rules, rule, own),
            }
            if batch.len() == BATCH {
                written = self.store.draft(&std::mem::take(&mut batch));
            }
            written.is_ok()
        });
        written.map_err(|error| self.failed(error))?;
        let loaded = loaded?;
        self.store.draft(&batch).and_then(|()| self.settle(&loaded, rules)).map_err(|error| self.failed(error))?;
        Ok(loaded)
    }

    /// Adds the rules, and puts right what later rows have changed for earlier ones.
    fn settle(&mut self, loaded: &Loaded, rules: foldhash::HashMap<Rule, Assignment>) -> Result<(), Error> {
        let Loaded { table, settled, .. } = loaded;
        if settled.is_some() {
            let mut fields = Fields::default();
            self.store.scan_draft(|store, rows| {
                let settle = |(field, _): &(Vec<u8>, _)| match fields.read(field) {
                    Ok(selector @ Selector::Exact(canonical)) => {
                        Some(write_row(&selector, table.exact_row(table.secret.key(canonical))?, &self.targets))
                    }
                    _ => None,
                };
                store.draft(&rows.iter().filter_map(settle).collect::<Vec<_>>())
            })?;
        }
        let write = |(rule, own)| {
            write_row(&Selector::Rule(rule), settled.as_ref().map_or(own, |ties| ties.settle(own)), &self.targets)
        };
        let rules: Vec<_> = rules.into_iter().map(write).collect();
        rules.chunks(BATCH).try_for_each(|rows| self.store.draft(rows))
    }

    fn commit(&mut self, path: &Path, loaded: Loaded, options: &Import) -> Result<Imported, LoadError> {
        let (rows_before, rows) = (self.store.rows().map_err(|error| self.failed(error))? as u64, self.store.drafted());
        if let Some(limit) = options.max_shrink.filter(|_| !options.is_forced) {
            let refused = |cause| LoadError::new(path.display(), format_args!("{cause}; --force imports it"));
            limit.check(rows_before, rows).map_err(refused)?;
        }
        self.store.commit_draft(options.is_forced).map_err(|error| self.failed(error))?;
        Ok(Imported { rows_before, rows, subscribers: loaded.subscribers, warnings: loaded.warnings })
    }
}
