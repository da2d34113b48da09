//! One death of the database's node: the fault, the takeover, the healing, and the checks.

use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::Signal;
use serde::Serialize;
use tokio::time::timeout;

use super::database::{Database, Replica};
use super::link::Link;
use super::postgres::ServerError;
use super::writes::{Watch, Write, find_intruder};
use crate::host::patience;
use crate::process::eventually;
use crate::swarm::{Node, Swarm};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Fault {
    /// SIGKILL of the daemon
    Kill,
    /// SIGSTOP of the daemon
    Freeze,
    /// It cannot hear the other nodes, and still has its storage
    Cut,
    /// Its storage link alone stands still, and what it has written lands late
    Storage,
}

#[derive(Serialize)]
pub struct Death {
    pub fault: Fault,
    pub from: String,
    pub to: String,
    /// From the fault until the successor has acknowledged a row.
    pub outage_ms: f64,
    /// The old node wrote to a file of the volume after that.
    pub wrote_late: bool,
}

#[derive(Serialize)]
pub struct Violation {
    pub checker: &'static str,
    pub what: String,
}

pub struct Rounds<'a> {
    pub swarm: &'a Swarm,
    pub links: &'a mut [Link],
    pub database: Database,
    pub watch: Watch,
    pub violations: Vec<Violation>,
}

impl Rounds<'_> {
    /// Strikes once the replica has acknowledged `rows` in all.
    pub async fn run(&mut self, fault: Fault, rows: usize) -> Result<Death> {
        let nodes = &self.swarm.nodes;
        let old = self.await_rows(&nodes[0], 0, rows).await?;
        let (victim, bystander) = (&nodes[old.host], &nodes[(old.host + 1) % nodes.len()]);
        self.watch.take()?;
        self.strike(fault, victim).await?;
        let struck = Instant::now();
        let new = self.await_rows(bystander, old.number + 1, 1).await?;
        let outage_ms = struck.elapsed().as_secs_f64() * 1e3;
        ensure!(new.host != old.host, "the database is still on {}", victim.name);

        // Taken in two parts, or a late write would be merged with one from before the fault.
        let mut writes = self.watch.take()?;
        self.heal(fault, victim).await?;
        let late = self.watch.take()?;
        let wrote_late = late.iter().any(|write| write.pid == self.links[old.host].writer());
        writes.extend(late);
        self.check_files(&writes, &new)?;
        self.check_rows().await?;
        self.database.forget_the_dead();
        let [from, to] = [old, new].map(|replica| nodes[replica.host].name.clone());
        Ok(Death { fault, from, to, outage_ms, wrote_late })
    }

    /// Waits until a replica, numbered `first` or later, has acknowledged so many rows.
    pub async fn await_rows(
        &mut self,
        through: &Node,
        first: usize,
        rows: usize,
    ) -> Result<Replica> {
        let mut check = async || {
            let replica = self.database.find(self.swarm, through).await?;
            ensure!(replica.number >= first, "the old replica still counts as running");
            let count = self.database.ledger().count(replica.number);
            ensure!(count >= rows, "it has acknowledged {count} rows");
            Ok(replica)
        };
        eventually("the database to serve", async || Ok(check().await)).await
    }

    async fn strike(&mut self, fault: Fault, victim: &Node) -> Result<()> {
        match fault {
            Fault::Kill => victim.kill(),
            Fault::Freeze => victim.signal(Signal::STOP),
            Fault::Cut => self.swarm.lan.isolate(Some(victim.index)).await?,
            Fault::Storage => self.links[victim.index].cut(),
        }
        Ok(())
    }

    /// Returns once the victim is back, and all that its old VM wrote has landed.
    async fn heal(&mut self, fault: Fault, victim: &Node) -> Result<()> {
        match fault {
            Fault::Kill => self.swarm.start(victim).await?,
            Fault::Freeze => victim.signal(Signal::CONT),
            Fault::Cut => self.swarm.lan.isolate(None).await?,
            Fault::Storage => self.links[victim.index].mend(),
        }
        await_storage(self.swarm, victim).await?;
        let what = format!("{} to be rid of the VM", victim.name);
        eventually(&what, async || Ok(victim.check_runs_nothing())).await?;
        self.links[victim.index].drain().await
    }

    fn check_files(&mut self, writes: &[Write], owner: &Replica) -> Result<()> {
        let pid = self.links[owner.host].writer();
        ensure!(writes.iter().any(|it| it.pid == pid), "no write reached the shared directory");
        if let Some(write) = find_intruder(writes, pid) {
            let host = self.links.iter().position(|link| link.writer() == write.pid);
            let who = host.map_or("a stranger", |host| &self.swarm.nodes[host].name);
            let owner = &self.swarm.nodes[owner.host].name;
            let error = anyhow!("{who} wrote to {} after {owner} had begun to", write.name);
            self.expect("late_write", Err(error));
        }
        Ok(())
    }

    async fn check_rows(&mut self) -> Result<()> {
        let ledger = self.database.ledger().clone();
        self.expect("two_writers", ledger.check_one_writer());
        let mut read = async || {
            let replica = self.database.find(self.swarm, &self.swarm.nodes[0]).await?;
            timeout(patience(), replica.read()).await.context("it does not answer")?
        };
        let is_damage =
            |error: &anyhow::Error| error.downcast_ref().is_some_and(ServerError::is_damage);
        let outcome = eventually("the database to be read", async || match read().await {
            Err(error) if !is_damage(&error) => Ok(Err(error)),
            outcome => Ok(Ok(outcome)),
        });
        let soundness = outcome.await?.and_then(|[stored, indexed]| {
            self.expect("lost_row", ledger.check_none_lost(&stored));
            ensure!(stored == indexed, "the table and its index differ");
            Ok(())
        });
        self.expect("corruption", soundness);
        Ok(())
    }

    pub fn expect(&mut self, checker: &'static str, outcome: Result<()>) {
        let violation =
            outcome.err().map(|error| Violation { checker, what: format!("{error:#}") });
        self.violations.extend(violation);
    }
}

/// Waits until every node is ready, and reaches the shared directory.
pub async fn await_storage(swarm: &Swarm, through: &Node) -> Result<()> {
    eventually("every node to reach the shared directory", async || {
        let members = swarm.await_ready(through, swarm.nodes.len()).await?;
        let without = members.iter().find(|node| !node.has_shared_dir);
        Ok(without.map_or(Ok(()), |node| Err(anyhow!("{} does not", node.name))))
    })
    .await
}
