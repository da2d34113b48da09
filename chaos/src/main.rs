//! `ignite-chaos`: faults, checkers and benchmarks that drive real `ignite` processes from outside.
//!
//! All traffic stays in the network namespaces of a swarm made for the run. Whatever a run starts
//! is owned by a value that ends it when dropped, so a failure or a signal leaves nothing behind.

mod bench;
mod comparison;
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
mod stats;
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
    Bench(bench::Options),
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
        let (mut saved, mut is_bench) = (None, false);
        let report = match self.command {
            Command::Bench(options) => {
                (saved, is_bench) = (options.saved()?, true);
                let Some(report) = options.run(&self.site).await? else { return Ok(()) };
                report
            }
            Command::Soak(Soak::Teleport(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Handover(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Churn(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Calm(options)) => options.run(&self.site).await?,
            Command::Soak(Soak::Storage(options)) => options.run(&self.site).await?,
            Command::Dockerfiles(options) => options.run(&self.site).await?,
            Command::Compat(options) => options.run(&self.site).await?,
            Command::Run(options) => options.run(&self.site).await?,
            Command::Place(place) => return place.run().await,
            Command::Proxy(proxy) => return proxy.serve().await,
        };
        let violations = report.results["violations"].as_array().map_or(0, Vec::len);
        writeln!(io::stdout(), "{}", report.render(&machine, self.format))?;
        if is_bench && self.format == Format::Json {
            note(&report.render(&machine, Format::Table));
        }
        ensure!(violations == 0, "the checkers found {violations} violations");
        saved.map_or(Ok(()), |saved| saved.judge(&machine, &report))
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
