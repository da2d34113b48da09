//! What the host runs as an exec of the agent's own program, so that it needs nothing from the image
//! and cannot hold up the agent's loop. Each answers on standard output.
//!
//! They start beside the agent, so that the workload neither sees nor limits them.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::process::ExitCode;

pub use ignite_channel::flow::TOOL_PROGRAM as PROGRAM;
use ignite_proto::agent::{Process, Setup};
use prost::Message;

use crate::root::Root;
use crate::{changes, hold, mounts, namespace, proc, served, sharing, volume};

/// Names the workload's mount namespace.
const MOUNTS: &str = "WORKLOAD_MOUNTS";
/// Names the top of its writable disk.
const SCRATCH: &str = "WORKLOAD_SCRATCH";
/// With a number after it, names the top of one of its volumes.
const VOLUME: &str = "WORKLOAD_VOLUME";

pub fn is_tool(process: &Process) -> bool {
    process.argv.first().is_some_and(|program| program == PROGRAM) && process.user == "0:0"
}

pub fn environment(root: &Root) -> Vec<String> {
    let entry = |name: &str, file: &dyn AsRawFd| format!("{name}=/proc/1/fd/{}", file.as_raw_fd());
    let volumes =
        (0..).zip(&root.disks[1..]).map(|(index, it)| entry(&format!("{VOLUME}{index}"), it));
    volumes.chain([entry(MOUNTS, &root.mounts), entry(SCRATCH, &root.disks[0])]).collect()
}

/// Takes the workload's view of files, and so of /proc. Under an earlier agent, a tool has that already.
pub fn enter_workload() -> io::Result<()> {
    std::env::var_os(MOUNTS).map_or(Ok(()), |path| namespace::join(&File::open(path)?))
}

fn pack_changes(holds: bool, out: impl Write) -> io::Result<()> {
    let scratch = File::open(std::env::var_os(SCRATCH).unwrap_or_default())?;
    if holds {
        hold::all();
    }
    enter_workload()?;
    rustix::process::fchdir(scratch)?;
    changes::pack("upper".as_ref(), "/".as_ref(), out)
}

/// Adds the mounts and files of the `Setup` on standard input, which so are in no VM's record.
fn mount() -> io::Result<()> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    let setup = Setup::decode(&bytes[..])?;
    enter_workload()?;
    let added = mounts::add(&setup, &mut Vec::new(), &[]).and_then(|()| mounts::protect(&setup));
    added.map_err(|failure| io::Error::other(failure.reason))
}

pub fn run() -> ExitCode {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let outcome = match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["pack", path, follow] => {
            enter_workload().and_then(|()| ignite_copy::pack(path, follow == "true", &mut out))
        }
        ["unpack", root, to, keep] => enter_workload()
            .and_then(|()| ignite_copy::unpack(io::stdin().lock(), root, to, keep == "true")),
        ["changes", holds] => pack_changes(holds == "true", &mut out),
        ["pack-volume", path] => {
            enter_workload().and_then(|()| volume::pack(path.as_ref(), &mut out))
        }
        ["unpack-volume", path] => {
            enter_workload().and_then(|()| volume::unpack(path.as_ref(), io::stdin().lock()))
        }
        ["copy-volume", from, to] => {
            enter_workload().and_then(|()| volume::copy(from.as_ref(), to.as_ref()))
        }
        ["mount"] => mount(),
        ["mount-served", port, is_volume] => served::run(port, is_volume == "true", &mut out),
        ["connect-volume", name, index, read_only] => {
            let disk = std::env::var_os(format!("{VOLUME}{index}")).unwrap_or_default();
            sharing::connect(name, disk.as_ref(), read_only)
        }
        ["serve-volume", folder, read_only] => sharing::serve(folder, read_only == "true"),
        ["keep-servers", ref names @ ..] => sharing::keep_only(names),
        ["idle"] => loop {
            std::thread::park();
        },
        ["hold"] => hold::run(&mut out),
        ["report-free-pages", is_on] => crate::growth::report_free_pages(is_on == "true"),
        ["set-rate", tsc_khz] => crate::clock_rate::run(tsc_khz, &mut out),
        ["self-test"] => crate::self_test::run(&mut out),
        ["stats"] => proc::stats().and_then(|stats| out.write_all(&stats.encode_to_vec())),
        ["processes"] => proc::processes().and_then(|list| out.write_all(&list.encode_to_vec())),
        ["await-idle"] => proc::await_sockets(|sockets| sockets.inbound == 0),
        ["await-ports", ref ports @ ..] => proc::await_sockets(|sockets| {
            ports.iter().flat_map(|port| port.parse()).all(|port| sockets.listening.contains(&port))
        }),
        _ => Err(io::Error::other("ignite-agent runs only as the first process of a guest")),
    };
    match outcome.and_then(|()| out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
