//! Keeps a guest's processes still, so that a copy of it can be told who it is before any runs.
//!
//! The guest's end is `guest/agent/src/hold.rs`. A guest that does not answer in time goes unheld.

use std::time::Duration;

use ignite_agent_client::{Agent, ExecInput, ExecOutput, Input, Process, tool};
use tokio::time::timeout;

const SYNC_TIMEOUT: Duration = Duration::from_secs(30);
const HOLD_TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping it lets the guest's processes go.
pub struct Quiescer(ExecInput, ExecOutput);

impl Quiescer {
    /// Returns once the guest has synced its disks, with nothing held yet.
    pub async fn start(agent: Option<&Agent>) -> Option<Self> {
        let agent = agent?;
        let started = async {
            let (input, mut output) =
                agent.exec(Process { stdin: true, ..tool(["hold"]) }).await.ok()?;
            output.next().await.ok().map(|_| Self(input, output))
        };
        let quiescer = timeout(SYNC_TIMEOUT, started).await.ok().flatten();
        if quiescer.is_none() {
            tracing::warn!("a guest did not sync its disks, and is paused as it is");
        }
        quiescer
    }

    pub async fn hold(&mut self) {
        let held = async {
            if self.0.send(Input::Stdin(".".into())).await.is_ok() {
                let _ = self.1.next().await;
            }
        };
        let _ = timeout(HOLD_TIMEOUT, held).await;
    }
}
