//! `diagate init`: a configuration to start from.

use std::error::Error;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::STARTER;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  diagate init\n  diagate init /etc/diagate/diagate.toml")]
pub struct Args {
    /// The file to write. One that exists is left alone
    #[arg(default_value = "diagate.toml")]
    file: PathBuf,
}

pub fn run(Args { file }: Args) -> Result<ExitCode, Box<dyn Error>> {
    let name = file.display();
    let written = std::fs::File::create_new(&file).and_then(|mut new| new.write_all(STARTER.as_bytes()));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => format!("{name} exists already; name another file, or remove it first"),
        _ => format!("cannot write {name}: {error}"),
    })?;
    writeln!(std::io::stdout(), "Wrote {name}. Edit it, then: diagate run --config {name}")?;
    Ok(ExitCode::SUCCESS)
}
