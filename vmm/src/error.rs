//! What can go wrong with a machine.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host refused something that the engine needs.
    #[error("cannot {action}: {source}")]
    Host { action: String, source: io::Error },
    /// The machine was described in a way that the engine cannot honour.
    #[error("{0}")]
    Config(String),
    /// Saved state or memory from elsewhere is damaged, too new, or does not fit this host.
    #[error("cannot restore the VM: {0}")]
    Restore(String),
    #[error("the VM did not {0} in time")]
    Timeout(&'static str),
    #[error("the VM has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn no_port(number: usize) -> Self {
        Self::Config(format!("the VM has no port {number}"))
    }

    /// For `map_err`: names the action that a host error interrupted.
    pub(crate) fn host<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |source| Self::Host { action: action.into(), source: source.into() }
    }
}
