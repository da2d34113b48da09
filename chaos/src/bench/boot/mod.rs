//! `bench boot`: how fast VMs start, are stored and come back, and what they cost, beside QEMU's
//! microvm on the same KVM.

mod linux;
mod probe;
mod saved;

use anyhow::Result;
use serde_json::json;

use super::figures::{Figures, IGNITE, timed};
use super::microvm::{MKE2FS, QEMU, measure_tsc_khz};
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::require;
use crate::report::{Report, note};
use crate::site::Site;
use crate::swarm::{Engine, Node, Swarm};
use crate::{host, units};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// From `run` to a Linux workload's first output
    Start,
    /// A Linux guest's disk and network
    Devices,
    /// Traffic between two Linux guests of one node
    Neighbours,
    /// Branches and resumes of a small and a large probe
    Restore,
    /// Snapshots of probes of two sizes that dirty two amounts
    Snapshot,
    /// A whole save and restore of the small probe
    Hibernate,
    /// The node's memory with many probes
    Density,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to measure [default: all that this machine's KVM can run]
    #[arg(long, value_enum, value_delimiter = ',')]
    parts: Vec<Part>,
    /// Samples of each figure
    #[arg(long, default_value_t = 5, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// The small probe's memory
    #[arg(long, default_value = "128M", value_name = "SIZE", value_parser = units::guest_memory)]
    small: u64,
    /// The large probe's memory
    #[arg(long, default_value = "2G", value_name = "SIZE", value_parser = units::guest_memory)]
    large: u64,
    /// How many probes the node holds for `density`
    #[arg(long, default_value_t = 100, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    probes: u16,
    /// What each sample of `devices` and `neighbours` moves
    #[arg(long, default_value = "64M", value_name = "SIZE", value_parser = units::guest_memory)]
    transfer: u64,
    /// With qemu, both sides are emulated
    #[arg(long, value_enum, default_value_t = Engine::Kvm)]
    engine: Engine,
}

/// One run: where it is, and its samples so far.
struct Bench<'a> {
    options: &'a Options,
    swarm: &'a Swarm,
    node: &'a Node,
    is_emulated: bool,
    tsc_khz: u64,
    figures: Figures,
}

const PEER: &str = "qemu";

impl Bench<'_> {
    /// The sides, in the order of each round.
    fn turns(&self) -> Vec<&'static str> {
        let rounds = 0..usize::from(self.options.rounds);
        rounds.flat_map(|round| super::order(round, 2)).map(|side| [IGNITE, PEER][side]).collect()
    }
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, QEMU, BUSYBOX, MKE2FS])?;
        // The second host has no daemon, and so no firewall to slow QEMU's packets.
        let swarm = Swarm::new(site, self.engine, 2).await?;
        swarm.explain(swarm.form(1).await)?;
        swarm.explain(self.measure(&swarm).await)
    }

    fn parts(&self, is_emulated: bool) -> Vec<Part> {
        if !self.parts.is_empty() {
            return self.parts.clone();
        }
        // First, while the node has held no other VM.
        let mut parts = vec![Part::Density, Part::Restore, Part::Snapshot, Part::Hibernate];
        if is_emulated || host::kvm() != "software" {
            parts.extend([Part::Start, Part::Devices, Part::Neighbours]);
        } else {
            note(
                "This KVM cannot run Linux; run `--parts start,devices,neighbours` under scripts/lab",
            );
        }
        parts
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let mut build = swarm.describe_build().await?;
        build["qemu"] = QEMU.version("--version").await?.into();
        let mut bench = Bench {
            options: self,
            swarm,
            node: &swarm.nodes[0],
            is_emulated: build["engine"] == "qemu",
            tsc_khz: measure_tsc_khz().await,
            figures: Figures::default(),
        };
        for part in self.parts(bench.is_emulated) {
            match part {
                Part::Start => linux::start(&mut bench).await?,
                Part::Devices => linux::devices(&mut bench).await?,
                Part::Neighbours => linux::neighbours(&mut bench).await?,
                Part::Restore => saved::restore(&mut bench).await?,
                Part::Snapshot => saved::snapshot(&mut bench).await?,
                Part::Hibernate => saved::hibernate(&mut bench).await?,
                Part::Density => probe::density(&mut bench).await?,
            }
        }
        let parameters = json!({
            "rounds": self.rounds,
            "small_mib": self.small,
            "large_mib": self.large,
            "probes": self.probes,
            "transfer_mib": self.transfer,
        });
        Ok(bench.figures.report("bench boot", build, parameters))
    }
}
