//! `bench writes`: synced writes a second, from many clients that each wait for their answer.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use serde_json::json;

use super::etcd::{ETCD, Etcd};
use super::store::{HOSTS, Store};
use crate::comparison::{Comparison, Target};
use crate::lan::IP;
use crate::process::require;
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Swarm};
use crate::units;

#[derive(clap::Args)]
pub struct Options {
    /// How many write at once, spread over the three nodes
    #[arg(long, default_value_t = 64, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    clients: u16,
    /// How many samples each side gives
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// The length of one sample
    #[arg(long, default_value = "5s", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// The nodes' engine; no VM runs
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, ETCD])?;
        let swarm = Swarm::up(site, self.engine, HOSTS).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let (mut build, etcd) = (swarm.describe_build().await?, Etcd::new(&swarm.nodes, None)?);
        build["etcd"] = ETCD.version("--version").await?.into();
        swarm.kill_all();
        let (names, mut samples) = (["ignite", "etcd"], [Vec::new(), Vec::new()]);
        for side in (0..self.rounds.into()).flat_map(|round| super::order(round, 2)) {
            let sample =
                if side == 0 { self.sample(swarm).await? } else { self.sample(&etcd).await? };
            note(&format!("{}: {:.0} writes a second", names[side], sample.0));
            samples[side].push(sample);
        }
        let rates = samples.each_ref().map(|side| Vec::from_iter(side.iter().map(|it| it.0)));
        let rate = |side: usize| median(rates[side].clone());
        let latency = |side: usize| median(samples[side].iter().filter_map(|sample| sample.1));
        let results = (0..2).map(|side| {
            (names[side], json!({ "writes_per_second": rate(side), "latency_ms": latency(side), "samples": rates[side] }))
        });
        let rows =
            (0..2).map(|side| vec![names[side].into(), figure(rate(side)), figure(latency(side))]);
        Ok(Report {
            name: "bench writes",
            build,
            parameters: json!({ "clients": self.clients, "rounds": self.rounds, "seconds": self.duration }),
            results: results.collect(),
            text: table(&["SIDE", "WRITES/S", "LATENCY MS"], rows),
            comparisons: vec![Comparison::new(
                "writes_per_second",
                &rates[0],
                ("etcd", &rates[1]),
                Target::AtLeast(1.2),
            )],
        })
    }

    /// The rate, and the median latency. Only the side that is measured runs.
    async fn sample(&self, store: &impl Store) -> Result<(f64, Option<f64>)> {
        store.start_all().await?;
        let (start, length) = (Instant::now(), Duration::from_secs(self.duration));
        let client = async |number: usize| {
            let mut latencies = Vec::new();
            while start.elapsed() < length {
                let asked = Instant::now();
                store.write(number % HOSTS, format!("{number:08}-{:08}", latencies.len())).await?;
                latencies.push(asked.elapsed().as_secs_f64() * 1e3);
            }
            anyhow::Ok(latencies)
        };
        let latencies = try_join_all((0..self.clients.into()).map(client)).await?.concat();
        let rate = latencies.len() as f64 / start.elapsed().as_secs_f64();
        store.kill_all();
        Ok((rate, median(latencies)))
    }
}
