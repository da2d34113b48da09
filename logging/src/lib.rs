//! Sends a workload's output to syslog, journald, GELF or Fluentd, in the messages that Docker would.
//!
//! [`lines`] cuts a log's records into lines, and a [`Sender`] delivers them. Neither keeps a queue,
//! since the VM's own log is one.

mod connection;
mod format;
pub mod lines;
mod sender;
mod subject;
pub mod tls;

pub use self::sender::Sender;
pub use self::subject::Subject;
