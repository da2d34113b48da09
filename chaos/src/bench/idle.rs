//! `bench idle`: the memory, processor time and traffic of nodes that have nothing to do.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::store::HOSTS;
use crate::comparison::{Comparison, Target};
use crate::docker::{DOCKER, DOCKERD, Docker, UNSHARE};
use crate::host::field_kib;
use crate::lan::IP;
use crate::process::require;
use crate::report::{Report, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Node, Swarm};
use crate::units;

/// What `/proc` counts processor time in.
const TICKS_A_SECOND: f64 = 100.0;
pub const MEASURES: [&str; 3] = ["memory_mib", "cpu_percent", "sent_kib_per_second"];

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(3..=100))]
    nodes: u8,
    /// How long to watch
    #[arg(long, default_value = "30s", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// Leave Docker Swarm out
    #[arg(long)]
    no_docker: bool,
    /// The nodes' engine; no VM runs
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

/// Resident KiB, processor ticks so far, and bytes sent so far.
fn read(node: &Node) -> Result<[f64; 3]> {
    let pid = node.pid()?;
    let file = |name: &str| fs::read_to_string(format!("/proc/{pid}/{name}"));
    let column = |line: Option<&str>, at| line?.split_whitespace().nth(at)?.parse::<u64>().ok();
    let (stat, devices) = (file("stat")?, file("net/dev")?);
    let times = stat.rsplit(')').next();
    let ticks = column(times, 11).zip(column(times, 12)).map(|(user, system)| user + system);
    let sent = column(devices.split_once("eth0:").map(|(_, counts)| counts), 8);
    let figures = field_kib(&file("status")?, "VmRSS").zip(ticks).zip(sent);
    let ((kib, ticks), sent) = figures.with_context(|| format!("{} has ended", node.name))?;
    Ok([kib, ticks, sent].map(|count| count as f64))
}

/// Each node's [`MEASURES`] over this time, after a quarter as long to settle.
pub async fn watch(nodes: &[Node], length: Duration) -> Result<Vec<[f64; 3]>> {
    sleep(length / 4).await;
    let before = nodes.iter().map(read).collect::<Result<Vec<_>>>()?;
    sleep(length).await;
    let used = |(node, before): (&Node, [f64; 3])| {
        let after = read(node)?;
        let rate = |at: usize| (after[at] - before[at]) / length.as_secs_f64();
        Ok([after[0] / 1024.0, rate(1) * 100.0 / TICKS_A_SECOND, rate(2) / 1024.0])
    };
    nodes.iter().zip(before).map(used).collect()
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(if self.no_docker { &[IP] } else { &[IP, DOCKER, DOCKERD, UNSHARE] })?;
        let swarm = Swarm::up(site, self.engine, self.nodes.into()).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let length = Duration::from_secs(self.duration);
        let (build, leader) = (swarm.describe_build().await?, swarm.leader().await?);
        let uses = watch(&swarm.nodes, length).await?;
        let figures = |leads: bool| {
            let nodes = swarm.nodes.iter().filter(|node| (node.name == leader) == leads);
            [0, 1, 2].map(|at| median(nodes.clone().map(|node| uses[node.index][at])))
        };
        let mut sides = vec![("leader", figures(true)), ("follower", figures(false))];
        let mut comparisons = Vec::new();
        if !self.no_docker {
            let hosts = &swarm.nodes[..HOSTS];
            let docker = Docker::up(hosts).await?;
            sleep(length).await;
            let kib =
                hosts.iter().map(|host| docker.resident_kib(host)).collect::<Result<Vec<_>>>()?;
            let theirs = Vec::from_iter(kib.into_iter().map(|kib| kib as f64 / 1024.0));
            let ours = Vec::from_iter(uses.iter().map(|used| used[0]));
            sides.push(("dockerd", [median(theirs.clone()), None, None]));
            comparisons.push(Comparison::new(
                MEASURES[0],
                &ours,
                ("dockerd", &theirs),
                Target::AtMost(0.6),
            ));
        }
        let results = sides
            .iter()
            .map(|(name, figures)| (*name, Value::from_iter(MEASURES.into_iter().zip(*figures))));
        let rows = sides
            .iter()
            .map(|(name, figures)| [vec![name.to_string()], figures.map(figure).into()].concat());
        Ok(Report {
            name: "bench idle",
            build,
            parameters: json!({ "nodes": self.nodes, "seconds": self.duration }),
            results: results.collect(),
            text: table(&["NODE", "MEMORY MIB", "% OF A CORE", "SENT KIB/S"], rows),
            comparisons,
        })
    }
}
