//! Serves a volume that this guest has to other VMs, with a process for each of their mounts.
//!
//! Those processes are nobody's execs, so they keep their open files and locks through a teleport.
//! An exec brings each connection.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use ignite_files::{Folder, Policy, Server, hand_over};

use crate::mounts::DATA;
use crate::tools::PROGRAM;

/// Has each server's control socket, under the name that the node gives it.
const SERVERS: &str = "/servers";

fn reach(name: &Path) -> io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    socket.connect(Path::new(SERVERS).join(name)).map(|()| socket)
}

/// Gives this process's input and output to a server, which it starts if need be, and waits for that
/// to be done with them. `disk` is the top of the volume's filesystem.
pub fn connect(name: &str, disk: &Path, read_only: &str) -> io::Result<()> {
    let server = reach(name.as_ref()).or_else(|_| {
        let path = Path::new(SERVERS).join(name);
        fs::create_dir_all(SERVERS)?;
        let _ = fs::remove_file(&path);
        let control = OwnedFd::from(UnixDatagram::bind(path)?);
        let mut command = Command::new(PROGRAM);
        command.arg("serve-volume").arg(disk.join(DATA)).arg(read_only).process_group(0);
        command.stdin(control).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        reach(name.as_ref())
    })?;
    let (mut until_done, closed_when_done) = io::pipe()?;
    hand_over(server, &[io::stdin().as_fd(), io::stdout().as_fd(), closed_when_done.as_fd()])?;
    drop(closed_when_done);
    until_done.read_to_end(&mut Vec::new()).map(drop)
}

pub fn serve(folder: &str, read_only: bool) -> io::Result<()> {
    ignite_files::prepare_process();
    let folder =
        Folder::new(File::open(folder)?.into(), "/proc/self/fd".into(), Policy::Volume, read_only)?;
    Server::new(folder)?.run(io::stdin().as_fd().try_clone_to_owned()?)
}

/// Ends every other server, and so frees its locks.
pub fn keep_only(names: &[&str]) -> io::Result<()> {
    for entry in fs::read_dir(SERVERS).into_iter().flatten().flatten() {
        if !names.iter().any(|name| entry.file_name() == *name) {
            let _ = reach(entry.file_name().as_ref()).and_then(|server| hand_over(server, &[]));
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
