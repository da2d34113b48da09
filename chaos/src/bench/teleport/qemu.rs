//! QEMU's side: the same guest, migrated over TCP between the same namespaces.

use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, anyhow};
use serde_json::json;
use tokio::time::timeout;

use super::guest::Guest;
use super::{Contender, Mover, Sample, tls};
use crate::bench::microvm::{self, Instance, SERIAL};
use crate::lan::Lan;
use crate::process::last_lines;
use crate::swarm::{Node, Swarm};

const PORT: u16 = 4444;
const TUNED_DOWNTIME_MS: u64 = 5;
const TUNED_BYTES_PER_SECOND: u64 = 1 << 40;

async fn start(swarm: &Swarm, guest: &Guest, node: &Node, extra: &str) -> Result<Instance> {
    let command = microvm::command(swarm, node, guest.memory_mib, guest.is_emulated)?;
    let mut command = guest.for_qemu(command).words(&tls::objects()).words(extra);
    if guest.ping_interval.is_some() {
        // The guest is bridged, and QEMU tells the switch where it has gone.
        command = command.stdin(swarm.lan.add_tap().await?).words(&microvm::nic("fd=0", 0));
    }
    let mut instance = Instance::start(swarm, node, command).await?;
    instance.announce_migrations().await?;
    Ok(instance)
}

pub struct Qemu<'a> {
    swarm: &'a Swarm,
    guest: &'a Guest,
    who: Contender,
    limit: Duration,
    running: Instance,
}

impl<'a> Qemu<'a> {
    pub async fn boot(
        swarm: &'a Swarm,
        guest: &'a Guest,
        node: &Node,
        who: Contender,
        limit: Duration,
    ) -> Result<Self> {
        fs::write(swarm.file(SERIAL), "")?;
        let running = start(swarm, guest, node, "").await?;
        Ok(Self { swarm, guest, who, limit, running })
    }
}

impl Mover for Qemu<'_> {
    async fn move_guest(&mut self, from: &Node, to: &Node) -> Result<Option<Sample>> {
        let mut target = start(self.swarm, self.guest, to, "-incoming defer").await?;
        if self.who == Contender::QemuTls {
            let client = json!({ "tls-creds": "client", "tls-hostname": tls::HOSTNAME });
            self.running.monitor.call("migrate-set-parameters", client).await?;
            target.monitor.call("migrate-set-parameters", json!({ "tls-creds": "server" })).await?;
        }
        let uri = json!({ "uri": format!("tcp:{}:{PORT}", to.address) });
        target.monitor.call("migrate-incoming", uri.clone()).await?;
        let source = &mut self.running.monitor;
        if self.who != Contender::QemuDefault {
            let tuned = json!({
                "max-bandwidth": TUNED_BYTES_PER_SECOND,
                "downtime-limit": TUNED_DOWNTIME_MS,
            });
            source.call("migrate-set-parameters", tuned).await?;
        }

        let asked = Instant::now();
        // The clock that QEMU's events are stamped with.
        let began = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros() as i64;
        source.call("migrate", uri).await?;
        let events = async {
            let stopped = source.event("STOP").await?;
            source.event("completed").await?;
            anyhow::Ok((stopped, target.monitor.event("RESUME").await?))
        };
        let Ok(events) = timeout(self.limit, events).await else { return Ok(None) };
        let (stopped, resumed) =
            events.map_err(|error| anyhow!("{error}{}", last_lines(&target.process.printed())))?;
        let ram = source.call("query-migrate", json!({})).await?["ram"].take();
        self.running = target;
        Ok(Some(Sample {
            from: from.name.clone(),
            to: to.name.clone(),
            total_ms: (resumed - began) as f64 / 1e3,
            blackout_ms: (resumed - stopped) as f64 / 1e3,
            gap_ms: None,
            began: Some(asked),
            rounds: ram["dirty-sync-count"].as_u64().unwrap_or(0),
            bytes: ram["transferred"].as_u64().unwrap_or(0),
            daemons: None,
        }))
    }

    fn address(&self) -> Result<Ipv4Addr> {
        Ok(Lan::SPARE_ADDRESS)
    }

    async fn output(&mut self) -> Result<String> {
        self.running.output(self.swarm)
    }
}
