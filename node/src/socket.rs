//! The local API socket, which only its owner and group can open.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ignite_node_common::error::{Context, Error, Result};
use tokio::net::{UnixListener, UnixSocket};

/// Removes the socket's file when dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn listen(path: &Path) -> Result<(UnixListener, SocketFile)> {
    bind(path).context(format!("cannot listen on {}", path.display()))
}

fn bind(path: &Path) -> Result<(UnixListener, SocketFile)> {
    if let Some(parent) = path.parent().filter(|parent| !parent.as_os_str().is_empty()) {
        fs::create_dir_all(parent)?;
    }
    remove_if_stale(path)?;
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = SocketFile(path.to_owned());
    // Nobody can connect before `listen`, so there is no moment with a wider mode.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok((socket.listen(1024)?, file))
}

fn remove_if_stale(path: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(Error::conflict("it exists and is not a socket; give another --socket"));
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Ok(_) => Err(Error::conflict("another daemon listens there; give another --socket")),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            Ok(fs::remove_file(path)?)
        }
        Err(error) => Err(error.into()),
    }
}
