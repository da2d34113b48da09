//! What the benchmarks ask of a replicated store on three hosts, be it Ignite or etcd.

use std::time::Duration;

use anyhow::{Result, bail};
use tokio::time::timeout;

use crate::process::eventually;
use crate::swarm::Swarm;

pub const HOSTS: usize = 3;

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
