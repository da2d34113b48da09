//! `bench failover`: how long the loss of the leader is felt, with default settings on every side,
//! and again with our election timeout for etcd.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ignite_client::api::DeleteServiceRequest;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::etcd::{ETCD, Etcd};
use super::figures::{Figures, IGNITE, millis_since};
use super::store::{HOSTS, Store, await_write};
use crate::comparison::Target;
use crate::docker::{DOCKER, DOCKERD, Docker, UNSHARE};
use crate::host::patience;
use crate::image::BUSYBOX;
use crate::lan::IP;
use crate::process::{eventually, require};
use crate::report::Report;
use crate::site::Site;
use crate::swarm::{Engine, Guests, Swarm};
use crate::witness::PLAIN_TAG;

/// Each measure, its peer, and its target.
const MEASURES: [(&str, &str, f64); 5] = [
    ("killed_to_write_ms", "etcd", 0.4),
    ("cut_to_write_ms", "etcd", 0.6),
    (REPLICAS, "swarm", 0.15),
    ("killed_to_write_equal_ms", "etcd", 1.0),
    ("cut_to_write_equal_ms", "etcd", 1.0),
];
const REPLICAS: &str = "killed_to_replicas_ms";
const REPLICA_ROUNDS: u16 = 5;

#[derive(clap::Args)]
pub struct Options {
    /// How often each side loses its leader in each way; for replicas, five times or a third as often
    #[arg(long, default_value_t = 9, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// Leave Docker Swarm out
    #[arg(long)]
    no_docker: bool,
    /// What runs the replicas
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, ETCD, BUSYBOX])?;
        require(if self.no_docker { &[] } else { &[DOCKER, DOCKERD, UNSHARE] })?;
        let swarm = Swarm::up(site, self.engine, HOSTS).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let mut build = swarm.describe_build().await?;
        build["etcd"] = ETCD.version("--version").await?.into();
        swarm.load_busybox().await?;
        let settings = swarm.nodes[0].info().await?.swarm.and_then(|swarm| swarm.settings);
        let timeout_ms = settings.and_then(|settings| settings.election_timeout_ms);
        let timeout_ms = timeout_ms.context("the swarm does not tell its election timeout")?;

        let mut figures = Figures::default();
        for (suffix, etcd_timeout_ms) in [("ms", None), ("equal_ms", Some(timeout_ms))] {
            let etcd = Etcd::new(&swarm.nodes, etcd_timeout_ms)?;
            etcd.start_all().await?;
            for round in 0..self.rounds.into() {
                for (how, is_cut) in [("killed", false), ("cut", true)] {
                    for side in super::order(round, 2) {
                        let (side, ms) = match side {
                            0 => (IGNITE, to_next_write(swarm, swarm, is_cut).await?),
                            _ => ("etcd", to_next_write(swarm, &etcd, is_cut).await?),
                        };
                        figures.record(&format!("{how}_to_write_{suffix}"), side, ms);
                    }
                }
            }
            etcd.kill_all();
        }
        figures.extend(REPLICAS, "swarm", []);
        for _ in 0..self.rounds.div_ceil(3).max(self.rounds.min(REPLICA_ROUNDS)) {
            figures.record(REPLICAS, IGNITE, to_replicas(swarm).await?);
            if !self.no_docker {
                build["docker"] = DOCKERD.version("--version").await?.into();
                figures.record(REPLICAS, "swarm", to_docker_replicas(swarm).await?);
            }
        }
        for (measure, peer, bound) in MEASURES {
            figures.compare(measure, peer, Target::AtMost(bound));
        }
        let parameters = json!({ "rounds": self.rounds, "election_timeout_ms": timeout_ms });
        Ok(figures.report("bench failover", build, parameters))
    }
}

async fn to_next_write(swarm: &Swarm, store: &impl Store, is_cut: bool) -> Result<f64> {
    store.settle().await?;
    // Lets a node that has just returned be heard, and strikes anywhere between two heartbeats.
    sleep(Duration::from_millis(fastrand::u64(1000..1500))).await;
    let leader = store.settle().await?;
    sleep(Duration::from_millis(fastrand::u64(..200))).await;
    if is_cut {
        swarm.lan.plug(leader, false).await?;
    }
    let start = Instant::now();
    if !is_cut {
        store.kill(leader);
    }
    await_write(store, (leader + 1) % HOSTS).await?;
    let ms = millis_since(start);
    if is_cut {
        swarm.lan.plug(leader, true).await?
    } else {
        store.start(leader)?
    }
    store.settle().await.map(|_| ms)
}

async fn to_replicas(swarm: &Swarm) -> Result<f64> {
    swarm.await_ready(&swarm.nodes[0], HOSTS).await?;
    let leader = &swarm.nodes[swarm.settle().await?];
    let survivor = &swarm.nodes[(leader.index + 1) % HOSTS];
    let await_replicas = async |dead: &str| {
        let check = async || {
            let count = survivor.running().await?.iter().filter(|vm| vm.node != dead).count();
            ensure!(count == HOSTS, "{count} run");
            Ok(())
        };
        let polls = async {
            while check().await.is_err() {
                sleep(Duration::from_millis(50)).await;
            }
        };
        timeout(patience(), polls).await.context("the replicas never all ran")
    };
    survivor.client.create_service(Guests::Linux.service("web", HOSTS as u32, PLAIN_TAG)).await?;
    await_replicas("").await?;
    let start = Instant::now();
    leader.kill();
    await_replicas(&leader.name).await?;
    let ms = millis_since(start);
    swarm.start(leader).await?;
    let remove = DeleteServiceRequest { service: "web".into(), no_wait: false };
    survivor.client.delete_service(remove).await?;
    eventually("the VMs to end", async || Ok(survivor.check_empty())).await.map(|()| ms)
}

async fn to_docker_replicas(swarm: &Swarm) -> Result<f64> {
    let docker = Docker::up(&swarm.nodes).await?;
    let leader = docker.deploy(&swarm.file("busybox.tar")).await?;
    let start = Instant::now();
    docker.kill(leader);
    docker.await_replicas().await.map(|()| millis_since(start))
}
