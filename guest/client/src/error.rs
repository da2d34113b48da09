//! What can go wrong between a node and a guest's agent.

use ignite_channel::flow::{CODE_NOT_EXECUTABLE, CODE_NOT_FOUND, MAX_EXECS, MAX_PROCESS};
use ignite_channel::link::VERSION;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AgentError {
    /// The guest could not start the process. `reason` is safe to print.
    #[error("{reason}")]
    Failed { code: i32, reason: String },
    #[error("the connection to the VM ended, because the VM stopped or is being teleported")]
    Detached,
    #[error("the connection to the VM was lost: {0}")]
    Disconnected(String),
    #[error("the VM's agent broke the protocol: {0}; restart the VM")]
    Protocol(&'static str),
    #[error(
        "the VM's agent speaks protocol version {0}, and this node version {VERSION}; \
         restart the VM, or run the same release of Ignite on every node"
    )]
    Version(u32),
    #[error("the VM already has {MAX_EXECS} exec sessions; end one first")]
    TooManyExecs,
    #[error("the command and its environment take {0} bytes; the limit is {MAX_PROCESS}")]
    TooLarge(usize),
    #[error("the exec session has ended")]
    Ended,
    #[error("unknown signal {0:?}; use a name such as SIGTERM, or a number from 1 to 64")]
    UnknownSignal(String),
}

impl AgentError {
    /// 127 if the program was not found, and 126 if it could not be executed.
    pub fn exit_code(&self) -> Option<i32> {
        match self {
            Self::Failed { code: code @ (CODE_NOT_EXECUTABLE | CODE_NOT_FOUND), .. } => Some(*code),
            _ => None,
        }
    }
}
