//! Why a command or a look-up is refused.

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{Rejection, rejection::Code};

/// Each message names the cause and, where there is one, the mend.
///
/// Only its code and message are stored, as a [`Rejection`]. They must be the same in every release
/// that can share a swarm, so `NoSuch` and `Taken` come back as `NotFound` and `AlreadyExists`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reject {
    #[error("{0}")]
    NotFound(String),
    #[error("no such {}: {}", noun(*.0), .1.escape_debug().take(300).collect::<String>())]
    NoSuch(ObjectKind, String),
    #[error("{0}")]
    AlreadyExists(String),
    /// Something else has the name.
    #[error("{message}")]
    Taken { holder: (ObjectKind, String), message: String },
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
    pub(crate) fn no_such(kind: ObjectKind, name: &str) -> Self {
        Self::NoSuch(kind, name.to_owned())
    }

    pub(crate) fn taken(kind: ObjectKind, holder: &str, message: String) -> Self {
        Self::Taken { holder: (kind, holder.to_owned()), message }
    }
}

/// What messages call an object of this kind.
pub fn noun(kind: ObjectKind) -> &'static str {
    match kind {
        ObjectKind::Unspecified => "object",
        ObjectKind::Vm => "VM",
        ObjectKind::Service => "service",
        ObjectKind::Stack => "stack",
        ObjectKind::Node => "node",
        ObjectKind::Image => "image",
        ObjectKind::Kernel => "kernel",
        ObjectKind::Network => "network",
        ObjectKind::Volume => "volume",
        ObjectKind::Secret => "secret",
        ObjectKind::Config => "config",
        ObjectKind::Snapshot => "snapshot",
        ObjectKind::ClientCert => "client certificate",
    }
}

/// The start of a user's text, harmless on a terminal.
pub(crate) fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(120).collect::<String>())
}

impl From<Reject> for Rejection {
    fn from(reject: Reject) -> Self {
        let code = match reject {
            Reject::NotFound(_) | Reject::NoSuch(..) => Code::NotFound,
            Reject::AlreadyExists(_) | Reject::Taken { .. } => Code::AlreadyExists,
            Reject::Invalid(_) => Code::Invalid,
            Reject::Conflict(_) => Code::Conflict,
            Reject::NoRoom(_) => Code::NoRoom,
            Reject::Denied(_) => Code::Denied,
            Reject::Stale(_) => Code::Stale,
        };
        Self { code: code.into(), message: reject.to_string() }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_object_is_not_stored() {
        let stored =
            |code: Code, message: &str| Rejection { code: code.into(), message: message.into() };
        let missing = Reject::no_such(ObjectKind::Vm, "a\nb");
        assert_eq!(Rejection::from(missing), stored(Code::NotFound, r"no such VM: a\nb"));
        let taken = Reject::taken(ObjectKind::Volume, "data", "it exists".into());
        assert_eq!(Rejection::from(taken), stored(Code::AlreadyExists, "it exists"));
    }
}
