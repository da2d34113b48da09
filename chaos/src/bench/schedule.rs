//! `bench schedule`: one large service, placed by the real planner through a real, synced log.
//!
//! The nodes are only records, and the log has one voter. Each sample is a process of its own, so
//! that its peak memory is its own too.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use futures_util::future::BoxFuture;
use ignite_node_cluster::{Published, SwarmMachine};
use ignite_proto::store::{
    AddImages, AddNode, Cluster, Image, InitCluster, Node, NodeProcess, Outcome, Plan, Request,
    Service, VmSpec, request::Command,
};
use ignite_raft::{BoxError, Config, Dialer, Raft, Timing};
use ignite_swarm::State;
use ignite_swarm::address::{DEFAULT_NETWORK_ID, Pool};
use ignite_swarm::plan::plan_schedule;
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::watch;
use tonic::transport::Channel;

use crate::comparison::{Comparison, Target};
use crate::host::field_kib;
use crate::process::Job;
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};

const REPLICAS_A_NODE: u32 = 20;
const NOW: i64 = 1;

#[derive(clap::Args)]
pub struct Options {
    /// There is a node for every twenty
    #[arg(long, default_value_t = 100_000, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(200..=100_000))]
    replicas: u32,
    /// How many samples to take of this size, and of a tenth of it
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
}

#[derive(Deserialize, Serialize)]
struct Sample {
    seconds: f64,
    memory_mib: f64,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        let (sizes, mut samples) = ([self.replicas, self.replicas / 10], [Vec::new(), Vec::new()]);
        for size in (0..self.rounds.into()).flat_map(|round| super::order(round, 2)) {
            let scratch = site.scratch()?;
            let job = Job::new(&env::current_exe()?, &format!("place {}", sizes[size]));
            let sample: Sample =
                serde_json::from_str(&job.arg(scratch.file("raft")).output().await?)?;
            note(&format!("{} replicas in {:.2} s", sizes[size], sample.seconds));
            samples[size].push(sample);
        }
        let seconds = |size: usize| median(samples[size].iter().map(|sample| sample.seconds));
        let memory = |size: usize| median(samples[size].iter().map(|sample| sample.memory_mib));
        let rate = |size: usize| seconds(size).map(|seconds| f64::from(sizes[size]) / seconds);
        let side = |size: usize| json!({ "replicas": sizes[size], "seconds": seconds(size), "per_second": rate(size), "memory_mib": memory(size), "samples": samples[size] });
        let row = |size: usize| {
            [
                vec![sizes[size].to_string()],
                [seconds(size), rate(size), memory(size)].map(figure).into(),
            ]
            .concat()
        };
        let rates = Vec::from_iter(samples[0].iter().map(|it| f64::from(sizes[0]) / it.seconds));
        let growth = |name, measure: fn(&Sample) -> f64| {
            let [whole, tenth] =
                samples.each_ref().map(|all| Vec::from_iter(all.iter().map(measure)));
            Comparison::new(name, &whole, ("a tenth", &tenth), Target::AtMost(12.0))
        };
        Ok(Report {
            name: "bench schedule",
            build: json!({ "chaos_profile": if cfg!(debug_assertions) { "debug" } else { "release" } }),
            parameters: json!({ "replicas": self.replicas, "nodes": self.replicas / REPLICAS_A_NODE }),
            results: json!({ "whole": side(0), "tenth": side(1) }),
            text: table(&["REPLICAS", "SECONDS", "A SECOND", "MEMORY MIB"], [row(0), row(1)]),
            comparisons: vec![
                Comparison::new(
                    "per_second",
                    &rates,
                    ("20,000", &[20_000.0]),
                    Target::AtLeast(1.0),
                ),
                growth("seconds", |sample| sample.seconds),
                growth("memory_mib", |sample| sample.memory_mib),
            ],
        })
    }
}

#[derive(clap::Args)]
pub struct Place {
    replicas: u32,
    dir: PathBuf,
}

struct NoPeers;

impl Dialer for NoPeers {
    fn dial(&self, _: u64) -> BoxFuture<'static, Result<Channel, BoxError>> {
        Box::pin(async { Err("simulated nodes cannot be dialled".into()) })
    }
}

async fn commit(raft: &Raft, command: Command) -> Result<()> {
    let request = Request { version: 1, time: NOW, command: Some(command), ..Default::default() };
    let outcome = Outcome::decode(raft.propose(request.encode_to_vec().into()).await?.response)?;
    ensure!(outcome.rejection.is_none(), "a command was refused: {outcome:?}");
    Ok(())
}

fn node(id: u32) -> Option<Node> {
    let process =
        NodeProcess { address: format!("host{id}"), memory_mib: 64 << 10, ..Default::default() };
    Some(Node {
        id: id.into(),
        name: format!("node{id}"),
        process: Some(process),
        ..Default::default()
    })
}

impl Place {
    pub async fn run(self) -> Result<()> {
        let (machine, Published { states, .. }) = SwarmMachine::new();
        let config = Config {
            node_id: 1,
            cluster_id: "bench".into(),
            dir: self.dir.clone(),
            timing: Timing::default(),
            snapshot_every: 10_000,
            commit_span: |_| Default::default(),
        };
        let raft = Raft::open(config, Box::new(machine), Arc::new(NoPeers)).await?;
        let sample = self.place(&raft, &states).await;
        raft.shutdown().await;
        Ok(writeln!(io::stdout(), "{}", json!(sample?))?)
    }

    async fn place(&self, raft: &Raft, states: &watch::Receiver<Arc<State>>) -> Result<Sample> {
        raft.initialize().await?;
        let cluster = Some(Cluster {
            address_pool: Some(Pool::parse("")?.to_record()),
            ..Default::default()
        });
        commit(raft, Command::InitCluster(InitCluster { cluster, node: node(1) })).await?;
        for id in 2..=self.replicas / REPLICAS_A_NODE {
            commit(raft, Command::AddNode(AddNode { node: node(id), ..Default::default() }))
                .await?;
        }
        let image_id = format!("sha256:{:064}", 0);
        let image = Image {
            id: image_id.clone(),
            oci: Some(Default::default()),
            holders: vec![1],
            ..Default::default()
        };
        commit(raft, Command::AddImages(AddImages { images: vec![image], tags: Vec::new() }))
            .await?;
        let spec = VmSpec {
            image: "nginx".into(),
            image_id,
            argv: ["nginx", "-g", "daemon off;"].map(String::from).into(),
            env: vec!["PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".into()],
            memory_mib: 256,
            networks: vec![DEFAULT_NETWORK_ID],
            ..VmSpec::default()
        };
        let new_id = || format!("{:032x}", fastrand::u128(..));
        let service = Service {
            id: new_id(),
            name: "web".into(),
            replicas: self.replicas,
            spec: Some(spec),
            ..Default::default()
        };

        let start = Instant::now();
        commit(raft, Command::CreateService(service)).await?;
        loop {
            let steps = plan_schedule(&states.borrow(), NOW, new_id).steps;
            if steps.is_empty() {
                break;
            }
            commit(raft, Command::Plan(Plan { steps })).await?;
        }
        let seconds = start.elapsed().as_secs_f64();
        let placed = states.borrow().vms().filter(|view| view.node().is_some()).count();
        ensure!(placed == self.replicas as usize, "only {placed} replicas were placed");
        let peak_kib = field_kib(&fs::read_to_string("/proc/self/status")?, "VmHWM");
        Ok(Sample {
            seconds,
            memory_mib: peak_kib.context("the peak memory is unknown")? as f64 / 1024.0,
        })
    }
}
