//! PID 1 of every guest: assembles the root filesystem, starts the workload in namespaces from which
//! it cannot be seen, and serves the host over `/dev/hvc0`.
//!
//! It is one thread around one `poll`, statically linked, and reads nothing from the image but
//! its lists of users and groups. With nothing to do it sleeps with no timer.

mod attributes;
mod cgroup;
mod changes;
mod channel;
mod child;
mod clock_rate;
mod command;
mod disk;
mod etc;
mod exit;
mod failure;
mod growth;
mod hold;
mod mounts;
mod namespace;
mod network;
mod nfs;
mod packer;
mod park;
mod populate;
mod proc;
mod reaper;
mod records;
mod root;
mod self_test;
mod served;
mod server;
mod sharing;
mod signals;
mod spawn;
mod system;
mod tools;
mod unhandled;
mod user;
mod volume;
mod workload;

use std::convert::Infallible;
use std::io::{self, Write};
use std::process::ExitCode;

use rustix::system::{RebootCommand, reboot};

use crate::failure::Failure;

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == reaper::NAME) {
        return reaper::run();
    }
    // Anywhere else it would mount over the system's folders and kill every process.
    if std::process::id() != 1 || std::env::args_os().next().is_none_or(|name| name != "/init") {
        return tools::run();
    }
    std::panic::set_hook(Box::new(|panic| {
        let _ = writeln!(io::stderr(), "ignite-agent: {panic}");
        rustix::fs::sync();
        let _ = reboot(RebootCommand::Restart);
    }));
    let Err(failure) = run();
    panic!("{}", failure.reason);
}

fn run() -> Result<Infallible, Failure> {
    root::mount_for_agent()?;
    server::Server::new()?.run()
}
