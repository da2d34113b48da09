//! `ignite stack`: Compose files.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ignite_compose::{Options, load, to_yaml};

use super::Globals;
use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check Compose files, and print them merged and in full; needs no daemon
    Config {
        #[command(flatten)]
        files: Files,
        /// Only check them
        #[arg(short, long)]
        quiet: bool,
    },
}

#[derive(clap::Args)]
pub struct Files {
    /// A Compose file, or - for standard input; later ones override [default: compose.yaml]
    #[arg(
        short = 'c',
        long = "compose-file",
        short_alias = 'f',
        alias = "file",
        value_name = "FILE"
    )]
    files: Vec<PathBuf>,
    /// Take variables from this file [default: the .env beside the first Compose file]
    #[arg(long = "env-file", value_name = "FILE")]
    env_files: Vec<PathBuf>,
    /// Include the services of this profile
    #[arg(long = "profile", value_name = "NAME")]
    profiles: Vec<String>,
    /// The project's name [default: the file's own, or its folder's]
    #[arg(short, long, value_name = "NAME")]
    project_name: Option<String>,
}

impl Command {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Self::Config { files: Files { files, env_files, profiles, project_name }, quiet } =
            self;
        let variables = env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let dir = env::current_dir().context("cannot find the current folder")?;
        let options = Options {
            files,
            dir,
            variables: variables.collect(),
            env_files,
            name: project_name,
            profiles,
        };
        let project = load(&options)?;
        for name in &project.unset {
            output::note(&format!("The variable {name} is not set, and counts as empty."));
        }
        if quiet {
            return Ok(());
        }
        let yaml = to_yaml(&project.document);
        globals.format.print(project.document, &yaml)
    }
}
