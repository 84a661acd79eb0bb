//! The sources of the subscriber tables in use.

use std::sync::Arc;

use super::{Error, Settings};
use crate::subscribers::{Location, Source, Table};

#[derive(Default)]
pub(super) struct Tables {
    sources: Vec<(Location, Arc<Source>)>,
    targets: Vec<String>,
}

impl Tables {
    /// Reads every file anew, on a thread of its own. A live source that would be opened the same way is kept,
    /// so that a reload works while its server is down.
    pub async fn reopen(&self, settings: &Settings) -> Result<Tables, Error> {
        let (targets, locations) = (settings.relay.targets(), settings.tables.clone());
        let reusable = self.sources.iter().filter(|(_, source)| source.is_live() && self.targets == targets);
        let reusable: Vec<_> = reusable.cloned().collect();
        let knows_users = self.current().iter().any(|table| table.rows() > 0);
        let opening = tokio::task::spawn_blocking(move || {
            let open = |location: Location| match reusable.iter().find(|(known, _)| *known == location) {
                Some(kept) => Ok(kept.clone()),
                None => {
                    let source = Source::open(&location, &targets)?;
                    // The relay may start without its Redis, but must not give up users that it knows.
                    if knows_users {
                        source.check_loaded()?;
                    }
                    Ok((location, Arc::new(source)))
                }
            };
            Ok(Tables {
                sources: locations.into_iter().map(open).collect::<Result<_, _>>().map_err(Error::Table)?,
                targets,
            })
        });
        opening.await.map_err(|failure| Error::Thread(failure.into()))?
    }

    pub fn current(&self) -> Vec<Arc<Table>> {
        self.sources.iter().map(|(_, source)| source.table()).collect()
    }

    pub fn live(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().map(|(_, source)| &**source).filter(|source| source.is_live())
    }
}
