//! What the benchmarks ask of a replicated store on three hosts, be it Ignite or etcd.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{interval, timeout};

use crate::host::patience;
use crate::process::eventually;
use crate::swarm::Swarm;

pub const HOSTS: usize = 3;
const WRITE_EVERY: Duration = Duration::from_millis(10);

pub trait Store {
    fn start(&self, host: usize) -> Result<()>;

    fn kill(&self, host: usize);

    /// One synced write, of a key that belongs to this host.
    async fn write(&self, through: usize, value: String) -> Result<()>;

    async fn leads(&self, host: usize) -> Result<bool>;

    /// Waits until every host takes writes, and returns the one that leads.
    async fn settle(&self) -> Result<usize> {
        let check = async || {
            for host in 0..HOSTS {
                timeout(Duration::from_secs(2), self.write(host, "ready".into())).await??;
            }
            for host in 0..HOSTS {
                if self.leads(host).await? {
                    return Ok(host);
                }
            }
            bail!("nobody leads")
        };
        eventually("every host to take writes", async || Ok(check().await)).await
    }

    async fn start_all(&self) -> Result<usize> {
        (0..HOSTS).try_for_each(|host| self.start(host))?;
        self.settle().await
    }

    fn kill_all(&self) {
        (0..HOSTS).for_each(|host| self.kill(host));
    }
}

/// Returns as soon as a write succeeds. One that went to a lost leader may hang for seconds, so new
/// ones do not wait for it.
pub async fn await_write(store: &impl Store, through: usize) -> Result<()> {
    let (mut writes, mut ticks) = (FuturesUnordered::new(), interval(WRITE_EVERY));
    let acknowledged = async {
        loop {
            tokio::select! {
                _ = ticks.tick() => writes.push(store.write(through, "after".into())),
                Some(written) = writes.next() => if written.is_ok() { return },
            }
        }
    };
    timeout(patience(), acknowledged).await.context("no write was acknowledged")
}

impl Store for Swarm {
    fn start(&self, host: usize) -> Result<()> {
        self.spawn(&self.nodes[host])
    }

    fn kill(&self, host: usize) {
        self.nodes[host].kill();
    }

    async fn write(&self, through: usize, value: String) -> Result<()> {
        let node = &self.nodes[through];
        Ok(node.label(&node.name, value, None).await?)
    }

    async fn leads(&self, host: usize) -> Result<bool> {
        let node = &self.nodes[host];
        Ok(node.info().await?.swarm.is_some_and(|swarm| swarm.leader == node.name))
    }
}
