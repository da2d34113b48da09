//! `soak churn`: things come and go, and no node grows.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use ignite_client::api::{
    CreateNetworkRequest, CreateServiceRequest, CreateSnapshotRequest, CreateVmRequest,
    DeleteServiceRequest, DeleteVmRequest, PortMapping, VmSpec, VmState,
};
use serde_json::{Value, json};
use walkdir::WalkDir;

use crate::host::field_kib;
use crate::image::{BUSYBOX, BUSYBOX_IMAGE};
use crate::lan::{IP, NFT};
use crate::process::{eventually, require};
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::swarm::{Engine, Node, Swarm};
use crate::vm::Vm;

const NODES: usize = 3;
/// Memory rises until the Raft log has been compacted once or twice.
const WARM_UP_CYCLES: u32 = 1000;
const WRITERS: usize = 64;
const SNAPSHOT_EVERY: u32 = 10;

/// Each figure, and how much it may grow. Pools of threads, the allocator and Raft's files, which
/// are compacted now and then, all swing by so much.
const FIGURES: [(&str, u64); 6] = [
    ("memory_kib", 20 << 10),
    ("descriptors", 8),
    ("threads", 8),
    ("devices", 0),
    ("disk_kib", 16),
    ("raft_disk_kib", 48 << 10),
];

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 1000, value_name = "N")]
    cycles: u32,
    /// Writes that first fill what a node keeps of recent requests and events
    #[arg(long, default_value_t = 66_000, value_name = "N")]
    warm_up_writes: u32,
    /// Run the probe, which is quick on any KVM but has no network or disk, in place of Linux
    #[arg(long)]
    probe: bool,
    /// What runs the guests
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, BUSYBOX])?;
        let swarm = Swarm::up(site, self.engine, NODES).await?;
        swarm.explain(self.soak(&swarm).await)
    }

    async fn soak(&self, swarm: &Swarm) -> Result<Report> {
        let any = &swarm.nodes[0];
        let spec = if self.probe { probe(swarm).await? } else { linux(swarm).await? };
        let write = |number: u32| any.label(&any.name, number.to_string(), None);
        let writes = stream::iter(0..self.warm_up_writes).map(write).buffer_unordered(WRITERS);
        writes.try_collect::<()>().await?;

        let (mut samples, start) = (Vec::new(), Instant::now());
        for cycles in [WARM_UP_CYCLES.min(self.cycles), self.cycles] {
            for number in 0..cycles {
                cycle(swarm, &spec, number).await.with_context(|| format!("cycle {number}"))?;
            }
            note(&format!("{cycles} cycles are done, after {} s", start.elapsed().as_secs()));
            samples.push(settle(swarm, samples.first()).await?);
        }
        let figure = |at: usize| {
            let of = |sample: &Vec<[u64; 6]>| Vec::from_iter(sample.iter().map(|node| node[at]));
            (FIGURES[at].0, [of(&samples[0]), of(&samples[1])])
        };
        let figures = || (0..FIGURES.len()).map(figure);
        let rows = figures().map(|(name, [before, after])| {
            vec![name.to_owned(), format!("{before:?}"), format!("{after:?}")]
        });
        let results = figures()
            .map(|(name, [before, after])| (name, json!({ "before": before, "after": after })));
        Ok(Report {
            name: "soak churn",
            build: swarm.describe_build().await?,
            parameters: json!({ "cycles": self.cycles, "probe": self.probe, "warm_up_writes": self.warm_up_writes }),
            results: results.collect::<Value>(),
            text: table(&["ON EACH NODE", "BEFORE", "AFTER"], rows),
            comparisons: Vec::new(),
        })
    }
}

async fn probe(swarm: &Swarm) -> Result<VmSpec> {
    // It stays, stopped, so that its kernel does.
    fs::write(swarm.file("probe"), ignite_guest::PROBE)?;
    let run = swarm.ignite("run --name keeper -m 32M --no-agent --kernel");
    run.arg(swarm.file("probe")).arg("probe.passes=1").output().await?;
    let kernel = Vm::find(&swarm.nodes, "keeper").await?.info.spec.unwrap_or_default().kernel;
    let command = vec!["probe.cold_mib=0".into()];
    Ok(VmSpec { kernel, no_agent: true, command, memory_mb: 32, ..Default::default() })
}

