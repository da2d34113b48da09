//! One VM of the swarm under test, through the public API.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ignite_client::Client;
use ignite_client::api::{
    DeleteVmRequest, LogOptions, MigrateResult, MigrateVmRequest, StreamLogsRequest, VmInfo,
    VmState,
};
use tokio::time::timeout;

use crate::host::patience;
use crate::process::last_lines;
use crate::swarm::Node;

const LOG_LINES: u32 = 20;

pub struct Vm {
    /// As it was when found. It is known by id, so a replacement cannot pass for it.
    pub info: VmInfo,
    /// The node that runs it.
    client: Client,
}

impl Vm {
    pub async fn find(nodes: &[Node], name: &str) -> Result<Self> {
        let info = nodes[0].client.get_vm(name).await?;
        let node = nodes.iter().find(|node| node.name == info.node);
        let node = node.with_context(|| format!("{name} is on no node: {}", info.reason))?;
        Ok(Self { info, client: node.client.clone() })
    }

    /// Moves it as `how` says, which must set a timeout, and returns once it runs on `to`.
    pub async fn teleport(&mut self, to: &Node, how: MigrateVmRequest) -> Result<Moved> {
        let limit = Duration::from_millis(how.timeout_ms);
        let request = MigrateVmRequest { vm: self.info.id.clone(), to: to.name.clone(), ..how };
        let start = Instant::now();
        let moving = async {
            let result = self.client.migrate_vm(request).await?.finish().await?;
            anyhow::Ok(Moved { elapsed: start.elapsed(), result })
        };
        let moved = timeout(limit + patience(), moving).await.context("the node fell silent");
        let moved = moved.flatten().with_context(|| format!("cannot teleport to {}", to.name))?;
        self.client = to.client.clone();
        let now = self.get().await?;
        ensure!(now.node == to.name, "the VM is on {} and not on {}", now.node, to.name);
        Ok(moved)
    }

    /// The end of its log. Fails unless it is running.
    pub async fn output(&mut self) -> Result<String> {
        let now = self.get().await?;
        let options = Some(LogOptions { tail: Some(LOG_LINES), ..Default::default() });
        let request = StreamLogsRequest { vm: now.id.clone(), options };
        let mut entries = self.client.stream_logs(request).await?;
        let mut bytes = Vec::new();
        while let Some(entry) = timeout(patience(), entries.message()).await?? {
            bytes.extend_from_slice(&entry.data);
        }
        let text = String::from_utf8_lossy(&bytes).into_owned();
        let (state, reason) = (now.status(), &now.reason);
        ensure!(state == VmState::Running, "the VM is {state:?}. {reason}{}", last_lines(&text));
        Ok(text)
    }

    pub async fn remove(self) -> Result<()> {
        let request = DeleteVmRequest { vm: self.info.id, force: true, no_wait: false };
        self.client.delete_vm(request).await?;
        Ok(())
    }

    async fn get(&self) -> Result<VmInfo> {
        Ok(self.client.get_vm(&self.info.id).await?)
    }
}

pub struct Moved {
    /// From the request to its answer, on our own clock.
    pub elapsed: Duration,
    pub result: MigrateResult,
}
