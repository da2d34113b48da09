//! `bench load`: a large image into one node, beside `docker load`, and into three, beside a tenth of it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::json;

use super::figures::{Figures, IGNITE};
use super::images::{forget, seconds};
use super::order;
use super::store::HOSTS;
use crate::comparison::Target;
use crate::docker::{DOCKER, DOCKERD, Docker, UNSHARE};
use crate::lan::IP;
use crate::process::{eventually, require};
use crate::report::Report;
use crate::site::Site;
use crate::swarm::{Engine, Swarm};
use crate::units;

const IMAGE: &str = "localhost/large";
const FILE_BYTES: usize = 256 << 10;
const FILES_IN_FOLDER: usize = 100;
/// The archive is made in memory.
const MAX_MIB: u64 = 4096;

#[derive(clap::Args)]
pub struct Options {
    /// Samples of each figure
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=100))]
    rounds: u8,
    /// Of the image, which is random bytes
    #[arg(long, default_value = "1G", value_name = "SIZE", value_parser = units::guest_memory)]
    size: u64,
    /// Leave Docker out
    #[arg(long)]
    no_docker: bool,
    /// The nodes' engine; no VM runs
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(if self.no_docker { &[IP] } else { &[IP, DOCKER, DOCKERD, UNSHARE] })?;
        ensure!(self.size <= MAX_MIB, "the --size may be at most {MAX_MIB}M");
        let (scratch, bytes) = (site.scratch()?, (self.size << 20) as usize);
        let archives =
            [pack(scratch.file("whole"), bytes)?, pack(scratch.file("tenth"), bytes / 10)?];
        let mut figures = Figures::default();

        let swarm = Swarm::up(site, self.engine, HOSTS).await?;
        swarm.explain(self.three_nodes(&swarm, &archives, &mut figures).await)?;
        drop(swarm);

        let swarm = Swarm::up(site, self.engine, 1).await?;
        swarm.explain(self.one_node(&swarm, &archives[0], &mut figures).await)?;
        let mut build = swarm.describe_build().await?;
        if !self.no_docker {
            build["docker"] = DOCKERD.version("--version").await?.into();
        }
        let parameters = json!({ "rounds": self.rounds, "size_mib": self.size });
        Ok(figures.report("bench load", build, parameters))
    }

    async fn three_nodes(
        &self,
        swarm: &Swarm,
        archives: &[PathBuf; 2],
        figures: &mut Figures,
    ) -> Result<()> {
        const MEASURE: &str = "three_nodes_seconds";
        for at in (0..self.rounds.into()).flat_map(|round| order(round, 2)) {
            figures.record(MEASURE, [IGNITE, "tenth"][at], load(swarm, &archives[at]).await?);
        }
        figures.compare(MEASURE, "tenth", Target::AtMost(12.0));
        Ok(())
    }

    async fn one_node(&self, swarm: &Swarm, archive: &Path, figures: &mut Figures) -> Result<()> {
        const MEASURE: &str = "one_node_seconds";
        let host = &swarm.nodes[0];
        let docker = if self.no_docker { None } else { Some(Docker::apart(&swarm.nodes).await?) };
        for side in (0..self.rounds.into()).flat_map(|round| order(round, 2)) {
            if side == 0 {
                figures.record(MEASURE, IGNITE, load(swarm, archive).await?);
            } else if let Some(docker) = &docker {
                rustix::fs::sync();
                let took = seconds(docker.command(host, "load -i")?.arg(archive)).await?;
                figures.record(MEASURE, "docker", took);
                docker.ask(host, &format!("rmi {IMAGE}")).await?;
            }
        }
        figures.compare(MEASURE, "docker", Target::AtMost(1.0));
        Ok(())
    }
}

/// The seconds that the command takes. Afterwards every node must get the image, and forgets it.
async fn load(swarm: &Swarm, archive: &Path) -> Result<f64> {
    rustix::fs::sync();
    let took = seconds(swarm.ignite("load -i").arg(archive)).await?;
    let is_everywhere = async || {
        let holders = swarm.nodes[0].client.get_image(IMAGE).await?.nodes;
        ensure!(holders.len() == swarm.nodes.len(), "only {holders:?} have it");
        Ok(())
    };
    eventually("every node to get the image", async || Ok(is_everywhere().await)).await?;
    forget(swarm).await.map(|()| took)
}

fn pack(archive: PathBuf, bytes: usize) -> Result<PathBuf> {
    let mut content = vec![0; bytes];
    fastrand::Rng::with_seed(0).fill(&mut content);
    let name = |number| format!("{}/{number}", number / FILES_IN_FOLDER);
    let names = Vec::from_iter((0..bytes.div_ceil(FILE_BYTES)).map(name));
    let files = Vec::from_iter(names.iter().map(String::as_str).zip(content.chunks(FILE_BYTES)));
    fs::write(&archive, ignite_image::pack(IMAGE, &files, &["/0/0"])?)?;
    Ok(archive)
}
