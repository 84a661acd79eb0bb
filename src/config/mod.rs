//! The configuration file: from TOML to validated settings, or to an error that shows the line.

mod peers;
mod problem;
mod resolve;
mod rewrite;
mod routes;
mod schema;
#[cfg(test)]
mod tests;
mod values;

use std::io::Read;
use std::net::SocketAddr;
use std::path::Path;

pub use self::problem::Error;
use self::problem::Problem;
use crate::net;

/// The commented configuration that `diagate init` writes.
pub const STARTER: &str = include_str!("../../config/diagate.toml");

/// Far more than thousands of peers need, and it keeps a subscriber table given by mistake out of memory.
const MAX_FILE: u64 = 16 << 20;

pub struct Config {
    pub settings: net::Settings,
    pub admin: Option<AdminSection>,
}

pub struct AdminSection {
    pub address: SocketAddr,
    pub token: Option<String>,
}

/// Also reads the certificates and the token, but no subscriber table.
pub fn load(path: &Path) -> Result<Config, Error> {
    interpret(path, |file, folder, is_guessed| {
        let config = resolve::config(file, folder)?;
        // A misread path is not found, but a misread value would be sent.
        match config.settings.relay.rewrites.iter().find(|rule| is_guessed && !rule.in_full().is_ascii()) {
            Some(rule) => {
                Err(Problem::general(format!("the rule `{rule}` has text beyond ASCII; save the file as UTF-8")))
            }
            None => Ok(config),
        }
    })
}

/// Only `[admin]`, so that a command can reach the relay while the rest of the file is wrong or unreadable.
pub fn load_admin(path: &Path) -> Result<Option<AdminSection>, Error> {
    interpret(path, |file: schema::AdminOnly, folder, _| {
        file.admin.map(|admin| resolve::admin(admin, folder)).transpose()
    })
}

/// `resolve` is told whether the encoding is a guess.
fn interpret<Schema: serde::de::DeserializeOwned, T>(
    path: &Path,
    resolve: impl FnOnce(Schema, &Path, bool) -> Result<T, Problem>,
) -> Result<T, Error> {
    let (text, is_guessed) = read(path).map_err(|cause| Problem::general(cause).locate(path, ""))?;
    let parsed = toml::from_str(&text).map_err(Problem::from);
    let folder = path.parent().unwrap_or(Path::new(""));
    parsed.and_then(|file| resolve(file, folder, is_guessed)).map_err(|problem| problem.locate(path, &text))
}

fn read(path: &Path) -> Result<(String, bool), String> {
    let mut bytes = Vec::new();
    let reading = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    reading.map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => "there is no such file; `diagate init` writes one to start from".into(),
        _ => format!("cannot read it: {error}"),
    })?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!("it is larger than {} MiB, the limit for a configuration", MAX_FILE >> 20));
    }
    // A BOM decides. Beyond ASCII there are mostly comments and paths, which old editors save as Windows-1252.
    let guess = if std::str::from_utf8(&bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
    let (text, encoding, _) = guess.decode(&bytes);
    Ok((text.into_owned(), encoding == encoding_rs::WINDOWS_1252))
}
