//! The probe on either side, and what a node spends on each of many.

use std::fs::{self, File};

use anyhow::Result;
use ignite_client::api::StartVmRequest;
use serde_json::json;

use super::{Bench, IGNITE};
use crate::bench::memory;
use crate::bench::microvm::{self, Instance, SERIAL};
use crate::comparison::Target;
use crate::passes;
use crate::process::Job;
use crate::vm::Vm;

/// The probe maps no more.
const MAX_FILLED_MIB: u64 = 3008;
const PASSES_A_SECOND: u64 = 10;
const PAGES_A_MIB: u64 = 256;
const SAVED: &str = "saved";

/// Three quarters of its memory hold data, and it keeps rewriting `hot_mib` of that.
#[derive(Clone, Copy)]
pub struct Probe {
    pub memory_mib: u64,
    pub hot_mib: u64,
}

impl Probe {
    fn cmdline(self, bench: &Bench<'_>) -> String {
        let hot = self.hot_mib;
        let cold = (self.memory_mib * 3 / 4).min(MAX_FILLED_MIB) - hot;
        let cycles = bench.tsc_khz * 1000 / (PASSES_A_SECOND * hot * PAGES_A_MIB);
        format!("probe.hot_mib={hot} probe.cold_mib={cold} probe.cycles={cycles} probe.vector=0")
    }

    /// Returns once it has filled its memory.
    pub async fn run(self, bench: &Bench<'_>, name: &str) -> Result<Vm> {
        let kernel = bench.swarm.file("probe");
        fs::write(&kernel, ignite_guest::PROBE)?;
        let run = format!("run -d --name {name} -m {}M --no-agent --kernel", self.memory_mib);
        bench.swarm.ignite(&run).arg(kernel).arg(self.cmdline(bench)).output().await?;
        let mut vm = Vm::find(&bench.swarm.nodes, name).await?;
        passes::watch(0, async || vm.output().await).await?;
        Ok(vm)
    }

    fn command(self, bench: &Bench<'_>) -> Result<Job> {
        fs::write(bench.swarm.file("probe"), ignite_guest::PROBE)?;
        fs::write(bench.swarm.file(SERIAL), "")?;
        let qemu = microvm::command(bench.swarm, bench.node, self.memory_mib, bench.is_emulated)?;
        Ok(qemu.words("-kernel probe -append").arg(self.cmdline(bench)))
    }

    /// As [`Probe::run`], and ready for [`save`].
    pub async fn run_peer(self, bench: &Bench<'_>) -> Result<Instance> {
        let mut qemu = Instance::start(bench.swarm, bench.node, self.command(bench)?).await?;
        qemu.announce_migrations().await?;
        qemu.monitor.call("migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 40 })).await?;
        passes::watch(0, async || qemu.output(bench.swarm)).await?;
        Ok(qemu)
    }

    /// Launches QEMU on what [`save`] wrote, and returns once it has all been read.
    pub async fn restore_peer(self, bench: &Bench<'_>) -> Result<Instance> {
        let saved = File::open(bench.swarm.file(SAVED))?;
        let command = self.command(bench)?.words("-incoming defer").stdin(saved);
        let mut qemu = Instance::start(bench.swarm, bench.node, command).await?;
        qemu.announce_migrations().await?;
        qemu.monitor.call("migrate-incoming", json!({ "uri": "fd:0" })).await?;
        qemu.monitor.event("completed").await?;
        qemu.monitor.call("cont", json!({})).await?;
        Ok(qemu)
    }
}

/// Stops QEMU's guest and writes it to a file, which is synced as ours is.
pub async fn save(bench: &Bench<'_>, qemu: &mut Instance) -> Result<()> {
    qemu.monitor.call("stop", json!({})).await?;
    qemu.monitor.call("migrate", json!({ "uri": format!("exec:cat >{SAVED}") })).await?;
    qemu.monitor.event("completed").await?;
    Ok(File::open(bench.swarm.file(SAVED))?.sync_all()?)
}

/// The probe never halts, so each is paused. It keeps its threads, devices and memory.
pub async fn density(bench: &mut Bench<'_>) -> Result<()> {
    const MEASURE: &str = "memory_for_each_vm_mib";
    let before = memory::own_kib(bench.node)?;
    let mut vms = Vec::new();
    for number in 0..bench.options.probes {
        let vm = Probe { memory_mib: 32, hot_mib: 1 }.run(bench, &format!("idle{number}")).await?;
        bench
            .node
            .client
            .pause_vm(StartVmRequest { vm: vm.info.id.clone(), no_wait: false })
            .await?;
        vms.push(vm);
    }
    let added_kib = memory::own_kib(bench.node)?.saturating_sub(before);
    bench.figures.record(MEASURE, IGNITE, added_kib as f64 / 1024.0 / vms.len() as f64);
    bench.figures.compare_with(MEASURE, ("1 MiB", &[1.0]), Target::AtMost(3.0));
    for vm in vms {
        vm.remove().await?;
    }
    Ok(())
}
