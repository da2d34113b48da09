//! `bench net`: the overlay beside wireguard-go, and ingress beside HAProxy.

mod ingress;
mod nginx;
mod overlay;
mod proxy;

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use self::ingress::{HAPROXY, Mode, Proxies, WRK};
use self::nginx::NGINX;
use self::overlay::{IPERF, Tunnels, WG, WIREGUARD_GO};
pub use self::proxy::Proxy;
use crate::comparison::{Comparison, Target};
use crate::lan::{IP, NFT};
use crate::process::require;
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Swarm};
use crate::units;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// TCP from node to node
    Overlay,
    /// Ingress in a process of its own, before nginx on the host
    Native,
    /// A node's published port, before nginx in a VM
    Vm,
}

#[derive(clap::Args)]
pub struct Options {
    /// How many samples to take of each side
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// The length of one sample
    #[arg(long, default_value = "3s", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// How many HTTP connections are open at once
    #[arg(long, default_value_t = 64, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=512))]
    connections: u16,
    /// What to measure
    #[arg(long, value_enum, value_delimiter = ',', default_value = "overlay,native,vm")]
    parts: Vec<Part>,
    /// What runs the backend's VM
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

/// One sample: how many units a second, and how many requests failed.
struct Rate {
    per_second: f64,
    errors: u64,
}

/// One thing measured through Ignite, through its peer, and with neither.
struct Measurement {
    name: String,
    unit: &'static str,
    peer: &'static str,
    at_least: f64,
    rates: [Vec<Rate>; 3],
}

impl Measurement {
    fn new(name: String, unit: &'static str, peer: &'static str, at_least: f64) -> Self {
        Self { name, unit, peer, at_least, rates: Default::default() }
    }

    fn sides(&self) -> [&'static str; 3] {
        ["ignite", self.peer, "direct"]
    }

    /// `measure` is given an index into [`Measurement::sides`].
    async fn take(
        mut self,
        rounds: u8,
        measure: impl AsyncFn(usize) -> Result<Rate>,
    ) -> Result<Self> {
        for side in (0..rounds.into()).flat_map(|round| super::order(round, 3)) {
            let what = format!("{}, {}", self.name, self.sides()[side]);
            let rate = measure(side).await.with_context(|| what.clone())?;
            note(&format!("{what}: {} {}", figure(Some(rate.per_second)), self.unit));
            self.rates[side].push(rate);
        }
        Ok(self)
    }

    fn samples(&self, side: usize) -> Vec<f64> {
        self.rates[side].iter().map(|rate| rate.per_second).collect()
    }

    fn median(&self, side: usize) -> Option<f64> {
        median(self.samples(side))
    }

    fn errors(&self, side: usize) -> u64 {
        self.rates[side].iter().map(|rate| rate.errors).sum()
    }

    fn json(&self) -> Value {
        let mut object = json!({ "unit": self.unit });
        for (side, name) in self.sides().into_iter().enumerate() {
            object[name] = json!({ "median": self.median(side), "errors": self.errors(side), "samples": self.samples(side) });
        }
        object
    }

    fn row(&self) -> Vec<String> {
        let cell = |side| match (figure(self.median(side)), self.errors(side)) {
            (median, 0) => median,
            (median, errors) => format!("{median} ({errors} errors)"),
        };
        vec![self.name.clone(), self.unit.into(), cell(0), cell(1), cell(2)]
    }

    fn comparison(&self) -> Comparison {
        let theirs = (self.peer, &self.samples(1)[..]);
        Comparison::new(&self.name, &self.samples(0), theirs, Target::AtLeast(self.at_least))
    }
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        let mut tools = vec![IP, NFT];
        if self.parts.contains(&Part::Overlay) {
            tools.extend([IPERF, WIREGUARD_GO, WG]);
        }
        if self.parts.iter().any(|part| *part != Part::Overlay) {
            tools.extend([WRK, HAPROXY, NGINX]);
        }
        require(&tools)?;
        let swarm = Swarm::up(site, self.engine, 3).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let duration = Duration::from_secs(self.duration);
        let mut build = swarm.describe_build().await?;
        let mut parameters = json!({
            "rounds": self.rounds,
            "seconds": self.duration,
            "connections": self.connections,
        });
        let mut measurements = Vec::new();
        if self.parts.contains(&Part::Overlay) {
            let tunnels = Tunnels::start(swarm).await?;
            let measurement = Measurement::new("overlay".into(), "Mbit/s", "wireguard_go", 1.0);
            let measure = async |side| tunnels.measure(side, duration).await;
            measurements.push(measurement.take(self.rounds, measure).await?);
            parameters["overlay_mtu"] = tunnels.mtu.into();
            build["wireguard_go"] = WIREGUARD_GO.version("--version").await?.into();
        }
        for (part, name) in [(Part::Native, "native"), (Part::Vm, "vm")] {
            let proxies = match part {
                _ if !self.parts.contains(&part) => continue,
                Part::Vm => Proxies::before_vm(swarm).await?,
                _ => Proxies::before_native(swarm).await?,
            };
            for (mode, suffix) in [(Mode::KeepAlive, "keep_alive"), (Mode::Close, "close")] {
                let name = format!("ingress_{name}_{suffix}");
                let measurement = Measurement::new(name, "requests/s", "haproxy", 0.9);
                let measure =
                    async |side| proxies.measure(side, mode, self.connections, duration).await;
                measurements.push(measurement.take(self.rounds, measure).await?);
            }
            build["haproxy"] = HAPROXY.version("-v").await?.into();
        }

        let headings = ["MEASURE", "UNIT", "IGNITE", "PEER", "DIRECT"];
        Ok(Report {
            name: "bench net",
            build,
            parameters,
            results: measurements
                .iter()
                .map(|measurement| (&measurement.name, measurement.json()))
                .collect(),
            text: table(&headings, measurements.iter().map(Measurement::row)),
            comparisons: measurements.iter().map(Measurement::comparison).collect(),
        })
    }
}
