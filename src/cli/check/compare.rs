//! What `diagate check` says of an old and a new subscriber table.

use std::error::Error;
use std::io::Write;
use std::path::{Path, PathBuf};

use crate::net::Settings;
use crate::subscribers::{Location, TableSettings, compare};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Show the users that the configured table adds, removes and moves, compared with this one
    #[arg(long, value_name = "FILE")]
    old_table: Option<PathBuf>,
    /// Check this table in place of the configured one, and show the users that it adds, removes and moves
    #[arg(long, value_name = "FILE")]
    new_table: Option<PathBuf>,
    /// The configured table that is meant, if there are several
    #[arg(long, value_name = "NAME")]
    table: Option<String>,
}

pub struct Pair {
    old: Location,
    new: TableSettings,
    target: Option<String>,
    configured: Vec<String>,
}

impl Args {
    /// Puts the new table in the place of the configured one.
    pub fn apply(self, settings: &mut Settings) -> Result<Option<Pair>, String> {
        if self.old_table.is_none() && self.new_table.is_none() {
            return self.table.map_or(Ok(None), |_| Err("--table goes with --old-table or --new-table".into()));
        }
        let names: Vec<_> = settings.tables.iter().map(ToString::to_string).collect();
        let is_meant =
            |name: &&String| self.table.as_ref().is_none_or(|own| *name == own || Path::new(name).ends_with(own));
        let index = match names.iter().enumerate().filter(|(_, name)| is_meant(name)).collect::<Vec<_>>()[..] {
            [(index, _)] => index,
            _ if names.is_empty() => return Err("no route has `subscribers`, so there is no table to compare".into()),
            _ => return Err(format!("give --table one of {}", names.join(" "))),
        };
        let table = &mut settings.tables[index];
        let old = self.old_table.map_or(table.location.clone(), Location::File);
        table.location = self.new_table.map_or(table.location.clone(), Location::File);
        let target = settings.relay.default_target(index).map(String::from);
        Ok(Some(Pair { old, new: table.clone(), target, configured: settings.relay.targets() }))
    }
}

impl Pair {
    /// Gives a warning if `max_shrink` would refuse the new table.
    pub fn show(&self, out: &mut impl Write) -> Result<Option<String>, Box<dyn Error>> {
        let found = compare(&self.old, &self.new.location, self.target.as_deref(), &self.configured)?;
        writeln!(out, "compared with {}: {} rows, {} before", self.old, found.rows, found.rows_before)?;
        for (what, difference) in [
            ("added", &found.added),
            ("removed", &found.removed),
            ("moved", &found.moved),
            ("other priority", &found.reprioritised),
        ] {
            writeln!(out, "  {what}: {} users, {} rows", difference.users(), difference.rows())?;
            for (identity, assignment) in &difference.examples {
                writeln!(out, "    {identity} ({assignment})")?;
            }
            if let more @ 1.. = difference.rows() - difference.examples.len() {
                writeln!(out, "    and {more} more")?;
            }
        }
        let refusal = self.new.max_shrink.and_then(|limit| limit.check(found.rows_before, found.rows).err());
        Ok(refusal.map(|cause| format!("{}: {cause}", self.new)))
    }
}
