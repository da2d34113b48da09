//! Why a call failed.

use std::error::Error as StdError;
use std::fmt;

use ignite_proto::api::{ErrorReason, ObjectKind};
use ignite_proto::details::Details;
use tonic::{Code, Status};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Where a failure arose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A node answered with a failure. See [`Error::code`] and [`Error::reason`].
    Answered,
    /// A host or a request id is malformed.
    InvalidInput,
    /// A file of the credentials is missing, or is not PEM.
    NoCredentials,
    /// Nothing listens at the socket.
    NoDaemon,
    /// The node did not show that it is alive within the connect timeout.
    Unresponsive,
    /// No connection could be made, for any other cause.
    Unreachable,
    /// The node would ignore a part of the request, which was therefore not sent.
    NodeTooOld,
    /// The connection broke, or the answer stopped short.
    ConnectionLost,
    /// The call timeout passed.
    TimedOut,
    /// An upload's source could not be read, or a download's destination written.
    Io,
}

/// A failed call. Its text is for people, and its methods are for programs.
///
/// ```no_run
/// use ignite_client::api::ObjectKind;
///
/// # async fn example(client: ignite_client::Client) {
/// match client.start_vm("db").await {
///     Ok(vm) => println!("it runs on {}", vm.node),
///     Err(error) if error.is_missing(ObjectKind::Vm) => println!("create it first"),
///     Err(error) if error.is_outcome_unknown() => println!("look before trying again"),
///     Err(error) => println!("{error}"),
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Error(Box<Inner>);

#[derive(Debug)]
struct Inner {
    kind: ErrorKind,
    message: String,
    code: Option<Code>,
    details: Details,
    request_id: Option<String>,
    source: Option<Box<dyn StdError + Send + Sync>>,
}

impl Error {
    /// Where it arose.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The gRPC code, if a node answered.
    pub fn code(&self) -> Option<Code> {
        self.0.code
    }

    /// The node's reason. It is `Unspecified` if the node gave none that this release knows.
    pub fn reason(&self) -> ErrorReason {
        self.0.details.reason
    }

    /// The kind and name of the object that the reason is about.
    pub fn object(&self) -> Option<(ObjectKind, &str)> {
        self.0.details.object.as_ref().map(|(kind, name)| (*kind, name.as_str()))
    }

    /// The service of a stack that the failure is about, and the cause without that name.
    pub fn stack_service(&self) -> Option<(&str, &str)> {
        self.0.details.service.as_ref().map(|(name, cause)| (name.as_str(), cause.as_str()))
    }

    /// The image to pull before calling again, if the request's `pull` was `by_caller`.
    pub fn needed_pull(&self) -> Option<&str> {
        self.object().filter(|_| self.reason() == ErrorReason::PullNeeded).map(|(_, image)| image)
    }

    /// The id under which the call is in the node's log.
    pub fn request_id(&self) -> Option<&str> {
        self.0.request_id.as_deref()
    }

    /// Whether the node answered that something does not exist.
    pub fn is_not_found(&self) -> bool {
        self.code() == Some(Code::NotFound)
    }

    /// Whether the node named an object of this kind as the one that does not exist.
    pub fn is_missing(&self, kind: ObjectKind) -> bool {
        self.is_not_found() && self.object().is_some_and(|object| object.0 == kind)
    }

    /// Whether a change may have been made, or may still be, although its call failed.
    pub fn is_outcome_unknown(&self) -> bool {
        match (self.kind(), self.reason()) {
            (ErrorKind::ConnectionLost | ErrorKind::TimedOut, _) => true,
            (_, ErrorReason::NoQuorum | ErrorReason::Committed) => false,
            _ => self.code() == Some(Code::Unavailable),
        }
    }

    /// Whether another node, or this one a little later, may do better. Before sending a change
    /// again, see [`is_outcome_unknown`](Self::is_outcome_unknown).
    pub fn is_transient(&self) -> bool {
        use ErrorKind::{ConnectionLost, NoDaemon, Unreachable, Unresponsive};
        matches!(self.kind(), ConnectionLost | NoDaemon | Unreachable | Unresponsive)
            || self.code() == Some(Code::Unavailable)
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        let (message, details) = (message.to_string(), Details::default());
        Self(Box::new(Inner { kind, message, code: None, details, request_id: None, source: None }))
    }

    pub(crate) fn from_status(status: Status) -> Self {
        // Only a status that our own transport made has a source.
        if status.source().is_some() {
            let message = "lost the connection to the daemon, which has stopped or is frozen; \
                           the request may or may not have been carried out";
            return Self::new(ErrorKind::ConnectionLost, message).caused_by(status);
        }
        let message = match (status.message(), status.code()) {
            ("", Code::Unimplemented) => {
                "the daemon does not know this request; upgrade it to this client's version"
            }
            ("", code) => code.description(),
            (message, _) => message,
        };
        let mut error = Self::new(ErrorKind::Answered, message);
        (error.0.code, error.0.details) = (Some(status.code()), Details::of(&status));
        error
    }

    pub(crate) fn caused_by(mut self, source: impl StdError + Send + Sync + 'static) -> Self {
        self.0.source = Some(Box::new(source));
        self
    }

    pub(crate) fn after(mut self, doing: impl fmt::Display) -> Self {
        self.0.message = format!("{doing}: {self}");
        self
    }

    pub(crate) fn of_request(mut self, id: &str) -> Self {
        self.0.request_id = Some(id.to_owned());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.0.source.as_deref()?)
    }
}
