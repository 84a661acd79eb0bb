//! The sources of the subscriber tables in use.

use std::sync::Arc;

use super::{Error, Settings};
use crate::routing::RouteSettings;
use crate::subscribers::{Source, Table, TableSettings};

#[derive(Clone, Default)]
pub(super) struct Tables {
    sources: Vec<(TableSettings, Arc<Source>)>,
    routes: Vec<RouteSettings>,
    targets: Vec<String>,
}

impl Error {
    /// Without the identities that an error in a table may quote.
    pub fn for_log(&self) -> String {
        if let Error::Table(error) = self { error.for_log() } else { self.to_string() }
    }
}

impl Tables {
    /// Reads every file anew, on a thread of its own. A live source is kept, so that a reload works while its server
    /// is down. Nothing changes for these tables until [`Tables::take_over`].
    pub async fn reopen(&self, settings: &Settings, is_forced: bool) -> Result<Tables, Error> {
        let (old, wanted) = (self.clone(), settings.tables.clone());
        let mut new =
            Tables { sources: Vec::new(), routes: settings.relay.routes.clone(), targets: settings.relay.targets() };
        let opening = tokio::task::spawn_blocking(move || {
            for (index, table) in wanted.into_iter().enumerate() {
                let before = old.predecessor(&table, index, &new.routes);
                let source = match before {
                    Some((known, kept)) if known.location == table.location && kept.is_live() => kept.clone(),
                    _ => {
                        let source = Source::serve(&table, &new.targets)?;
                        // The relay may start without its Redis, but must not give up users that it knows.
                        if old.current().iter().any(|table| table.rows() > 0) {
                            source.check_loaded()?;
                        }
                        if let (Some((_, before)), Some(limit), false) = (before, table.max_shrink, is_forced) {
                            source.check_shrink(before.table().rows(), limit)?;
                        }
                        Arc::new(source)
                    }
                };
                new.sources.push((table, source));
            }
            Ok(new)
        });
        opening.await.map_err(|failure| Error::Thread(failure.into()))?
    }

    /// The table in the same place, or else that of the same route.
    fn predecessor(
        &self,
        table: &TableSettings,
        index: usize,
        routes: &[RouteSettings],
    ) -> Option<&(TableSettings, Arc<Source>)> {
        self.sources.iter().find(|(known, _)| known.location == table.location).or_else(|| {
            let is_same = |old: &RouteSettings, new: &RouteSettings| {
                (&old.realm, &old.applications, &old.clients) == (&new.realm, &new.applications, &new.clients)
            };
            let mut own = routes.iter().filter(|route| route.table == Some(index));
            self.sources.get(own.find_map(|new| self.routes.iter().find(|old| is_same(old, new))?.table)?)
        })
    }

    /// These tables replace the `old` ones. Logs and returns the size of each, and what is doubtful in it.
    pub fn take_over(&self, old: &Tables, is_forced: bool) -> Vec<String> {
        let mut lines = Vec::new();
        for (index, (table, source)) in self.sources.iter().enumerate() {
            source.reconfigure(table, &self.targets, is_forced);
            let rows_before = old.predecessor(table, index, &self.routes).map_or(0, |(_, old)| old.table().rows());
            let state = if source.table().is_complete() { "" } else { "; stale, so unknown users get 3002" };
            lines.push(format!("{table}: {}, {rows_before} before{state}", source.size()));
            // A live source logs for itself.
            if !source.is_live() {
                tracing::info!(%table, rows_before, rows = source.table().rows(), "subscriber table loaded");
            }
            for warning in source.warnings(&self.targets) {
                lines.push(format!("warning: {warning}"));
                (!source.is_live()).then(|| tracing::warn!("{}", warning.for_log()));
            }
        }
        lines
    }

    pub fn current(&self) -> Vec<Arc<Table>> {
        self.sources.iter().map(|(_, source)| source.table()).collect()
    }

    pub fn live(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().map(|(_, source)| &**source).filter(|source| source.is_live())
    }
}
