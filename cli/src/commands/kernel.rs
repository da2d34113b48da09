//! `ignite kernel`: the guest kernel.

use std::mem::discriminant;
use std::path::PathBuf;

use anyhow::Result;
use ignite_node::kernel::{self, BuildOptions, Progress};
use serde_json::json;

use super::Globals;
use crate::output::{self, progress::Spinner};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build the guest kernel, unless the cache has it, and print its path
    Build {
        /// A tarball or tree of Linux 6.12 [default: Debian's linux-source-6.12]
        #[arg(long, value_name = "PATH")]
        source: Option<PathBuf>,
        /// Build it even though the cache has it
        #[arg(long)]
        force: bool,
    },
}

impl Command {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Self::Build { source, force } = self;
        let spinner = Spinner::new("", false);
        let mut stage = None;
        let path = kernel::build(&BuildOptions { source, force }, |progress| {
            let message = match progress {
                Progress::Waiting => "Waiting for another build of the guest kernel".to_owned(),
                Progress::Unpacking => "Unpacking the guest kernel's source".to_owned(),
                Progress::Configuring => "Configuring the guest kernel".to_owned(),
                Progress::Compiling { files, expected } => {
                    format!("Compiling the guest kernel: {files} of about {expected} files")
                }
            };
            spinner.say(&message);
            // The build takes minutes, which a log should account for too.
            let is_new = stage.replace(discriminant(&progress)) != Some(discriminant(&progress));
            if is_new && spinner.is_hidden() {
                output::note(&message);
            }
        })?;
        drop(spinner);
        let path = path.to_string_lossy();
        globals.format.print(json!({ "path": path }), &path)
    }
}
