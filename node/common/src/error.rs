//! The daemon's one error type: a gRPC code, a message that names the cause, and details for
//! programs. All three survive being passed from node to node.

use std::error::Error as _;
use std::fmt::{self, Display};

use ignite_agent_client::AgentError;
use ignite_proto::api::{ErrorReason, ObjectKind};
use ignite_proto::details::Details;
use ignite_swarm::Reject;
use ignite_trace::{Span, Traced};
use tonic::{Code, Status};
use tracing::Instrument;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    /// Raft had no quorum for the request, which is in no log and never will be.
    pub changed_nothing: bool,
    message: String,
    details: Box<Details>,
}

impl Error {
    pub fn new(code: Code, message: impl Display) -> Self {
        Self { code, changed_nothing: false, message: message.to_string(), details: Box::default() }
    }

    /// Puts what was being done in front of the cause.
    pub fn after(self, doing: impl Display) -> Self {
        let message = format!("{doing}: {self}");
        self.reworded(message)
    }

    /// The same failure, told in other words.
    pub fn reworded(self, message: impl Display) -> Self {
        Self { details: self.details, ..Self::new(self.code, message) }
    }

    pub fn because(mut self, reason: ErrorReason) -> Self {
        self.details.reason = reason;
        self
    }

    /// Says which service of a stack the failure is about.
    pub fn in_service(mut self, name: &str) -> Self {
        self.details.service = Some((name.to_owned(), self.message.clone()));
        self.after(format!("service {name}"))
    }

    pub fn no_such(kind: ObjectKind, name: &str, message: impl Display) -> Self {
        Self::new(Code::NotFound, message).because(ErrorReason::NoSuchObject).about(kind, name)
    }

    /// The object of this kind and name is in the way.
    pub fn taken(kind: ObjectKind, name: &str, message: impl Display) -> Self {
        Self::new(Code::AlreadyExists, message).because(ErrorReason::Taken).about(kind, name)
    }

    /// Names the object that the reason is about.
    pub fn about(mut self, kind: ObjectKind, name: &str) -> Self {
        self.details.object = Some((kind, name.to_owned()));
        self
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(Code::InvalidArgument, message)
    }

    pub fn conflict(message: impl Display) -> Self {
        Self::new(Code::FailedPrecondition, message)
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::new(Code::Unavailable, message)
    }

    pub fn denied(message: impl Display) -> Self {
        Self::new(Code::PermissionDenied, message)
    }

    pub fn aborted(message: impl Display) -> Self {
        Self::new(Code::Aborted, message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(Code::Internal, message)
    }

    pub fn stopping() -> Self {
        Self::unavailable("the node is stopping")
    }
}

/// Tells the caller to look up the VM's node again.
pub fn moved() -> Error {
    Error::new(MOVED, "the VM has just moved or been removed; try again")
}

pub const MOVED: Code = Code::NotFound;

pub trait Context<T> {
    /// As [`Error::after`].
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|cause| cause.into().after(doing))
    }
}

/// Runs blocking work off the async threads.
pub async fn blocking<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T>
where
    T: Send + 'static,
    E: Into<Error> + Send + 'static,
{
    let span = Span::current();
    let work = move || {
        let _entered = span.enter();
        work()
    };
    tokio::task::spawn_blocking(work).await.map_err(Error::internal)?.map_err(Into::into)
}

/// Finishes even if the client goes away, so that nothing is left half done.
pub async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    tokio::spawn(work.in_current_span().within(Span::current())).await.map_err(Error::internal)?
}

/// The innermost cause, which is the only informative one in tonic's transport errors.
struct RootCause<'a>(&'a (dyn std::error::Error + 'static));

impl Display for RootCause<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let root = std::iter::successors(Some(self.0), |&error| error.source()).last();
        Display::fmt(root.unwrap_or(self.0), f)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        error.details.into_status(error.code, error.message)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Only a status made on this side, from a failed connection, has a source.
        match status.source() {
            Some(cause) => {
                Self::unavailable(format!("the connection failed: {}", RootCause(cause)))
                    .because(ErrorReason::NodeUnreachable)
            }
            None => Self {
                details: Details::of(&status).into(),
                ..Self::new(status.code(), status.message())
            },
        }
    }
}

impl From<tonic::transport::Error> for Error {
    fn from(error: tonic::transport::Error) -> Self {
        Self::unavailable(RootCause(&error)).because(ErrorReason::NodeUnreachable)
    }
}

