//! The configuration file: from TOML to validated settings, or to an error that shows the line.

mod doubts;
mod outline;
mod overrides;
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
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::DeTable;

pub use self::outline::Outline;
pub use self::overrides::Override;
pub use self::problem::Error;
use self::problem::Problem;
pub use self::values::parse_size;
use crate::net;

/// The commented configuration that `diagate init` writes.
pub const STARTER: &str = include_str!("../../config/diagate.toml");

/// Far more than thousands of peers need, and it keeps a subscriber table given by mistake out of memory.
pub const MAX_FILE: u64 = 16 << 20;
const MAX_WARNINGS: usize = 100;

pub struct Config {
    pub settings: net::Settings,
    pub admin: Option<AdminSection>,
    /// What is valid, but unlikely to be meant.
    pub warnings: Vec<String>,
    pub outline: Outline,
}

pub struct AdminSection {
    pub address: SocketAddr,
    pub token: Option<String>,
}

/// Where a configuration comes from, at the start and at each reload.
#[derive(Clone, Debug)]
pub struct Source {
    pub path: PathBuf,
    pub overrides: Vec<Override>,
}

impl Source {
    pub fn file(path: &Path) -> Source {
        Source { path: path.into(), overrides: Vec::new() }
    }

    /// Also reads the certificates and the token, but no subscriber table.
    pub fn load(&self) -> Result<Config, Error> {
        let (text, is_guessed) = self.read()?;
        let resolve = || {
            let keys = self.parse(&text)?;
            let file: schema::File = decode(keys.clone())?;
            let places = doubts::Places::of(&file);
            let (settings, admin) = resolve::config(file, self.folder())?;
            // A misread path is not found, but a misread value would be sent.
            if let Some(rule) = settings.relay.rewrites.iter().find(|rule| is_guessed && !rule.in_full().is_ascii()) {
                return Err(Problem::general(format!(
                    "the rule `{rule}` has text beyond ASCII; save the file as UTF-8"
                )));
            }
            let doubts = doubts::find(&settings, admin.as_ref(), &places).into_iter().take(MAX_WARNINGS);
            let warnings = doubts.map(|doubt| doubt.in_one_line(self, &text)).collect();
            Ok(Config { settings, admin, warnings, outline: Outline::new(decode(keys)?, self.folder()) })
        };
        resolve().map_err(|problem| problem.locate(self, &text))
    }

    /// Only `[admin]`, so that a command can reach the relay while the rest of the file is wrong or unreadable.
    pub fn load_admin(&self) -> Result<Option<AdminSection>, Error> {
        let (text, _) = self.read()?;
        let resolve =
            |file: schema::AdminOnly| file.admin.map(|admin| resolve::admin(admin, self.folder())).transpose();
        self.parse(&text).and_then(decode).and_then(resolve).map_err(|problem| problem.locate(self, &text))
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    fn read(&self) -> Result<(String, bool), Error> {
        read(&self.path).map_err(|cause| Problem::general(cause).locate(self, ""))
    }

    /// Each override gets a place of its own after the end of the text.
    fn parse<'a>(&'a self, text: &'a str) -> Result<Spanned<DeTable<'a>>, Problem> {
        let mut keys = DeTable::parse(text).map_err(|error| Problem::of_syntax(error, text))?;
        for (place, change) in (text.len() + 1..).zip(&self.overrides) {
            let span = place..place + 1;
            change.apply(keys.get_mut(), &span).map_err(|cause| Problem::within(Some(span), cause))?;
        }
        Ok(keys)
    }
}

fn decode<T: serde::de::DeserializeOwned>(keys: Spanned<DeTable>) -> Result<T, Problem> {
    Ok(T::deserialize(toml::de::Deserializer::from(keys))?)
}

/// The text, and whether its encoding is a guess.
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
