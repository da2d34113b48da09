//! `bench nodes`: a large swarm of real daemons joining, idling and electing, beside a tenth of it.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use ignite_client::api::NodeStatus;
use serde_json::json;
use tokio::time::sleep;

use super::figures::{Figures, IGNITE, millis_since, timed};
use super::idle;
use super::store::{self, HOSTS};
use crate::comparison::Target;
use crate::lan::IP;
use crate::process::{eventually, require};
use crate::report::{Report, note};
use crate::site::Site;
use crate::swarm::{Engine, Node, Swarm};
use crate::units;

const TENTH: &str = "tenth";
const JOINS_AT_ONCE: usize = 10;
/// For the last change to reach every node, since all share this machine's cores.
const REST: Duration = Duration::from_secs(2);
const NEIGHBOURS: &str = "/proc/sys/net/ipv4/neigh/default/gc_thresh3";

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 100, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(4..=200))]
    nodes: u8,
    /// How many joins and elections are timed, at each size
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// How long to watch the idle nodes, at each size
    #[arg(long, default_value = "30s", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// The nodes' engine; no VM runs
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP])?;
        // Every namespace's ARP entries count against one limit, which is the host's to raise.
        let limit = fs::read_to_string(NEIGHBOURS).ok().and_then(|text| text.trim().parse().ok());
        let needed = usize::from(self.nodes).pow(2);
        ensure!(
            limit.is_none_or(|limit: usize| limit >= needed),
            "so many nodes on one machine need: sysctl net.ipv4.neigh.default.gc_thresh3={}",
            2 * needed
        );
        let swarm = Swarm::new(site, self.engine, self.nodes.into()).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let (whole, mut figures) = (swarm.nodes.len(), Figures::default());
        let tenth = (whole / 10).max(HOSTS);
        swarm.form(1).await?;
        for (side, added) in [(TENTH, 1..tenth), (IGNITE, tenth..whole)] {
            let members = &swarm.nodes[..added.end];
            self.grow(swarm, &swarm.nodes[added], side, &mut figures).await?;
            swarm.await_ready(&members[0], members.len()).await?;
            self.watch_idle(swarm, members, side, &mut figures).await?;
            for _ in 0..self.rounds {
                elect(swarm, members, side, &mut figures).await?;
            }
        }
        // Every member takes part in a join, and here they share one machine.
        figures.compare("join_ms", TENTH, Target::AtMost(12.0));
        for measure in ["cut_to_write_ms", "follower_memory_mib"] {
            figures.compare(measure, TENTH, Target::AtMost(2.0));
        }
        let parameters = json!({ "nodes": whole, "tenth": tenth, "rounds": self.rounds, "seconds": self.duration });
        Ok(figures.report("bench nodes", swarm.describe_build().await?, parameters))
    }

    /// Most join in batches. The last few join alone, each after a rest, and are timed.
    async fn grow(
        &self,
        swarm: &Swarm,
        added: &[Node],
        side: &'static str,
        figures: &mut Figures,
    ) -> Result<()> {
        let (most, last) = added.split_at(added.len().saturating_sub(self.rounds.into()));
        let start = Instant::now();
        for batch in most.chunks(JOINS_AT_ONCE) {
            try_join_all(batch.iter().map(|node| swarm.start(node))).await?;
            let (ms, _) = timed(try_join_all(batch.iter().map(|node| join(swarm, node)))).await?;
            note(&format!("{} more nodes have joined in {ms:.0} ms", batch.len()));
        }
        if !most.is_empty() {
            let rate = most.len() as f64 / start.elapsed().as_secs_f64();
            figures.record("joined_per_second", side, rate);
        }
        for node in last {
            swarm.start(node).await?;
            sleep(REST).await;
            figures.record("join_ms", side, timed(join(swarm, node)).await?.0);
        }
        Ok(())
    }

    async fn watch_idle(
        &self,
        swarm: &Swarm,
        members: &[Node],
        side: &'static str,
        figures: &mut Figures,
    ) -> Result<()> {
        let (leader, before) = (swarm.leader().await?, term(&members[0]).await?);
        let uses = idle::watch(members, Duration::from_secs(self.duration)).await?;
        for (node, used) in members.iter().zip(uses) {
            let role = if node.name == leader { "leader" } else { "follower" };
            for (name, value) in idle::MEASURES.into_iter().zip(used) {
                figures.extend(&format!("{role}_{name}"), side, [value]);
            }
        }
        figures.record("idle_elections", side, (term(&members[0]).await? - before) as f64);
        Ok(())
    }
}

async fn term(node: &Node) -> Result<u64> {
    Ok(node.info().await?.swarm.context("the node has left")?.term)
}

/// Returns once the swarm counts it as ready.
async fn join(swarm: &Swarm, node: &Node) -> Result<()> {
    let first = &swarm.nodes[0];
    swarm.join(node, first).await?;
    let check = async || {
        let status = first.client.get_node(&node.name).await?.status();
        ensure!(status == NodeStatus::Ready, "it is {status:?}");
        Ok(())
    };
    eventually(&format!("{} to be ready", node.name), async || Ok(check().await)).await
}

/// Cuts the leader off, until a write through the newest member succeeds and all have a new leader.
async fn elect(
    swarm: &Swarm,
    members: &[Node],
    side: &'static str,
    figures: &mut Figures,
) -> Result<()> {
    // Strikes anywhere between two heartbeats.
    sleep(REST + Duration::from_millis(fastrand::u64(..500))).await;
    let leader = swarm.named(&swarm.leader().await?)?;
    let others = Vec::from_iter(members.iter().rev().filter(|node| node.index != leader.index));
    swarm.lan.plug(leader.index, false).await?;
    let start = Instant::now();
    store::await_write(swarm, others[0].index).await?;
    figures.record("cut_to_write_ms", side, millis_since(start));
    for node in &others {
        let check = async || {
            let known = node.info().await?.swarm.unwrap_or_default().leader;
            ensure!(!known.is_empty() && known != leader.name, "its leader is {known:?}");
            Ok(())
        };
        eventually(&format!("{} to follow", node.name), async || Ok(check().await)).await?;
    }
    figures.record("cut_to_all_following_ms", side, millis_since(start));
    swarm.lan.plug(leader.index, true).await?;
    store::await_write(swarm, leader.index).await?;
    swarm.await_ready(others[0], members.len()).await.map(drop)
}
