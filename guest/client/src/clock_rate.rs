//! Has a guest correct its clocks, after a move to a host whose TSC counts at another rate.

use std::time::Duration;

use crate::{Agent, AgentError, ExecEvent, Input, Process, tool};

/// Where a guest whose agent is too old for this gets a newer one. This folder is in memory, and writable.
const COPY_FOLDER: &str = "/dev";
const COPY_NAME: &str = ".ignite-agent";
/// The exit code of a tool that failed, or is unknown.
const FAILED: i32 = 1;
/// The least time between a guest's requests for the time.
const CLOCK_INTERVAL: Duration = Duration::from_millis(500);

impl Agent {
    /// Corrects the guest's clocks for a TSC that now counts at `tsc_khz`. A
    /// large correction lasts only while this runs. `program` is this release's agent, for a guest
    /// that an earlier release booted.
    pub async fn correct_clock_rate(&self, tsc_khz: u64, program: &[u8]) -> Result<(), AgentError> {
        let mut process = tool(["set-rate".into(), tsc_khz.to_string()]);
        if self.serve_time(process.clone()).await? != FAILED {
            return Ok(());
        }
        process.argv[0] = format!("{COPY_FOLDER}/{COPY_NAME}");
        if self.copy_in(program).await? != 0 || self.serve_time(process).await? == FAILED {
            let reason = "the guest could not correct its clocks".into();
            return Err(AgentError::Failed { code: FAILED, reason });
        }
        Ok(())
    }

    /// Sets the wall clock whenever the process writes, and returns its exit code.
    async fn serve_time(&self, process: Process) -> Result<i32, AgentError> {
        let (_input, mut output) = self.exec(process).await?;
        let mut requests = 0u64;
        loop {
            match output.next().await? {
                ExecEvent::Exited(code) => return Ok(code),
                ExecEvent::Output { stderr: true, .. } => continue,
                ExecEvent::Output { .. } => self.set_clock(),
            }
            requests += 1;
            if requests == 2 {
                tracing::warn!(
                    "this host's TSC rate is too far from the one that a VM booted with, so only \
                     its wall clock is right; restart the VM"
                );
            }
            tokio::time::sleep(CLOCK_INTERVAL).await;
        }
    }

    async fn copy_in(&self, program: &[u8]) -> Result<i32, AgentError> {
        let (mut archive, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
        header.set_size(program.len() as u64);
        header.set_mode(0o700);
        let archive = archive
            .append_data(&mut header, COPY_NAME, program)
            .and_then(|()| archive.into_inner())
            .expect("a short name and a vector cannot fail");
        let unpack = Process { stdin: true, ..tool(["unpack", COPY_NAME, COPY_FOLDER, "false"]) };
        let (input, mut output) = self.exec(unpack).await?;
        input.send(Input::Stdin(archive.into())).await?;
        drop(input);
        loop {
            if let ExecEvent::Exited(code) = output.next().await? {
                return Ok(code);
            }
        }
    }
}
