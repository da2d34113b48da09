//! What the benchmarks of builds and loads share.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::process::{Job, eventually};
use crate::swarm::Swarm;

pub const LIMIT: Duration = Duration::from_secs(3600);

pub async fn seconds(job: Job) -> Result<f64> {
    let began = Instant::now();
    job.spawn()?.wait(LIMIT).await?;
    Ok(began.elapsed().as_secs_f64())
}

/// Removes the images and the build cache, and waits until every node has removed the files.
pub async fn forget(swarm: &Swarm) -> Result<()> {
    swarm.ignite("system prune -a -f").output().await?;
    for node in &swarm.nodes {
        let blobs = node.file("data/swarm/images/blobs/sha256");
        let is_empty = async || match fs::read_dir(&blobs)?.count() {
            0 => Ok(Ok(())),
            left => Ok(Err(anyhow!("{left} are left"))),
        };
        eventually(&format!("{} to remove its blobs", node.name), is_empty).await?;
    }
    Ok(())
}