async fn linux(swarm: &Swarm) -> Result<VmSpec> {
    swarm.load_busybox().await?;
    Ok(VmSpec {
        image: BUSYBOX_IMAGE.into(),
        command: ["/bin/sh", "-c", "exec sleep 1000"].map(String::from).into(),
        memory_mb: 64,
        disk_mb: 32,
        stop_timeout_seconds: Some(0),
        ..Default::default()
    })
}

/// A network, a VM on it with a published port, and a service that goes while it starts. Some VMs
/// get a snapshot.
async fn cycle(swarm: &Swarm, spec: &VmSpec, number: u32) -> Result<()> {
    let [through, home] = [0, 1].map(|step| &swarm.nodes[(number as usize + step) % NODES]);
    let name = format!("churn{number}");
    let network = CreateNetworkRequest { name: name.clone(), ..Default::default() };
    through.client.create_network(network).await?;
    let (mut spec, mut ports) = (spec.clone(), Vec::new());
    if !spec.no_agent {
        spec.networks.push(name.clone());
        ports.push(PortMapping { target: 80, ..Default::default() });
    }
    let vm = CreateVmRequest {
        name: format!("{name}-vm"),
        node: home.name.clone(),
        spec: Some(VmSpec { ports, ..spec.clone() }),
        ..Default::default()
    };
    let vm = through.client.create_vm(vm).await?;
    ensure!(vm.status() == VmState::Running, "the VM does not run: {}", vm.reason);
    let service =
        CreateServiceRequest { name: name.clone(), spec: Some(spec), ..Default::default() };
    through.client.create_service(service).await?;
    if number.is_multiple_of(SNAPSHOT_EVERY) {
        let snapshot = CreateSnapshotRequest { vm: vm.id.clone(), label: String::new() };
        through.client.create_snapshot(snapshot).await?;
    }
    through.client.delete_vm(DeleteVmRequest { vm: vm.id, force: true, no_wait: false }).await?;
    let service = DeleteServiceRequest { service: name.clone(), no_wait: false };
    through.client.delete_service(service).await?;
    through.client.delete_network(&name).await?;
    Ok(())
}

/// Measures every node, once the last cycle's things have gone and none is larger than `before`.
async fn settle(swarm: &Swarm, before: Option<&Vec<[u64; 6]>>) -> Result<Vec<[u64; 6]>> {
    let check = |node: &Node| {
        let now = measure(node)?;
        node.check_runs_nothing()?;
        let then = before.map_or(now, |nodes| nodes[node.index]);
        for (at, (name, swing)) in FIGURES.into_iter().enumerate() {
            let (name, then, now) = (format!("{}'s {name}", node.name), then[at], now[at]);
            ensure!(now <= then + swing, "{name} has grown from {then} to {now}");
        }
        Ok(now)
    };
    eventually("the nodes to settle", async || Ok(swarm.nodes.iter().map(check).collect())).await
}

/// In the order of [`FIGURES`].
fn measure(node: &Node) -> Result<[u64; 6]> {
    let process = format!("/proc/{}", node.pid()?);
    let count =
        |folder: &str| anyhow::Ok(fs::read_dir(format!("{process}/{folder}"))?.count() as u64);
    let status = fs::read_to_string(format!("{process}/status"))?;
    let devices = fs::read_to_string(format!("{process}/net/dev"))?.matches(':').count() as u64;
    let (mut raft_kib, mut other_kib, raft) = (0, 0, node.file("data/swarm/raft"));
    for entry in WalkDir::new(node.file("data")).into_iter().flatten() {
        let total = if entry.path().starts_with(&raft) { &mut raft_kib } else { &mut other_kib };
        *total += entry.metadata().map_or(0, |file| file.blocks() / 2);
    }
    let memory = field_kib(&status, "RssAnon").context("the daemon has ended")?;
    Ok([memory, count("fd")?, count("task")?, devices, other_kib, raft_kib])
}
