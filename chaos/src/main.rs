//! `ignite-chaos`: faults, checkers and benchmarks that drive real `ignite` processes from outside.
//!
//! All traffic stays in the network namespaces of a swarm made for the run. Whatever a run starts
//! is owned by a value that ends it when dropped, so a failure or a signal leaves nothing behind.

mod bench;
mod compat;
mod delay;
mod disk;
mod docker;
mod dockerfiles;
mod host;
mod image;
mod lan;
mod passes;
mod preload;
mod process;
mod report;
mod run;
mod site;
mod soak;
mod swarm;
mod units;
mod vm;
mod witness;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};

use crate::report::{Format, note};
use crate::site::Site;

/// Measures and stresses Ignite, on swarms that it makes on this machine
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(flatten)]
    site: Site,
    /// How to print the result
    #[arg(long, global = true, value_enum, default_value_t = Format::Table)]
    format: Format,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Strike a swarm under load with faults from a seed, and check that no promise is broken
    Run(run::Options),
    /// Have real programs do real work, and compare what they give with Docker
    Compat(compat::Options),
    /// Build Dockerfiles, and compare their images with Docker's
    Dockerfiles(dockerfiles::Options),
    /// Measure Ignite beside its peers
    #[command(subcommand)]
    Bench(Bench),
    /// Repeat one operation under load, and check that nothing is harmed
    #[command(subcommand)]
    Soak(Soak),
    /// The node's ingress alone, as a child of `bench net`
    #[command(hide = true)]
    Proxy(bench::net::Proxy),
    /// One sample, as a child of `bench schedule`
    #[command(hide = true)]
    Place(bench::schedule::Place),
}

#[derive(Subcommand)]
enum Bench {
    /// Teleports, beside QEMU's live migration
    Teleport(bench::teleport::Options),
    /// Boots, snapshots, branches and devices, beside QEMU's microvm
    Boot(bench::boot::Options),
    /// The overlay beside wireguard-go, and ingress beside HAProxy
    Net(bench::net::Options),
    /// The loss of the leader, beside etcd and Docker Swarm
    Failover(bench::failover::Options),
    /// Synced writes, beside etcd
    Writes(bench::writes::Options),
    /// The scheduler and the log, with simulated nodes
    Schedule(bench::schedule::Options),
    /// What an idle node uses, beside dockerd
    Idle(bench::idle::Options),
    /// Builds, beside buildah
    Build(bench::build::Options),
    /// A host folder in a VM, beside QEMU with virtiofsd
    Files(bench::files::Options),
}

#[derive(Subcommand)]
enum Soak {
    /// Teleports of a Linux guest under disk and network load
    Teleport(soak::teleport::Options),
    /// Teleports whose source, target or leader is killed, frozen or cut off in each phase
    Handover(soak::handover::Options),
    /// Teleports with every core saturated, which must cause no election and no node to be down
    Calm(soak::calm::Options),
    /// Cycles of create and remove, which must leave each node as large as it was
    Churn(soak::churn::Options),
    /// Deaths of the node of a PostgreSQL on a shared volume, which must lose no row
    Storage(soak::storage::Options),
}

impl Cli {
    async fn run(self) -> Result<()> {
        let machine = host::describe();
        let report = match self.command {
            Command::Bench(Bench::Teleport(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Boot(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Net(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Teleport(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Handover(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Churn(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Calm(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Failover(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Writes(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Schedule(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Idle(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Build(options)) => options.run(&self.site).await?,
            Command::Bench(Bench::Files(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Storage(options)) => options.run(&self.site).await?,
            Command::Dockerfiles(options) => options.run(&self.site).await?,
            Command::Compat(options) => options.run(&self.site).await?,
            Command::Run(options) => options.run(&self.site).await?,
            Command::Place(place) => return place.run().await,
            Command::Proxy(proxy) => return proxy.serve().await,
        };
        let violations = report.results["violations"].as_array().map_or(0, Vec::len);
        writeln!(io::stdout(), "{}", report.render(machine, self.format))?;
        ensure!(violations == 0, "the checkers found {violations} violations");
        Ok(())
    }

    async fn run_until_signalled(self) -> Result<ExitCode> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupt, terminate, hangup] = kinds.map(signal);
        let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
        let kind = tokio::select! {
            result = self.run() => return result.map(|()| ExitCode::SUCCESS),
            _ = interrupt.recv() => kinds[0],
            _ = terminate.recv() => kinds[1],
            _ = hangup.recv() => kinds[2],
        };
        Ok(ExitCode::from(128 + kind.as_raw_value() as u8))
    }
}

// One thread, because a child's parent-death signal follows the thread that started it.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    Cli::parse().run_until_signalled().await.unwrap_or_else(|error| {
        note(&format!("ignite-chaos: {error:#}"));
        ExitCode::FAILURE
    })
}
