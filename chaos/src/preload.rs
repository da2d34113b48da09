//! Gives a daemon a slow disk or a wrong clock, through the library in `preload.c`. The machine's own
//! disk and clock are left alone.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::Result;

use crate::process::{Job, Tool};
use crate::swarm::{Node, Swarm};

pub const CC: Tool = Tool::new("cc", "gcc");
const LIBRARY: &str = "preload.so";
const SETTINGS: &str = "host";

#[derive(Clone, Copy, Default)]
pub struct Ailment {
    /// What each sync takes, besides its own time.
    pub sync_time: Duration,
    pub clock_offset_s: i64,
}

/// Call it before any daemon starts.
pub async fn prepare(swarm: &Swarm) -> Result<()> {
    fs::write(swarm.file("preload.c"), include_str!("preload.c"))?;
    let compile = CC.job("-O2 -Wall -shared -fPIC -o")?.arg(swarm.file(LIBRARY));
    compile.arg(swarm.file("preload.c")).output().await?;
    swarm.nodes.iter().try_for_each(|node| set(node, Ailment::default()))
}

/// Changes nothing unless the swarm was prepared.
pub fn add_to(daemon: Job, swarm: &Swarm, node: &Node) -> Job {
    match swarm.file(LIBRARY) {
        library if library.exists() => {
            daemon.env("LD_PRELOAD", library).env("IGNITE_CHAOS_HOST", node.file(SETTINGS))
        }
        _ => daemon,
    }
}

/// Takes effect at once, and outlasts a restart.
pub fn set(node: &Node, ailment: Ailment) -> Result<()> {
    let numbers =
        [ailment.sync_time.as_millis() as i64, ailment.clock_offset_s].map(i64::to_ne_bytes);
    // The daemon has it mapped, so it must never be shorter.
    let file =
        File::options().write(true).create(true).truncate(false).open(node.file(SETTINGS))?;
    Ok(file.write_all_at(numbers.as_flattened(), 0)?)
}
