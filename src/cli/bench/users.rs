//! The options of `diagate bench` that say who its users are.

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use clap::value_parser;

use crate::cli::simulator::parse_name;
use crate::sim::load::{Auth, Identities, Imsi, Names, Population, Settings};
use crate::subscribers::{User, read_users};

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Users", group = clap::ArgGroup::new("population").multiple(true))]
pub struct UserArgs {
    /// How many users to take, in a shuffled order [default: 10000000 with made-up names]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), group = "population")]
    users: Option<u32>,
    /// Users with these IMSIs: a range, or the first of --users
    #[arg(long, value_name = "FIRST[..LAST]", value_parser = parse_imsis, group = "population")]
    imsi: Option<(Imsi, Option<u32>)>,
    /// The users of this subscriber table
    #[arg(long, value_name = "FILE", conflicts_with_all = ["population", "write_subscribers"])]
    pub subscribers: Option<PathBuf>,
    /// What follows the @ in identities that the bench makes [default: --destination-realm]
    #[arg(long, value_parser = parse_name)]
    pub domain: Option<String>,
    /// The scheme that a MAR asks for [default: aka with --imsi or --subscribers, else digest]
    #[arg(long, value_enum, value_name = "SCHEME")]
    auth: Option<Auth>,
    /// Write the users as a subscriber table, two rows a user, and send nothing. It replaces the file
    #[arg(long, value_name = "FILE", requires = "population", conflicts_with_all = ["find_rate", "html"])]
    pub write_subscribers: Option<PathBuf>,
    /// The pools or servers among which that table deals the users out
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "east", value_parser = parse_name)]
    targets: Vec<String>,
}

/// The first IMSI, and how many there are if the text says so.
fn parse_imsis(text: &str) -> Result<(Imsi, Option<u32>), String> {
    let text = text.strip_prefix("imsi:").unwrap_or(text);
    let Some((first, last)) = text.split_once("..").or(text.split_once('-')) else { return Ok((text.parse()?, None)) };
    let first: Imsi = first.parse()?;
    Ok((first, Some(first.count_to(last.parse()?)?)))
}

impl UserArgs {
    pub fn auth(&self) -> Auth {
        self.auth.unwrap_or(if self.imsi.is_some() || self.subscribers.is_some() { Auth::Aka } else { Auth::Digest })
    }

    /// Their identities, and how many they are.
    pub fn identities(&self, domain: &str) -> Result<(Identities, u32), String> {
        if let Some(path) = &self.subscribers {
            let names = read_names(path, domain)?;
            let count = u32::try_from(names.len()).map_err(|_| format!("{} has too many users", path.display()))?;
            return Ok((Identities::Listed(names.into()), count));
        }
        match (self.imsi, self.users) {
            (None, users) => Ok((Identities::Numbered, users.unwrap_or(Population::default().users))),
            (Some((_, Some(_))), Some(_)) => Err("give --users with the first IMSI only, and not with a range".into()),
            (Some((first, count)), users) => match count.or(users).unwrap_or(1) {
                count if first.has_room_for(count) => Ok((Identities::Imsis(first), count)),
                count => Err(format!("{count} users from that --imsi would need a longer IMSI")),
            },
        }
    }

    pub fn write_table(&self, path: &Path, settings: &Settings) -> Result<(), String> {
        let Settings { population, identities, .. } = settings;
        File::create(path)
            .and_then(|file| population.write_table(BufWriter::new(file), identities, settings.domain(), &self.targets))
            .map_err(|error| super::cannot_write(path, &error))?;
        eprintln!("wrote {} identities to {}", 2 * u64::from(population.users), path.display());
        Ok(())
    }
}

fn read_names(path: &Path, domain: &str) -> Result<Vec<Names>, String> {
    let users = read_users(path).map_err(|error| error.to_string())?;
    let name = |User { imsi, private, public }| Names::of_row(imsi.as_deref(), &private, &public, domain);
    let mut names: Vec<Names> = users.into_iter().filter_map(name).collect();
    // A table with one identity to a row names most users twice.
    names.sort_unstable();
    names.dedup();
    if names.is_empty() {
        return Err(format!("{} names no single user; for a range of IMSIs, use --imsi", path.display()));
    }
    Ok(names)
}
