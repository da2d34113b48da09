//! QEMU's side: the same guest, migrated over plain TCP between the same namespaces.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Result, anyhow};
use serde_json::json;
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::guest::Guest;
use super::qmp::Monitor;
use super::{Mover, Sample};
use crate::process::{Process, Tool, last_lines};
use crate::swarm::{Node, Swarm};

pub const QEMU: Tool = Tool::new("qemu-system-x86_64", "qemu-system-x86");

/// Each process that runs the guest appends to it.
const SERIAL: &str = "serial";
const PORT: u16 = 4444;
const TUNED_DOWNTIME_MS: u64 = 5;
const TUNED_BYTES_PER_SECOND: u64 = 1 << 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Tuning {
    Default,
    Tuned,
}

struct Instance {
    monitor: Monitor,
    process: Process,
}

impl Instance {
    async fn start(swarm: &Swarm, guest: &Guest, node: &Node, extra: &str) -> Result<Self> {
        // Before 9.0, an emulating QEMU loses dirty pages if memory is a multiple of 256 KiB.
        let (processor, odd_kib) =
            if guest.is_emulated { ("tcg", 8) } else { ("kvm -cpu host", 0) };
        let socket = format!("{}.qmp", node.name);
        let words = format!(
            "-nodefaults -no-user-config -no-reboot -display none -accel {processor} -m {}K \
             -M microvm,acpi=off,ioapic2=off,pic=on,pit=on,rtc=on,auto-kernel-cmdline=off \
             -chardev file,id=serial,path={SERIAL},append=on -serial chardev:serial \
             -qmp unix:{socket},server=on,wait=off {extra}",
            guest.memory_mib * 1024 + odd_kib
        );
        let job = guest.for_qemu(QEMU.job(&words)?).dir(&swarm.file("")).inside(&node.netns);
        let mut process = job.spawn()?;
        let connect =
            async |_: &_| Monitor::open(UnixStream::connect(swarm.file(&socket)).await?).await;
        let mut monitor = process.until(connect).await?;
        let capabilities = json!({ "capabilities": [{ "capability": "events", "state": true }] });
        monitor.call("migrate-set-capabilities", capabilities).await?;
        Ok(Self { monitor, process })
    }
}

pub struct Qemu<'a> {
    swarm: &'a Swarm,
    guest: &'a Guest,
    tuning: Tuning,
    limit: Duration,
    running: Instance,
}

impl<'a> Qemu<'a> {
    pub async fn boot(
        swarm: &'a Swarm,
        guest: &'a Guest,
        node: &Node,
        tuning: Tuning,
        limit: Duration,
    ) -> Result<Self> {
        fs::write(swarm.file(SERIAL), "")?;
        let running = Instance::start(swarm, guest, node, "").await?;
        Ok(Self { swarm, guest, tuning, limit, running })
    }
}

impl Mover for Qemu<'_> {
    async fn move_guest(&mut self, from: &Node, to: &Node) -> Result<Option<Sample>> {
        let mut target = Instance::start(self.swarm, self.guest, to, "-incoming defer").await?;
        let uri = json!({ "uri": format!("tcp:{}:{PORT}", to.address) });
        target.monitor.call("migrate-incoming", uri.clone()).await?;
        let source = &mut self.running.monitor;
        if self.tuning == Tuning::Tuned {
            let tuned = json!({
                "max-bandwidth": TUNED_BYTES_PER_SECOND,
                "downtime-limit": TUNED_DOWNTIME_MS,
            });
            source.call("migrate-set-parameters", tuned).await?;
        }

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
            rounds: ram["dirty-sync-count"].as_u64().unwrap_or(0),
            bytes: ram["transferred"].as_u64().unwrap_or(0),
            daemons: None,
        }))
    }

    async fn output(&mut self) -> Result<String> {
        let text = String::from_utf8_lossy(&fs::read(self.swarm.file(SERIAL))?).into_owned();
        let alive = self.running.process.check_alive();
        alive.map_err(|error| anyhow!("{error}{}", last_lines(&text)))?;
        Ok(text)
    }
}
