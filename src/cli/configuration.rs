//! The options of the commands that read a whole configuration.

use std::path::PathBuf;

use crate::config::{Override, Source};

#[derive(clap::Args)]
pub struct ConfigArgs {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", env = "DIAGATE_CONFIG")]
    config: PathBuf,
    /// Use this value in place of the file's, as in node.host=dra7.example. May be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<Override>,
}

impl From<ConfigArgs> for Source {
    fn from(args: ConfigArgs) -> Source {
        Source { path: args.config, overrides: args.set }
    }
}
