//! The `[admin]` section of a configuration file, however broken the rest is.
//!
//! The running relay does not depend on the file on disk, so the commands that reach it must not either.

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::client::Error;
use crate::config;

pub struct Section {
    pub address: SocketAddr,
    pub token: Option<Token>,
}

#[derive(Debug, PartialEq)]
pub enum Token {
    Given(String),
    /// Read only by the commands that need it, since not everybody may.
    In(PathBuf),
}

impl Section {
    pub fn of(file: &Path) -> Result<Section, Error> {
        let source = config::Source::file(file);
        let fault = match source.load_admin() {
            Ok(Some(section)) => {
                return Ok(Section { address: section.address, token: section.token.map(Token::Given) });
            }
            Ok(None) => {
                let absent = format!("{} has no [admin] section, so that relay takes only signals", file.display());
                return Err(Error::Failed(absent));
            }
            Err(fault) => fault,
        };
        let mut bytes = Vec::new();
        let reading = std::fs::File::open(file).and_then(|file| file.take(config::MAX_FILE).read_to_end(&mut bytes));
        let text = encoding_rs::UTF_8.decode(&bytes).0;
        let Some(section) = reading.ok().and_then(|_| salvage(&text, source.folder())) else {
            let remedy = "--admin HOST:PORT and --token-file FILE reach the relay without this file";
            return Err(Error::Failed(format!("{fault}\n{remedy}")));
        };
        if text.parse::<toml::Table>().is_err() {
            eprintln!("warning: {} has a syntax error, which `diagate check` shows", file.display());
        }
        Ok(section)
    }
}

/// Reads each line by itself, so that no bad one can hide another.
fn salvage(text: &str, folder: &Path) -> Option<Section> {
    let (mut keys, mut header) = (toml::Table::new(), "");
    for line in text.lines().map(str::trim) {
        if line.starts_with('[') {
            // Without its brackets, of which one may be missing.
            let name = line.split('#').next()?.trim_matches(['[', ']', '"', '\'', ' ', '\t']);
            header = if name == "admin" { "[admin]" } else { "[other]" };
        } else if let Ok(mut alone) = format!("{header}\n{line}").parse::<toml::Table>()
            && let Some(toml::Value::Table(found)) = alone.remove("admin")
        {
            found.into_iter().for_each(|(key, value)| _ = keys.entry(key).or_insert(value));
        }
    }
    let token = keys.get("token_file").and_then(toml::Value::as_str).map(|file| Token::In(folder.join(file)));
    Some(Section { address: keys.get("address")?.as_str()?.parse().ok()?, token })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_section_is_found_among_any_damage() {
        for text in [
            "[node\nhost = \"\"\"\n[admin] # here\naddress = '127.0.0.1:1'\n<<<<<<< HEAD\ntoken_file = 't'",
            "[[listen]]\naddress = '127.0.0.1:2'\n[admin\ntoken_file = \"t\"\naddress = \"127.0.0.1:1\"\n[x",
            "admin.address = '127.0.0.1:1'\nadmin.token_file = 't'\n= 1",
            "admin = { address = '127.0.0.1:1', token_file = 't' }\n[admin]\naddress = '127.0.0.1:2'",
        ] {
            let Section { address, token } = salvage(text, Path::new("/etc")).expect(text);
            assert_eq!((address.port(), token), (1, Some(Token::In("/etc/t".into()))), "{text}");
        }
        assert!(salvage("[admin]\naddress = 127\n[[listen\naddress = '127.0.0.1:2'", Path::new("")).is_none());
    }
}
