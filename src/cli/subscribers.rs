//! `diagate subscribers`: managing a table in Redis.

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

use super::logging::{LogFormat, start_logging};
use crate::config;
use crate::subscribers::{Editor, Location};

const EXAMPLES: &str = "\
Examples:
  diagate subscribers import --config diagate.toml subscribers.csv
  diagate subscribers set --config diagate.toml sip:chief@ims.example.org east --priority 1
  diagate subscribers delete --config diagate.toml 'tel:+4940*'
  diagate subscribers export --config diagate.toml backup.csv";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// The configuration file, which names the table and the targets that rows may give
    #[arg(long, short, value_name = "FILE", global = true, default_value = "diagate.toml")]
    config: PathBuf,
    /// The table, if the configuration has none in Redis, or several
    #[arg(long, value_name = "URL", global = true)]
    redis: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Replace all rows with a CSV file's, in one step
    Import { file: PathBuf },
    /// Write all rows as CSV
    Export {
        /// [default: standard output]
        file: Option<PathBuf>,
    },
    /// Add or replace a row
    Set {
        /// An identity, a range, a prefix or a wildcard
        identity: String,
        /// A pool's name or a server's host
        target: String,
        /// From 0 (first) to 15 [default: none]
        #[arg(long, value_name = "LEVEL")]
        priority: Option<String>,
    },
    /// Remove a row
    Delete { identity: String },
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    start_logging(LogFormat::Text, LevelFilter::INFO);
    let settings = config::load(&args.config)?.settings;
    let location = choose_table(args.redis.as_deref(), &settings.tables)?;
    let Location::Redis(address) = &location else {
        return Err("--redis takes a URL that starts with redis:// or rediss://".into());
    };
    let mut editor = Editor::open(address, &settings.relay.targets())?;
    let outcome = match args.action {
        Action::Import { file } => format!("imported {} rows", editor.import(&file)?),
        Action::Export { file: Some(file) } => format!("exported {} rows", export(&mut editor, &file)?),
        Action::Export { file: None } => return Ok(editor.export(std::io::stdout()).map(|_| ExitCode::SUCCESS)?),
        Action::Set { identity, target, priority } => {
            format!("set {}", editor.set(&identity, &target, priority.as_deref().unwrap_or_default())?)
        }
        Action::Delete { identity } if editor.delete(&identity)? => format!("deleted {identity}"),
        Action::Delete { identity } => return Err(format!("{location}: there is no row {identity:?}").into()),
    };
    writeln!(std::io::stdout(), "{location}: {outcome}")?;
    Ok(ExitCode::SUCCESS)
}

fn choose_table(url: Option<&str>, configured: &[Location]) -> Result<Location, String> {
    let live: Vec<_> = configured.iter().filter(|location| matches!(location, Location::Redis(_))).collect();
    match (url, &live[..]) {
        // Naming a configured table is enough, so that its password stays off the command line.
        (Some(url), _) => match live.iter().find(|location| location.to_string() == url) {
            Some(&location) => Ok(location.clone()),
            None => Location::parse(url, Path::new("")),
        },
        (None, &[only]) => Ok(only.clone()),
        (None, []) => Err("no route has its subscribers in Redis; name a table with --redis URL".into()),
        (None, several) => {
            let names: Vec<_> = several.iter().map(ToString::to_string).collect();
            Err(format!("there are several tables in Redis; give --redis one of {}", names.join(" ")))
        }
    }
}

/// A file that is there already stays as it is until the export is whole.
fn export(editor: &mut Editor, path: &Path) -> Result<usize, Box<dyn Error>> {
    let unwritten = |error| format!("cannot write {}: {error}", path.display());
    let existing = fs::symlink_metadata(path).ok();
    // Renaming would replace the link, pipe or device itself.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return Ok(editor.export(File::create(path).map_err(unwritten)?)?);
    }
    let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
    let file = File::create_new(&partial).map_err(unwritten)?;
    let mut write = || -> Result<usize, Box<dyn Error>> {
        existing.as_ref().map_or(Ok(()), |existing| file.set_permissions(existing.permissions())).map_err(unwritten)?;
        let rows = editor.export(&file)?;
        file.sync_all().and_then(|()| fs::rename(&partial, path)).map_err(unwritten)?;
        Ok(rows)
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial)))
}
