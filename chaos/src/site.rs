//! What a run drives, and the folder that it works in.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Removes the folder once its standard input closes, which even our being killed brings about.
/// Our children may then take a moment to end.
const CLEANUP_SCRIPT: &str =
    r#"read -r _; for _ in 1 2 3 4 5 6; do rm -rf "$0" && exit; sleep 2; done"#;

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Site {
    /// The ignite to drive [default: the one beside this program]
    #[arg(long, global = true, value_name = "PATH")]
    ignite: Option<PathBuf>,
    /// Where the nodes keep their data during the run; its disk's speed is Raft's
    #[arg(long, global = true, value_name = "DIR", default_value = "/var/tmp")]
    work_dir: PathBuf,
}

impl Site {
    pub fn ignite(&self) -> Result<PathBuf> {
        let ignite = match &self.ignite {
            Some(path) => path::absolute(path)?,
            None => env::current_exe()?.with_file_name("ignite"),
        };
        ensure!(ignite.is_file(), "there is no {}; name one with --ignite", ignite.display());
        Ok(ignite)
    }

    pub fn scratch(&self) -> Result<Scratch> {
        let folder = tempfile::Builder::new()
            .prefix("ignite-chaos-")
            .tempdir_in(path::absolute(&self.work_dir)?)
            .context("cannot make a folder for the run; choose another --work-dir")?;
        let cleaner = Command::new("/bin/sh")
            .args(["-c", CLEANUP_SCRIPT])
            .arg(folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start /bin/sh")?;
        Ok(Scratch { path: folder.keep(), cleaner })
    }
}

/// A folder that is removed when this is dropped.
pub struct Scratch {
    path: PathBuf,
    cleaner: Child,
}

impl Scratch {
    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes its standard input.
        let _ = self.cleaner.wait();
    }
}
