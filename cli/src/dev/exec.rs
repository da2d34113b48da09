//! The way into a dev swarm's sealed network.

use std::ffi::OsString;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{nodes_in, require_root};
use crate::client::host_of;
use crate::failure::{self, Exit};

/// Replaces this process with a program in a node's namespace. `words` name the node, then the
/// command. It takes no lock, because the program may run for long.
pub fn exec(dir: &Path, words: &[OsString]) -> Result<()> {
    let [name, program, arguments @ ..] = words else { bail!("give a node and a command") };
    let (name, nodes) = (name.to_string_lossy(), nodes_in(dir)?);
    ensure!(!nodes.is_empty(), "there is no dev swarm in {}; run `ignite dev up`", dir.display());
    let Some(node) = nodes.iter().find(|node| node.name() == name) else {
        bail!("no such dev node: {name}; there are node1 to node{}", nodes.len());
    };
    require_root()?;
    let enter = |netns: File| {
        Ok(move_into_link_name_space(netns.as_fd(), Some(LinkNameSpaceType::Network))?)
    };
    File::open(node.netns()).and_then(enter).with_context(|| {
        format!("cannot enter {name}'s network; after a reboot, run `ignite dev start {name}`")
    })?;

    let mut command = Command::new(program);
    command.args(arguments).env("IGNITE_HOST", host_of(&node.socket()));
    // No proxy can be reached from in there.
    let error = command.env("no_proxy", "*").env("NO_PROXY", "*").exec();
    let code = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
    let error = anyhow!("cannot run {}: {error}", program.display());
    Err(Exit(failure::report_as(&error, code)).into())
}
