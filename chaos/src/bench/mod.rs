//! Benchmarks. Each measures its peers in the same run, in turns with Ignite, and reports medians.

mod api;
mod boot;
mod build;
mod disk;
mod etcd;
mod failover;
mod figures;
mod files;
mod headlines;
mod idle;
mod images;
mod load;
mod memory;
mod microvm;
mod monitor;
pub mod net;
mod nodes;
mod saved;
pub mod schedule;
mod shell;
mod store;
mod teleport;
mod writes;

use std::path::PathBuf;

use anyhow::Result;

use self::saved::Saved;
use crate::report::Report;
use crate::site::Site;

#[derive(clap::Args)]
pub struct Options {
    /// Fail if a ratio has slipped since this run, which `--format json` saved
    #[arg(long, global = true, value_name = "FILE.json", help_heading = "Global options")]
    compare: Option<PathBuf>,
    #[command(subcommand)]
    bench: Bench,
}

#[derive(clap::Subcommand)]
enum Bench {
    /// Teleports, beside QEMU's live migration
    Teleport(teleport::Options),
    /// Boots, snapshots, branches and devices, beside QEMU's microvm
    Boot(boot::Options),
    /// The overlay beside wireguard-go, and ingress beside HAProxy
    Net(net::Options),
    /// The loss of the leader, beside etcd and Docker Swarm
    Failover(failover::Options),
    /// Synced writes, beside etcd
    Writes(writes::Options),
    /// The scheduler and the log, with simulated nodes
    Schedule(schedule::Options),
    /// What an idle node uses, beside dockerd
    Idle(idle::Options),
    /// Builds, beside buildah
    Build(build::Options),
    /// A host folder in a VM, beside QEMU with virtiofsd
    Files(files::Options),
    /// A guest's random reads and writes, beside QEMU's microvm
    Disk(disk::Options),
    /// Loads of an image, beside Docker and beside a tenth of the size
    Load(load::Options),
    /// A large swarm of real nodes: joining, idling and elections
    Nodes(nodes::Options),
    /// The API's latency with many services
    Api(api::Options),
    /// Draw the headline ratios of saved runs
    Plot(headlines::Options),
}

impl Options {
    pub fn saved(&self) -> Result<Option<Saved>> {
        self.compare.as_deref().map(Saved::read).transpose()
    }

    /// `None` where nothing is measured.
    pub async fn run(self, site: &Site) -> Result<Option<Report>> {
        Ok(Some(match self.bench {
            Bench::Teleport(options) => options.run(site).await?,
            Bench::Boot(options) => options.run(site).await?,
            Bench::Net(options) => options.run(site).await?,
            Bench::Failover(options) => options.run(site).await?,
            Bench::Writes(options) => options.run(site).await?,
            Bench::Schedule(options) => options.run(site).await?,
            Bench::Idle(options) => options.run(site).await?,
            Bench::Build(options) => options.run(site).await?,
            Bench::Files(options) => options.run(site).await?,
            Bench::Disk(options) => options.run(site).await?,
            Bench::Load(options) => options.run(site).await?,
            Bench::Nodes(options) => options.run(site).await?,
            Bench::Api(options) => options.run(site).await?,
            Bench::Plot(options) => return options.run().map(|()| None),
        }))
    }
}

/// The order of `count` contenders in one round. It rotates, so that none always runs first.
fn order(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |place| (round + place) % count)
}
