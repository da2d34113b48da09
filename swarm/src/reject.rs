//! Why a command or a look-up is refused.

use ignite_proto::store::{Rejection, rejection::Code};

/// Each message names the cause and, where there is one, the mend.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reject {
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    AlreadyExists(String),
    #[error("{0}")]
    Invalid(String),
    /// The request makes sense, but not in the present state.
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    NoRoom(String),
    #[error("{0}")]
    Denied(String),
    /// The request was for a version that has been replaced.
    #[error("{0}")]
    Stale(String),
}

impl Reject {
    pub(crate) fn no_such(kind: &str, name: &str) -> Self {
        let shown: String = name.escape_debug().take(300).collect();
        Self::NotFound(format!("no such {kind}: {shown}"))
    }
}

/// The start of a user's text, harmless on a terminal.
pub(crate) fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(120).collect::<String>())
}

impl From<Reject> for Rejection {
    fn from(reject: Reject) -> Self {
        let (code, message) = match reject {
            Reject::NotFound(message) => (Code::NotFound, message),
            Reject::AlreadyExists(message) => (Code::AlreadyExists, message),
            Reject::Invalid(message) => (Code::Invalid, message),
            Reject::Conflict(message) => (Code::Conflict, message),
            Reject::NoRoom(message) => (Code::NoRoom, message),
            Reject::Denied(message) => (Code::Denied, message),
            Reject::Stale(message) => (Code::Stale, message),
        };
        Self { code: code.into(), message }
    }
}

impl From<Rejection> for Reject {
    fn from(rejection: Rejection) -> Self {
        let make = match rejection.code() {
            Code::NotFound => Self::NotFound,
            Code::AlreadyExists => Self::AlreadyExists,
            Code::Invalid => Self::Invalid,
            Code::Conflict | Code::Unspecified => Self::Conflict,
            Code::NoRoom => Self::NoRoom,
            Code::Denied => Self::Denied,
            Code::Stale => Self::Stale,
        };
        make(rejection.message)
    }
}
