//! The flags of one process, which `exec` has too.

use std::env::{self, VarError};
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};

/// This process's environment, but for what is not UTF-8.
pub fn variables<T: FromIterator<(String, String)>>() -> T {
    let text = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    env::vars_os().filter_map(text).collect()
}

#[derive(clap::Args)]
pub struct Process {
    /// Set a variable; KEY alone takes its value from here
    #[arg(short, long, value_name = "KEY=VALUE")]
    env: Vec<String>,
    /// Read variables from a file of KEY=VALUE lines, taken as they stand
    #[arg(long, value_name = "FILE")]
    env_file: Vec<PathBuf>,
    /// The working directory
    #[arg(short, long, value_name = "DIR")]
    pub workdir: Option<String>,
    /// The user to run as, by name or number
    #[arg(short, long, value_name = "USER[:GROUP]")]
    pub user: Option<String>,
    /// Give the process a terminal
    #[arg(short, long)]
    pub tty: bool,
}

impl Process {
    pub fn env(&self) -> Result<Vec<String>> {
        let mut pairs = Vec::new();
        for path in &self.env_file {
            let found = ignite_compose::read_env_file(path, &variables())?;
            pairs.extend(found.into_iter().map(|(name, value)| format!("{name}={value}")));
        }
        for entry in &self.env {
            ensure!(
                !entry.is_empty() && !entry.starts_with('='),
                "invalid variable {entry:?}: write it as KEY=VALUE"
            );
            if entry.contains('=') {
                pairs.push(entry.clone());
                continue;
            }
            match env::var(entry) {
                Ok(value) => pairs.push(format!("{entry}={value}")),
                Err(VarError::NotPresent) => {}
                Err(VarError::NotUnicode(_)) => bail!("the value of {entry} is not UTF-8"),
            }
        }
        Ok(pairs)
    }
}
