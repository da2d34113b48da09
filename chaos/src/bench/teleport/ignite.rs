//! Ignite's side: the guest on a real daemon, moved through `MigrateVm`.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ignite_client::api::MigrateVmRequest;
use serde::Serialize;

use super::guest::Guest;
use super::{Mover, Sample, memory};
use crate::swarm::{Node, Swarm};
use crate::vm::{Moved, Vm};

const NAME: &str = "bench";

/// What is known of a move only on our side.
#[derive(Serialize)]
pub struct Daemons {
    leader: String,
    /// The source's own count, which leaves out the API call.
    reported_total_ms: f64,
    /// The two parts of the blackout.
    transfer_ms: f64,
    handover_ms: f64,
    pub source_extra_mib: f64,
    pub target_extra_mib: f64,
}

pub struct Ignite<'a> {
    swarm: &'a Swarm,
    vm: Vm,
    idle_kib: &'a HashMap<u32, u64>,
    limit: Duration,
}

impl<'a> Ignite<'a> {
    pub async fn boot(
        swarm: &'a Swarm,
        guest: &Guest,
        node: &Node,
        idle_kib: &'a HashMap<u32, u64>,
        limit: Duration,
    ) -> Result<Self> {
        let run = format!("run -d --name {NAME} --node {} -m {}M", node.name, guest.memory_mib);
        guest.for_ignite(swarm.ignite(&run)).output().await?;
        Ok(Self { swarm, vm: Vm::find(&swarm.nodes, NAME).await?, idle_kib, limit })
    }

    pub async fn remove(self) -> Result<()> {
        self.vm.remove().await?;
        for node in &self.swarm.nodes {
            memory::await_no_guest(node).await?;
        }
        Ok(())
    }

    fn extra_mib(&self, node: &Node, guest_kib: u64) -> Result<f64> {
        let extra = memory::peak_kib(node)?.saturating_sub(guest_kib + self.idle_kib[&node.pid()?]);
        Ok(extra as f64 / 1024.0)
    }
}

impl Mover for Ignite<'_> {
    async fn move_guest(&mut self, from: &Node, to: &Node) -> Result<Option<Sample>> {
        memory::await_no_guest(to).await?;
        let guest_at_source = memory::guest_kib(from)?;
        memory::reset_peak(from)?;
        memory::reset_peak(to)?;
        let how =
            MigrateVmRequest { timeout_ms: self.limit.as_millis() as u64, ..Default::default() };
        let began = Some(Instant::now());
        let Moved { elapsed, result } = self.vm.teleport(to, how).await?;
        let daemons = Daemons {
            source_extra_mib: self.extra_mib(from, guest_at_source)?,
            target_extra_mib: self.extra_mib(to, memory::guest_kib(to)?)?,
            reported_total_ms: result.total_ms,
            transfer_ms: result.transfer_ms,
            handover_ms: result.handover_ms,
            leader: self.swarm.leader().await?,
        };
        Ok(Some(Sample {
            from: result.from,
            to: result.to,
            total_ms: elapsed.as_secs_f64() * 1e3,
            blackout_ms: result.blackout_ms,
            gap_ms: None,
            began,
            rounds: result.rounds.into(),
            bytes: result.bytes,
            daemons: Some(daemons),
        }))
    }

    fn address(&self) -> Result<Ipv4Addr> {
        Ok(self.vm.info.ip.parse()?)
    }

    async fn output(&mut self) -> Result<String> {
        self.vm.output().await
    }
}
