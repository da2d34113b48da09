//! Where a client looks when it is told nothing.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

pub use ignite_proto::limits::DEFAULT_PORT as PORT;

/// The socket of this machine's own daemon.
pub const SOCKET: &str = "/run/ignite/ignite.sock";
/// The folder of the swarm that `ignite dev up` makes.
pub const DEV_DIR: &str = "/var/lib/ignite-dev";
/// The variable that names another such folder.
pub const DEV_DIR_VARIABLE: &str = "IGNITE_DEV_DIR";

/// The folder of the dev swarm that a client falls back to, when nothing listens at [`SOCKET`].
pub fn dev_dir() -> PathBuf {
    variable(DEV_DIR_VARIABLE).unwrap_or(DEV_DIR.into())
}

/// The folder of credentials: `IGNITE_CERT_PATH`, or else `~/.ignite`.
pub fn cert_dir() -> PathBuf {
    let home = || env::home_dir().unwrap_or_default().join(".ignite");
    variable("IGNITE_CERT_PATH").unwrap_or_else(home)
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from)
}

/// Those of live and dead nodes alike. Only root makes a dev swarm.
pub(crate) fn dev_sockets() -> impl Iterator<Item = PathBuf> {
    let dir = dev_dir();
    let record = dir.join("dev.json").symlink_metadata();
    let is_swarm = record.is_ok_and(|file| file.is_file() && file.uid() == 0);
    let nodes = (1..=u8::MAX).map(move |number| dir.join(format!("node{number}")));
    nodes.take_while(move |node| is_swarm && node.is_dir()).map(|node| node.join("ignite.sock"))
}
