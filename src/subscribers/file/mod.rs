//! A table from a CSV file.

mod lines;
mod records;

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use records::{Record, Records};

use super::assignment::{Assignment, Targets};
use super::builder::{Clash, ExactBuilder};
use super::error::{LoadError, MAX_PROBLEMS};
use super::exact::Key;
use super::progress::Progress;
use super::rules::{RulesBuilder, two_targets};
use super::selector::Selector;
use super::table::Table;

/// Lines and causes.
type Problems = Vec<(u64, String)>;

pub(super) fn load(path: &Path, targets: &Targets) -> Result<Table, LoadError> {
    load_visiting(path, targets, |_, _| true)
}

/// Also shows each sound row to `visit`, which stops the reading by returning false.
pub(super) fn load_visiting(
    path: &Path,
    targets: &Targets,
    visit: impl FnMut(&Selector, Assignment) -> bool,
) -> Result<Table, LoadError> {
    let name = path.display().to_string();
    let failed = |error: io::Error| LoadError::new(&name, format_args!("cannot be read: {error}"));
    let file = File::open(path).map_err(failed)?;
    if file.metadata().map_err(failed)?.is_dir() {
        return Err(LoadError::new(&name, "is a folder, not a CSV file"));
    }
    read(&name, file, targets, visit)
}

/// `input` need not be able to seek. If it is, the table is made at its final size and errors say more.
pub(super) fn read(
    name: &str,
    mut input: impl Read + Seek,
    targets: &Targets,
    mut visit: impl FnMut(&Selector, Assignment) -> bool,
) -> Result<Table, LoadError> {
    let expected = count_ahead(&mut input).map_err(|error| LoadError::new(name, error))?;
    let (mut exact, mut rules) = (ExactBuilder::new(expected), RulesBuilder::default());
    let mut progress = Progress::new(format_args!("reading {name}"), expected);
    let (mut problems, mut buffer) = (Problems::new(), Vec::new());

    let each = |line, record: Result<Record, String>| {
        let added = record.and_then(|[identity, target, priority]| {
            let (selector, assignment) = (Selector::parse(identity, &mut buffer)?, targets.assign(target, priority)?);
            let go_on = visit(&selector, assignment);
            match selector {
                Selector::Exact(canonical) => exact.add(canonical, assignment, line),
                Selector::Rule(rule) => rules.add(rule, assignment, line, targets)?,
            }
            Ok(go_on)
        });
        progress.advance(1);
        let go_on = added.map_err(|cause| problems.push((line, cause))) != Ok(false);
        go_on && problems.len() + exact.clashes.len() <= MAX_PROBLEMS
    };
    let fatal = Records::new(&mut input).and_then(|records| records.for_each(each)).err();
    problems.extend(fatal);

    let (exact, numbered, clashes) = exact.finish();
    let rules = rules.build(targets, |conflict| {
        problems.push((conflict.line, format!("{} on line {}", conflict.cause, conflict.earlier_line)));
    });
    problems.extend(describe(&clashes, input, targets));
    if !problems.is_empty() {
        problems.sort();
        return Err(LoadError::list(name, problems.iter().map(|(line, cause)| format!("{name}:{line}: {cause}"))));
    }
    progress.finish();
    Ok(Table {
        exact_rows: exact.rows(),
        exact: Arc::new(exact),
        changes: None,
        numbered,
        rules: Arc::new(rules.map_err(|cause| LoadError::new(name, cause))?),
        updated_at: SystemTime::now(),
        is_complete: true,
    })
}

fn count_ahead(input: &mut (impl Read + Seek)) -> io::Result<usize> {
    // Pipes cannot seek, and devices claim to be empty.
    let Ok(size @ 1..) = input.seek(io::SeekFrom::End(0)) else { return Ok(0) };
    input.rewind()?;
    let lines = lines::estimate(input.take(size))?;
    input.rewind().map(|()| lines)
}

/// The store keeps neither text nor lines, so the file is read again to find them.
fn describe(clashes: &[Clash], mut input: impl Read + Seek, targets: &Targets) -> Problems {
    let (mut firsts, mut buffer) = (vec![None; clashes.len()], Vec::new());
    if !clashes.is_empty()
        && input.rewind().is_ok()
        && let Ok(records) = Records::new(input)
    {
        // Whatever ends this early has been reported by the first reading.
        let _ = records.for_each(|line, record| {
            if let Ok([identity, target, priority]) = record
                && let Ok(Selector::Exact(canonical)) = Selector::parse(identity, &mut buffer)
                && targets.assign(target, priority).is_ok()
            {
                let key = Key::of(canonical);
                for (first, _) in firsts.iter_mut().zip(clashes).filter(|(_, clash)| clash.key == key) {
                    first.get_or_insert_with(|| (identity.to_string(), line));
                }
            }
            firsts.contains(&None)
        });
    }
    let cause = |clash: &Clash, first: Option<(String, u64)>| match first {
        Some((identity, line)) => {
            format!("{} on line {line}", two_targets(&identity, clash.here, clash.earlier, targets))
        }
        None => format!("an earlier line gives this identity the target {}", targets.name(clash.earlier)),
    };
    clashes.iter().zip(firsts).map(|(clash, first)| (clash.line, cause(clash, first))).collect()
}
