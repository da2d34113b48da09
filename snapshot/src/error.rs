//! What can go wrong with a history.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    #[error(transparent)]
    Machine(#[from] ignite_vmm::Error),
    #[error("there is no snapshot {0:?}")]
    NotFound(String),
    #[error("the VM has no saved state")]
    NotHibernated,
    #[error("{what} is damaged: {cause}")]
    Damaged { what: String, cause: String },
    #[error("{what} has version {found}, and this Ignite reads up to {newest}; upgrade this node")]
    TooNew { what: String, found: u32, newest: u32 },
    /// The request does not fit the snapshot, or passes a limit.
    #[error("{0}")]
    Unfit(String),
}

impl Error {
    /// For `map_err`: names the action that a host error interrupted.
    pub(crate) fn io<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |source| Self::Io { action: action.into(), source: source.into() }
    }

    pub(crate) fn damaged(what: impl Into<String>, cause: impl Into<String>) -> Self {
        Self::Damaged { what: what.into(), cause: cause.into() }
    }
}