impl From<Reject> for Error {
    fn from(reject: Reject) -> Self {
        let code = match &reject {
            Reject::NoSuch(kind, name) => return Self::no_such(*kind, name, &reject),
            Reject::Taken { holder: (kind, name), message } => {
                return Self::taken(*kind, name, message);
            }
            Reject::Stale(message) => {
                return Self::aborted(message).because(ErrorReason::VersionChanged);
            }
            Reject::NotFound(_) => Code::NotFound,
            Reject::AlreadyExists(_) => Code::AlreadyExists,
            Reject::Invalid(_) => Code::InvalidArgument,
            Reject::Conflict(_) => Code::FailedPrecondition,
            Reject::NoRoom(_) => Code::ResourceExhausted,
            Reject::Denied(_) => Code::PermissionDenied,
        };
        Self::new(code, reject)
    }
}

impl From<ignite_image::Error> for Error {
    fn from(error: ignite_image::Error) -> Self {
        use ignite_image::ErrorKind;
        let code = match error.kind() {
            ErrorKind::NotFound => Code::NotFound,
            ErrorKind::Unauthorized => {
                return Self::denied(error).because(ErrorReason::CredentialsNeeded);
            }
            ErrorKind::Invalid => Code::InvalidArgument,
            ErrorKind::Unavailable => Code::Unavailable,
            _ => Code::Internal,
        };
        Self::new(code, error)
    }
}

impl From<ignite_snapshot::Error> for Error {
    fn from(error: ignite_snapshot::Error) -> Self {
        use ignite_snapshot::Error::{Damaged, Io, Machine, NotFound};
        let code = match &error {
            Io { source, .. } if source.kind() == std::io::ErrorKind::StorageFull => {
                Code::ResourceExhausted
            }
            Io { .. } | Machine(_) => Code::Internal,
            NotFound(_) => Code::NotFound,
            Damaged { .. } => Code::DataLoss,
            _ => Code::FailedPrecondition,
        };
        Self::new(code, error)
    }
}

impl From<ignite_raft::Error> for Error {
    fn from(error: ignite_raft::Error) -> Self {
        match error {
            ignite_raft::Error::TooLarge { .. } => Self::invalid(error),
            ignite_raft::Error::NoQuorum { .. } => {
                Self { changed_nothing: true, ..Self::unavailable(error) }
                    .because(ErrorReason::NoQuorum)
            }
            ignite_raft::Error::OutcomeUnknown { .. } => {
                Self::unavailable(error).because(ErrorReason::OutcomeUnknown)
            }
            _ => Self::unavailable(error),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        let is_full = error.kind() == std::io::ErrorKind::StorageFull;
        Self::new(if is_full { Code::ResourceExhausted } else { Code::Internal }, error)
    }
}

impl From<AgentError> for Error {
    fn from(error: AgentError) -> Self {
        let is_busy = matches!(error, AgentError::TooManyExecs);
        Self::new(if is_busy { Code::ResourceExhausted } else { Code::Aborted }, error)
    }
}

macro_rules! with_code {
    ($($source:ty => $code:ident,)*) => {$(
        impl From<$source> for Error {
            fn from(error: $source) -> Self {
                Self::new(Code::$code, error)
            }
        }
    )*};
}

with_code! {
    ignite_guest::kernel::KernelError => FailedPrecondition,
    ignite_net::Error => FailedPrecondition,
    ignite_teleport::Error => Aborted,
    ignite_vmm::Error => Internal,
    prost::DecodeError => DataLoss,
    rcgen::Error => Internal,
    rustls::Error => Internal,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn forwarded(error: Error) -> Error {
        Status::from(error).into()
    }

    #[test]
    fn details_survive_context_and_forwarding() {
        let missing = Error::from(Reject::NoSuch(ObjectKind::Image, "redis".into()));
        let status = Status::from(forwarded(missing.in_service("db")).after("on node2"));
        assert_eq!(status.code(), Code::NotFound);
        assert_eq!(status.message(), "on node2: service db: no such image: redis");
        let expected = Details {
            reason: ErrorReason::NoSuchObject,
            object: Some((ObjectKind::Image, "redis".into())),
            service: Some(("db".into(), "no such image: redis".into())),
        };
        assert_eq!(Details::of(&status), expected);
    }

    #[test]
    fn a_write_that_may_take_effect_is_told_from_one_that_will_not() {
        let reason = |error: ignite_raft::Error| forwarded(error.into()).details.reason;
        let cause = String::new;
        assert_eq!(reason(ignite_raft::Error::NoQuorum { cause: cause() }), ErrorReason::NoQuorum);
        let unknown = ignite_raft::Error::OutcomeUnknown { cause: cause() };
        assert_eq!(reason(unknown), ErrorReason::OutcomeUnknown);
    }
}
