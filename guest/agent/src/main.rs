//! PID 1 of every guest: assembles the root filesystem, starts the workload, reaps, and serves the
//! host over `/dev/hvc0`.
//!
//! It is one thread around one `poll`, statically linked, and reads nothing from the image but
//! its lists of users and groups. With nothing to do it sleeps with no timer.

mod channel;
mod child;
mod clock_rate;
mod command;
mod exit;
mod failure;
mod hold;
mod mounts;
mod network;
mod populate;
mod proc;
mod records;
mod root;
mod self_test;
mod server;
mod signals;
mod spawn;
mod system;
mod tools;
mod user;

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;

use rustix::system::{RebootCommand, reboot};

use crate::failure::Failure;

fn main() -> ExitCode {
    // Anywhere else it would mount over the system's folders and kill every process.
    if std::process::id() != 1 {
        return tools::run();
    }
    // Our standard error will become the workload's, so keep hold of the serial console.
    let console = io::stderr().as_fd().try_clone_to_owned().map(File::from);
    std::panic::set_hook(Box::new(move |panic| {
        if let Ok(mut console) = console.as_ref() {
            let _ = writeln!(console, "ignite-agent: {panic}");
        }
        rustix::fs::sync();
        let _ = reboot(RebootCommand::Restart);
    }));
    let Err(failure) = run();
    panic!("{}", failure.reason);
}

fn run() -> Result<Infallible, Failure> {
    root::mount_devices()?;
    server::Server::new()?.run()
}
