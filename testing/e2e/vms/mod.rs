//! What VMs do, as seen through the command line. Both engines must pass all of it.

mod builds;
mod confinement;
mod dead;
mod doctor;
mod files;
mod fixtures;
mod floods;
mod growth;
mod history;
mod init;
mod lifecycle;
mod linux;
mod logging;
mod metrics;
mod nested;
mod network;
mod services;
mod signals;
mod signed;
mod storage;
mod streams;
mod teleport;
mod traces;
mod volumes;
mod warm;
mod workloads;

use crate::harness::{BUSYBOX, Command, Swarm, children_of, eventually, when};

/// A workload that does nothing, and stops when asked to.
const IDLE: &str = "trap 'exit 0' TERM; sleep 9999 & wait";

/// `ignite run` of a small BusyBox VM.
fn run(swarm: &Swarm, node: &str, flags: &str) -> Command {
    swarm.on(node, &format!("run -m 96M {flags} {BUSYBOX}"))
}

/// Waits until no node has a file of these VMs, or a process or KVM handle of any.
#[track_caller]
fn await_nothing_left(swarm: &Swarm, ids: &[String]) {
    for node in swarm.names() {
        let pid = swarm.pid(&node);
        eventually(&format!("{node} to be rid of {ids:?}"), || {
            let files = swarm.files(&node).into_iter().map(|file| file.display().to_string());
            let files = files.filter(|file| ids.iter().any(|id| file.contains(&id[..12])));
            let left: Vec<_> = files.chain(children_of(pid)).chain(kvm_handles(pid)).collect();
            when(left, Vec::is_empty)
        });
    }
}

fn kvm_handles(pid: u64) -> impl Iterator<Item = String> {
    let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    let targets = descriptors.filter_map(|entry| std::fs::read_link(entry.path()).ok());
    targets.map(|target| target.display().to_string()).filter(|name| name.contains(":kvm-"))
}
