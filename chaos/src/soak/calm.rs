//! `soak calm`: with every core saturated and teleports running, nobody is taken for dead.

use std::collections::BTreeSet;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ignite_client::api::MigrateVmRequest;
use serde_json::json;

use crate::host::{self, patience};
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::{eventually, require};
use crate::report::{Report, note};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Guests, Swarm};
use crate::units;
use crate::vm::Vm;
use crate::witness::PLAIN_TAG;

const NODES: usize = 3;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value = "10m", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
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
        swarm.load_busybox().await?;
        // A node that is marked down, however briefly, has its replicas replaced.
        any.client.create_service(Guests::Linux.service("still", NODES as u32, PLAIN_TAG)).await?;
        any.client.create_service(Guests::Linux.service("moving", 1, PLAIN_TAG)).await?;
        let observe = async || {
            let ids: BTreeSet<_> = any.running().await?.into_iter().map(|vm| vm.id).collect();
            ensure!(ids.len() == NODES + 1, "{} VMs run", ids.len());
            Ok((any.info().await?.swarm.context("it has left")?.term, ids))
        };
        let (term, ids) = eventually("the replicas", async || Ok(observe().await)).await?;

        let cores = thread::available_parallelism()?.get();
        let spin = |_| BUSYBOX.job("sh -c")?.arg("while :; do :; done").spawn();
        let _spinners = (0..cores).map(spin).collect::<Result<Vec<_>>>()?;
        let (mut vm, start) = (Vm::find(&swarm.nodes, "moving.1").await?, Instant::now());
        let home = swarm.named(&vm.info.node)?.index;
        let mut loads = Vec::new();
        for to in swarm.nodes.iter().cycle().skip(home + 1) {
            let how = MigrateVmRequest {
                timeout_ms: patience().as_millis() as u64,
                ..Default::default()
            };
            vm.teleport(to, how).await?;
            let now = observe().await?;
            ensure!(now.0 == term, "there was an election after {:?}", start.elapsed());
            ensure!(now.1 == ids, "a replica was replaced after {:?}", start.elapsed());
            loads.push(host::load().unwrap_or_default());
            note(&format!("Move {}: to {}", loads.len(), to.name));
            if start.elapsed() > Duration::from_secs(self.duration) {
                break;
            }
        }
        let (moves, seconds, load) = (loads.len(), start.elapsed().as_secs(), median(loads));
        Ok(Report {
            name: "soak calm",
            build: swarm.describe_build().await?,
            parameters: json!({ "seconds": self.duration, "spinners": cores }),
            results: json!({ "moves": moves, "seconds": seconds, "load": load }),
            text: format!(
                "{moves} moves in {seconds} s at a load of {}: no election, and no node down.",
                figure(load)
            ),
            comparisons: Vec::new(),
        })
    }
}
