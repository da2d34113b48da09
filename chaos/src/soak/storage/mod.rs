//! `soak storage`: PostgreSQL on a shared volume outlives its node, again and again.
//!
//! No row that it has acknowledged may be lost, and it may never have two writers.

mod database;
mod ledger;
mod link;
mod postgres;
mod round;
mod writes;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use ignite_client::api::{CreateVolumeRequest, SwarmSettings};
use serde_json::json;

use self::database::Database;
use self::link::{Link, SFTP_SERVER, SSHFS};
use self::round::{Death, Fault, Rounds, await_storage};
use self::writes::Watch;
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::{eventually, require};
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Node, Swarm};
use crate::{disk, units};

const NODES: usize = 3;
const VOLUME: &str = "data";
const BACKING: &str = "storage";
const MIN_DOWN_AFTER_MS: u64 = 2000;

#[derive(clap::Args)]
pub struct Options {
    /// A PostgreSQL image archive, as `scripts/images postgres` makes
    #[arg(long, value_name = "IMAGE_ARCHIVE")]
    image: PathBuf,
    /// How often the database loses its node
    #[arg(long, default_value_t = 100, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    deaths: u16,
    /// The kinds of fault, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',', value_name = "LIST")]
    faults: Vec<Fault>,
    /// Decides the order of the faults, and after which row each strikes [default: at random]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Of the volume, which each takeover copies
    #[arg(long, default_value = "32M", value_name = "SIZE", value_parser = units::guest_memory)]
    size: u64,
    /// The swarm's down-after, and its lease [default: three election timeouts, and at least 2s]
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    down_after: Option<u64>,
    /// What runs the guest
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(mut self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, BUSYBOX, SSHFS, SFTP_SERVER])?;
        ensure!(self.image.is_file(), "there is no image archive {}", self.image.display());
        if self.faults.is_empty() {
            self.faults = Fault::value_variants().into();
        }
        let swarm = Swarm::new(site, self.engine, NODES).await?;
        disk::keep_mounts_private()?;
        fs::create_dir(swarm.file(BACKING))?;
        let mut links = Vec::new();
        for node in &swarm.nodes {
            links.push(Link::mount(node, &swarm.file(BACKING)).await?);
        }
        swarm.explain(self.soak(&swarm, &mut links).await)
    }

    async fn soak(&self, swarm: &Swarm, links: &mut [Link]) -> Result<Report> {
        let (any, seed) = (&swarm.nodes[0], self.seed.unwrap_or_else(|| fastrand::u32(..).into()));
        note(&format!("Seed {seed}"));
        swarm.form(NODES).await?;
        let mut build = swarm.describe_build().await?;
        let down_after_ms = self.shorten_timings(any).await?;
        build["timings"] = "changed".into();
        let mut rounds = self.deploy(swarm, links).await?;

        let (start, mut deaths) = (Instant::now(), Vec::new());
        for (number, (fault, rows)) in (1..).zip(self.plan(seed)) {
            let case = format!("Death {number} of {}, by {fault:?}", self.deaths);
            let outcome = rounds.run(fault, rows).await.map(|death| {
                note(&format!("{case}: to {} in {:.0} ms", death.to, death.outage_ms));
                deaths.push(death);
            });
            rounds.expect("recovery", swarm.explain(outcome.context(case)));
            if !rounds.violations.is_empty() {
                break;
            }
        }
        let (rows, seconds) =
            (rounds.database.ledger().acknowledged.len(), start.elapsed().as_secs());
        let found = rounds.violations.iter().map(|it| format!("\n{}: {}", it.checker, it.what));
        let verdict = match found.collect::<String>() {
            found if found.is_empty() => "No violations.".to_owned(),
            found => format!("VIOLATIONS{found}"),
        };
        Ok(Report {
            name: "soak storage",
            build,
            parameters: json!({
                "deaths": self.deaths,
                "faults": self.faults,
                "seed": seed,
                "size_mib": self.size,
                "down_after_ms": down_after_ms,
            }),
            text: format!(
                "{}\n\n{} deaths in {seconds} s, under {rows} acknowledged rows.\n{verdict}",
                self.summarize(&deaths),
                deaths.len()
            ),
            results: json!({
                "deaths": deaths.len(),
                "seconds": seconds,
                "rows": rows,
                "vms": rounds.database.replicas.len(),
                "samples": deaths,
                "violations": rounds.violations,
            }),
            comparisons: Vec::new(),
        })
    }

    async fn shorten_timings(&self, through: &Node) -> Result<u64> {
        let now = through.client.update_swarm(SwarmSettings::default()).await?;
        let shortest = (3 * now.election_timeout_ms()).max(MIN_DOWN_AFTER_MS);
        let ms = self.down_after.map_or(shortest, |seconds| seconds * 1000);
        let short =
            SwarmSettings { down_after_ms: Some(ms), lease_ms: Some(ms), ..Default::default() };
        through.client.update_swarm(short).await?;
        Ok(ms)
    }

    async fn deploy<'a>(&self, swarm: &'a Swarm, links: &'a mut [Link]) -> Result<Rounds<'a>> {
        let any = &swarm.nodes[0];
        await_storage(swarm, any).await?;
        let image = swarm.load(&self.image).await?;
        let (name, options) = (VOLUME.into(), [("shared".into(), "true".into())].into());
        let request =
            CreateVolumeRequest { name, size_mb: self.size, options, ..Default::default() };
        let volume = any.client.create_volume(request).await?;
        let database = Database::create(any, image, VOLUME).await?;
        let find = async || Ok(swarms_folder(&swarm.file(BACKING)));
        let watch = Watch::new(&eventually("the swarm's folder", find).await?, &volume.id)?;
        let mut rounds = Rounds { swarm, links, database, watch, violations: Vec::new() };
        rounds.await_rows(any, 0, 1).await?;
        Ok(rounds)
    }

    /// Each death's fault, and the rows before it. Every kind strikes once before any does again.
    fn plan(&self, seed: u64) -> Vec<(Fault, usize)> {
        let (mut rng, mut plan) = (Rng::with_seed(seed), Vec::new());
        while plan.len() < self.deaths.into() {
            let mut faults = self.faults.clone();
            rng.shuffle(&mut faults);
            plan.extend(faults.into_iter().map(|fault| (fault, rng.usize(5..50))));
        }
        plan.truncate(self.deaths.into());
        plan
    }

    fn summarize(&self, deaths: &[Death]) -> String {
        let rows = self.faults.iter().map(|fault| {
            let own = || deaths.iter().filter(|death| death.fault == *fault);
            vec![
                format!("{fault:?}").to_lowercase(),
                own().count().to_string(),
                figure(median(own().map(|death| death.outage_ms))),
                own().filter(|death| death.wrote_late).count().to_string(),
            ]
        });
        table(&["FAULT", "DEATHS", "OUTAGE, MS", "WROTE LATE"], rows)
    }
}

fn swarms_folder(backing: &Path) -> Result<PathBuf> {
    let mut entries = fs::read_dir(backing)?.flatten();
    let found = entries
        .find(|it| it.file_name().to_string_lossy().starts_with("ignite-") && it.path().is_dir());
    Ok(found.context("the shared directory has none")?.path())
}
