//! A process in a guest, as `exec_command` and `attach_vm` give it.

use ignite_proto::api::ProcessOutput;
pub use ignite_proto::api::process_input::Input;
pub use ignite_proto::api::process_output::Output;

use crate::error::{Error, ErrorKind, Result};
use crate::streaming::Streaming;

/// What a process in a guest writes, and how it ends.
#[derive(Debug)]
#[must_use = "dropping it cancels the call"]
pub struct Process(pub(crate) Streaming<ProcessOutput>);

/// All that a process wrote, and its exit code.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finished {
    /// Its standard output, or all its output if it had a terminal.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: Vec<u8>,
    /// 126 or 127 if its command could not be run.
    pub exit_code: i32,
}

impl Process {
    /// The next piece of output. The last is [`Output::ExitCode`].
    pub async fn output(&mut self) -> Result<Output> {
        while let Some(ProcessOutput { output }) = self.0.message().await? {
            if let Some(output) = output {
                return Ok(output);
            }
        }
        let message = "the daemon ended the stream before the process ended";
        Err(Error::new(ErrorKind::ConnectionLost, message))
    }

    /// Waits for its end, and keeps its output in memory. The guest decides how much that is, so
    /// this fails once there is more than `max_bytes`.
    pub async fn finish(mut self, max_bytes: usize) -> Result<Finished> {
        let mut all = Finished::default();
        while all.stdout.len() + all.stderr.len() <= max_bytes {
            match self.output().await? {
                Output::Stdout(data) => all.stdout.extend_from_slice(&data),
                Output::Stderr(data) => all.stderr.extend_from_slice(&data),
                Output::ExitCode(exit_code) => return Ok(Finished { exit_code, ..all }),
            }
        }
        Err(Error::new(ErrorKind::Io, format!("the process wrote more than {max_bytes} bytes")))
    }
}
