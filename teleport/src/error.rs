//! Why a teleport did not happen.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

/// Whatever a VM's engine, or an observer, has to say.
pub type VmError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen for teleports on UDP {addr}: {source}")]
    Bind { addr: SocketAddr, source: io::Error },
    #[error("{0}")]
    Config(String),
    #[error("cannot reach {addr} over QUIC: {reason}; check that UDP gets through to that port")]
    Connect { addr: SocketAddr, reason: String },
    #[error("the target refused the VM: {0}")]
    Refused(String),
    #[error("the other node gave up: {0}")]
    Peer(String),
    #[error("lost the connection to the other node: {0}")]
    Lost(String),
    #[error("the other node broke the teleport protocol: {0}")]
    Protocol(String),
    #[error("gave up waiting for {0}")]
    Timeout(&'static str),
    #[error(
        "even held back by 99%, the guest leaves about {} ms of copying for its pause; allow a \
         longer --max-blackout, or more bandwidth",
        .0.as_millis()
    )]
    TooBusy(Duration),
    #[error("verification failed: the target's copy of {0} differs from the source's")]
    Differs(String),
    #[error("the teleport was cancelled")]
    Cancelled,
    #[error("{0}")]
    Vm(VmError),
    #[error("cannot move the VM's log: {0}")]
    Companion(io::Error),
}

impl From<ignite_vmm::Error> for Error {
    fn from(error: ignite_vmm::Error) -> Self {
        Self::Vm(error.into())
    }
}
