//! The receiving half of a move: an NBD server for the disks, and an incoming migration.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use serde_json::json;

use super::launch::socket_pair;
use super::monitor::Qemu;
use crate::{DiskImage, Error};

const PURPOSE: &str = "arrive";

pub(super) fn open(qemu: &Qemu) -> Result<Vec<UnixStream>, Error> {
    if qemu.run_state()? != "inmigrate" {
        return Err(Error::Restore("the machine already holds a guest".into()));
    }
    let (memory, theirs) = socket_pair()?;
    let mut lanes = vec![memory];
    if let count @ 1.. = qemu.travelling_disks().count() {
        let (listener, clients) = private_listener(count)
            .map_err(Error::host("make a socket in the temporary folder"))?;
        qemu.pass("nbd", listener.as_fd())?;
        let address = json!({ "type": "fd", "data": { "str": "nbd" } });
        qemu.execute(PURPOSE, "nbd-server-start", json!({ "addr": address }))?;
        lanes.extend(clients);
    }
    for disk in qemu.travelling_disks() {
        let node = &disk.node;
        let export = json!({ "type": "nbd", "id": node, "node-name": node, "writable": true });
        qemu.execute(PURPOSE, "block-export-add", export)?;
    }
    qemu.pass("incoming", theirs.as_fd())?;
    qemu.execute(PURPOSE, "migrate-incoming", json!({ "uri": "fd:incoming" }))?;
    Ok(lanes)
}

/// A migration that fails makes QEMU exit, so its cause comes back as the command's error.
pub(super) fn advance(qemu: &Qemu) -> Result<bool, Error> {
    if qemu.run_state()? == "inmigrate" {
        return Ok(false);
    }
    // The source sends the last of its memory only after its mirrors have finished.
    if qemu.query("query-block-exports")?.as_array().is_some_and(|exports| !exports.is_empty()) {
        qemu.execute(PURPOSE, "nbd-server-stop", json!({}))?;
    }
    qemu.with_shared_disks(DiskImage::drop_cache).map(|()| true)
}

/// QEMU serves NBD only on a listening socket. This one has our connections queued on it and
/// has lost its name, so nobody else can ever reach the disks through it.
fn private_listener(connections: usize) -> io::Result<(UnixListener, Vec<UnixStream>)> {
    let folder = tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir()?;
    // A socket's path is limited to 107 bytes, and the folder's is not.
    let handle = File::open(folder.path())?;
    let path = format!("/proc/self/fd/{}/nbd", handle.as_raw_fd());
    let listener = UnixListener::bind(&path)?;
    let clients = (0..connections).map(|_| UnixStream::connect(&path)).collect::<Result<_, _>>()?;
    folder.close()?;
    Ok((listener, clients))
}
