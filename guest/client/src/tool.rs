//! Runs a short command in a guest, for the node's own purposes.

use std::path::{Path, PathBuf};

use ignite_channel::flow::TOOL_PROGRAM;

use crate::{Agent, AgentError, ExecEvent, Process};

const MAX_OUTPUT_BYTES: usize = 4096;

/// One of the agent's own tools, run as root and free of the workload's confinement.
pub fn tool(words: impl IntoIterator<Item = impl Into<String>>) -> Process {
    let argv = [TOOL_PROGRAM.into()].into_iter().chain(words.into_iter().map(Into::into)).collect();
    Process { argv, user: "0:0".into(), workdir: "/".into(), ..Process::default() }
}

/// Whether a command is one of the tools of `cp` and `commit`, which need no workload.
pub fn is_copy(command: &[String]) -> bool {
    matches!(command, [program, name, ..] if program == TOOL_PROGRAM && ["pack", "unpack", "changes"].contains(&&**name))
}

/// Where in the guest such a command reads or writes.
pub fn copied_path(command: &[String]) -> PathBuf {
    let path = match command {
        [_, name, path, ..] if name == "pack" => path,
        [_, name, _, path, ..] if name == "unpack" => path,
        _ => "",
    };
    Path::new("/").join(path)
}

/// Returns its exit code and the start of its output. Dropping this ends the process.
pub async fn run_to_end(agent: &Agent, process: Process) -> Result<(i32, String), AgentError> {
    let (_input, mut events) = match agent.exec(process).await {
        Ok(session) => session,
        Err(error) => {
            return error.exit_code().map(|code| (code, error.to_string())).ok_or(error);
        }
    };
    let mut output = Vec::new();
    loop {
        match events.next().await? {
            ExecEvent::Output { data, .. } => {
                output.extend(data.iter().take(MAX_OUTPUT_BYTES - output.len()))
            }
            ExecEvent::Exited(code) => {
                return Ok((code, String::from_utf8_lossy(&output).trim().into()));
            }
        }
    }
}
