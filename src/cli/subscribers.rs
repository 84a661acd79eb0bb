//! `diagate subscribers`: managing a table in Redis.

use std::error::Error;
use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

use super::logging::{LogFormat, start_logging};
use crate::config;
use crate::net::Settings;
use crate::subscribers::{Editor, Import, Location, Reach, Untargeted, describe_size};

const EXAMPLES: &str = "\
Examples:
  diagate subscribers import --config diagate.toml subscribers.csv
  diagate subscribers import --config diagate.toml --target east export.csv.gz
  diagate subscribers set --config diagate.toml sip:chief@ims.example.org east --priority 1
  diagate subscribers delete --config diagate.toml 'tel:+4940*'
  diagate subscribers export --config diagate.toml backup.csv";

/// How a file that `export` wrote begins.
const EXPORT_HEADERS: [&[u8]; 2] = [b"identity,target,priority\n", b"identity,target,priority,tie\n"];

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// The configuration file, which names the table and the targets that rows may give
    #[arg(long, short, value_name = "FILE", global = true, env = "DIAGATE_CONFIG", default_value = "diagate.toml")]
    config: PathBuf,
    /// The table, if the configuration has none in Redis, or several
    #[arg(long, value_name = "URL", global = true)]
    redis: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Replace all rows with a file's, in one step
    Import {
        /// CSV, CSV in gzip, or xlsx; - for standard input
        file: PathBuf,
        /// The pool or server for rows that name none [default: the route's]
        #[arg(long, value_name = "NAME")]
        target: Option<String>,
        /// Import it even if it has lost more rows than max_shrink allows
        #[arg(long)]
        force: bool,
    },
    /// Write all rows as CSV
    Export {
        /// [default: standard output, as with -]
        file: Option<PathBuf>,
        /// Replace the file even if it is not an earlier export
        #[arg(long)]
        force: bool,
    },
    /// Add or replace a row
    Set {
        /// An identity, a range, a prefix or a wildcard
        identity: String,
        /// A pool's or a server's name
        target: String,
        /// From 0 (first) to 15, for its aliases too [default: none]
        #[arg(long, value_name = "LEVEL")]
        priority: Option<String>,
        /// Give the subscriber's other identities this target too
        #[arg(long)]
        aliases: bool,
        /// Tie it to the subscriber who has this row
        #[arg(long, value_name = "IDENTITY", conflicts_with = "aliases")]
        alias_of: Option<String>,
    },
    /// Remove a row
    Delete {
        identity: String,
        /// Remove the subscriber's other identities too
        #[arg(long)]
        aliases: bool,
    },
}

pub fn run(args: Args) -> Result<ExitCode, Box<dyn Error>> {
    start_logging(LogFormat::Text, LevelFilter::INFO);
    let settings = config::Source::file(&args.config).load()?.settings;
    let location = choose_table(args.redis.as_deref(), &settings)?;
    let Location::Redis(address) = &location else {
        return Err("--redis takes a URL that starts with redis:// or rediss://".into());
    };
    let mut editor = Editor::open(address, &settings.relay.targets())?;
    let reach = |aliases| if aliases { Reach::Subscriber } else { Reach::Identity };
    let and_aliases = |count| if count == 0 { String::new() } else { format!(" and {count} of its aliases") };
    let outcome = match args.action {
        Action::Import { file, target, force } => {
            let options = Import { is_forced: force, ..import_options(&location, &settings, target) };
            let imported =
                editor.import(if file == Path::new("-") { "/dev/stdin".as_ref() } else { &file }, &options)?;
            imported.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
            format!("imported {}, {} before", describe_size(imported.rows, imported.subscribers), imported.rows_before)
        }
        Action::Export { file: Some(file), force } if file != Path::new("-") => {
            format!("exported {} rows", export(&mut editor, &file, force)?)
        }
        Action::Export { .. } => return Ok(editor.export(std::io::stdout()).map(|_| ExitCode::SUCCESS)?),
        Action::Set { identity, target, priority, aliases, alias_of } => {
            let reach = alias_of.as_deref().map_or(reach(aliases), Reach::AliasOf);
            let changed = editor.set(&identity, &target, priority.as_deref().unwrap_or_default(), reach)?;
            changed.doubt.inspect(|doubt| eprintln!("warning: {identity:?} {doubt}"));
            format!("set {}{}", changed.identity, and_aliases(changed.aliases))
        }
        Action::Delete { identity, aliases } => match editor.delete(&identity, reach(aliases))? {
            0 => return Err(format!("{location}: there is no row {identity:?}").into()),
            rows => format!("deleted {identity}{}", and_aliases(rows - 1)),
        },
    };
    writeln!(std::io::stdout(), "{location}: {outcome}")?;
    Ok(ExitCode::SUCCESS)
}

fn choose_table(url: Option<&str>, settings: &Settings) -> Result<Location, String> {
    let configured = settings.tables.iter().map(|table| &table.location);
    let live: Vec<_> = configured.filter(|location| matches!(location, Location::Redis(_))).collect();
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

/// What the routes say of the table, also if it was named with a writer's password.
fn import_options(location: &Location, settings: &Settings, target: Option<String>) -> Import {
    let index = settings.tables.iter().position(|table| table.to_string() == location.to_string());
    let table = index.map(|index| &settings.tables[index]);
    let of_routes = || Some((settings.relay.default_target(index?)?.into(), table?.untargeted));
    let target = target.map(|name| (name, Untargeted::Any)).or_else(of_routes);
    Import { target, max_shrink: table.and_then(|table| table.max_shrink), is_forced: false }
}

/// A file that is there already stays as it is until the export is whole.
fn export(editor: &mut Editor, path: &Path, is_forced: bool) -> Result<usize, Box<dyn Error>> {
    let behind_links = fs::canonicalize(path).ok().filter(|real| real.is_file());
    let path = behind_links.as_deref().unwrap_or(path);
    let unwritten = |error| format!("cannot write {}: {error}", path.display());
    let existing = fs::symlink_metadata(path).ok();
    let mut private = OpenOptions::new();
    private.write(true).mode(0o600);
    if !is_forced && fs::metadata(path).is_ok_and(|own| own.is_file() && own.len() > 0) {
        let mut start = Vec::new();
        File::open(path).and_then(|file| file.take(64).read_to_end(&mut start)).map_err(unwritten)?;
        if !EXPORT_HEADERS.iter().any(|header| start.starts_with(header)) {
            return Err(format!("{} exists, and is not an earlier export; --force replaces it", path.display()).into());
        }
    }
    // Renaming would replace the pipe, device or dangling link itself.
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return Ok(editor.export(private.create(true).truncate(true).open(path).map_err(unwritten)?)?);
    }
    let partial = path.with_added_extension(format!("{}.partial", std::process::id()));
    let file = private.create_new(true).open(&partial).map_err(unwritten)?;
    let mut write = || -> Result<usize, Box<dyn Error>> {
        existing.as_ref().map_or(Ok(()), |existing| file.set_permissions(existing.permissions())).map_err(unwritten)?;
        let rows = editor.export(&file)?;
        file.sync_all().and_then(|()| fs::rename(&partial, path)).map_err(unwritten)?;
        Ok(rows)
    };
    write().inspect_err(|_| drop(fs::remove_file(&partial)))
}
