//! The shared directory: a filesystem that every node mounts, with a folder for each swarm.
//!
//! A lease stops a guest, but not the writes that its host has cached or begun, which may land at any
//! later time. So a node that takes a volume over never opens the old file for writing. It copies that
//! to a file of the next generation, which the old node has never had open.
//!
//! Any call on this filesystem may block for ever, so none is made on the runtime's threads.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::pin::pin;

use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::files::{create_private_dir, sync_dir};
use ignite_planted::Bug;
use ignite_proto::store::{SetNodeFiles, Volume, request::Command};
use ignite_swarm::volume::options::is_shared;
use ignite_swarm::{State, format_node_id};
use ignite_vmm::{Extent, scratch, sparse};
use tokio::time::{Instant, sleep, timeout};

use super::{Claim, Volumes};

/// Has a file for each node, which shows the others that they have the same filesystem.
const NODES: &str = "nodes";
/// A node has lost the directory once it has not answered for so many times `down-after`.
const PATIENCE: u32 = 4;
/// As the leader allows for a VM's lease.
const LEASE_MARGIN: f64 = 1.1;
const MAX_COPIES: usize = 5;
const PROBES_A_SWEEP: u32 = 30;

impl Volumes {
    fn shared_folder(&self) -> Result<PathBuf> {
        let dir = self
            .shared_dir
            .as_ref()
            .ok_or_else(|| Error::conflict("this node has no --shared-dir"))?;
        Ok(dir.join(format!("ignite-{}", self.cluster.state().cluster().map_or("", |it| &it.id))))
    }

    pub(super) fn shared_path(&self, id: &str, generation: u64) -> Result<PathBuf> {
        Ok(self.shared_folder()?.join(format!("{id}.{generation}")))
    }

    /// Makes the file of a volume's newest generation from `old`, and gives its path.
    pub(super) async fn take_over(&self, volume: &Volume, claim: &Claim) -> Result<PathBuf> {
        if volume.was_served {
            sleep(self.cluster.state().timings().lease.mul_f64(LEASE_MARGIN)).await;
        }
        let (old, new) = (claim.path.clone(), self.shared_path(&volume.id, volume.generation)?);
        let (size, turn) = (volume.size_mib << 20, claim.turn.clone());
        let made = blocking(move || -> Result<_> {
            let _turn = turn;
            if Bug::TakeoverKeepsFile.is_planted() {
                fs::rename(&old, &new)?;
            } else if Bug::TakeoverSkipsCopy.is_planted() {
                scratch::create(&new, size)?;
            } else {
                copy_once_settled(&old, &new)?;
            }
            Ok(new)
        });
        made.await.context(format!("cannot take over the volume {}", volume.name))
    }

    /// Keeps this node's record of the paths that it allows, and of whether it has the directory.
    pub async fn keep_reporting(&self, allowed_binds: &[String]) {
        let cluster = &self.cluster;
        let report = async |has_shared_dir: bool| {
            let (node_id, allowed_binds) = (cluster.node_id, allowed_binds.to_vec());
            let is_news = cluster.state().node(node_id).is_some_and(|node| {
                (&node.allowed_binds, node.has_shared_dir) != (&allowed_binds, has_shared_dir)
            });
            if is_news {
                let files = SetNodeFiles { node_id, allowed_binds, has_shared_dir };
                let _ = cluster.propose_until_committed(Command::SetNodeFiles(files)).await;
            }
        };
        if cluster.watch(|state| (state.level() >= 2).then_some(())).await.is_err() {
            return;
        }
        let Ok(folder) = self.shared_folder() else { return report(false).await };
        report(cluster.state().has_shared_dir(cluster.node_id)).await;
        let (mut answered, mut complaint, mut swept) = (Instant::now(), None, cluster.state());
        for count in (0..PROBES_A_SWEEP).cycle() {
            let (state, folder, me) = (cluster.state(), folder.clone(), cluster.node_id);
            let down_after = state.timings().down_after;
            let mut probed = pin!(blocking(move || probe(&folder, &state, me)));
            let outcome = match timeout(down_after * PATIENCE, &mut probed).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    tracing::warn!("the shared directory does not answer");
                    report(false).await;
                    probed.await
                }
            };
            let problem = outcome.err().map(|error| error.to_string());
            if let Some(problem) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("cannot use the shared directory: {problem}");
            }
            complaint = problem;
            if complaint.is_none() {
                answered = Instant::now();
                report(true).await;
                if count == 0 || !cluster.state().has_same_volumes(&swept) {
                    swept = cluster.state();
                    let _ = timeout(down_after, self.sweep_shared()).await;
                }
            } else if answered.elapsed() > down_after * PATIENCE {
                report(false).await;
            }
            sleep(down_after / 2).await;
        }
    }

    /// Any node may do it. The listing comes before the read, so no file is newer than the state.
    async fn sweep_shared(&self) -> Result<()> {
        let folder = self.shared_folder()?;
        let list = move || {
            io::Result::Ok(Vec::from_iter(fs::read_dir(folder)?.flatten().map(|it| it.path())))
        };
        let (paths, state) = (blocking(list).await?, self.cluster.read().await?);
        for path in paths {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let Some((id, Ok(generation))) = name
                .split_once('.')
                .map(|(id, rest)| (id, rest.trim_end_matches(".partial").parse::<u64>()))
            else {
                continue;
            };
            let is_dead = match state.volumes().find(|volume| volume.id == id) {
                Some(volume) => volume.made && generation < volume.made_generation,
                // A restore has the file a moment before the state has the volume.
                None => self.claims.of(id).try_lock().is_ok(),
            };
            if is_dead {
                let _ = blocking(move || fs::remove_file(path)).await;
            }
        }
        Ok(())
    }
}

/// Blocks. Of two nodes that turn out to have different directories, the one with the lower id keeps its own.
fn probe(folder: &Path, state: &State, me: u64) -> io::Result<()> {
    let nodes = folder.join(NODES);
    let others = state.nodes().filter(|it| it.has_shared_dir && it.id != me && !it.leaving);
    let others = Vec::from_iter(others.filter(|it| it.id < me || !state.has_shared_dir(me)));
    if let Some(first) = others.first()
        && !others.iter().any(|node| nodes.join(format_node_id(node.id)).exists())
    {
        return Err(io::Error::other(format!(
            "it is not the filesystem that {} has there",
            first.name
        )));
    }
    // A mount that has yet to come, or has gone, looks like an empty directory.
    let is_in_use =
        state.has_shared_dir(me) || state.volumes().any(|it| it.made && is_shared(&it.options));
    let needed = if is_in_use { folder } else { folder.parent().unwrap_or(folder) };
    if !needed.try_exists()? {
        return Err(io::Error::other(format!(
            "{} is missing; is its filesystem mounted?",
            needed.display()
        )));
    }
    create_private_dir(&nodes)?;
    let own = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(nodes.join(format_node_id(me)));
    match own.and_then(|file| file.write_all_at(b"\n", 0).and_then(|()| file.sync_data())) {
        // No other node could do better.
        Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// The old guest has stopped, so whatever part of its last writes a copy catches is what a power cut
/// could have left. A host that thaws may let it run for a moment, though, which this waits out.
fn copy_once_settled(from: &Path, to: &Path) -> io::Result<()> {
    // Opening it is what makes a network filesystem ask its server.
    let last_write = || File::open(from)?.metadata()?.modified();
    for _ in 0..MAX_COPIES {
        let before = last_write()?;
        copy_disk(from, to)?;
        if last_write()? == before {
            return Ok(());
        }
    }
    Err(io::Error::other("its last node is still writing to it"))
}

/// Whole or not at all, and with its holes. Blocks.
pub(super) fn copy_disk(from: &Path, to: &Path) -> io::Result<()> {
    let (partial, folder) = (to.with_added_extension("partial"), to.parent().unwrap_or(to));
    let from = File::open(from)?;
    let copy =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&partial)?;
    let whole = Extent { offset: 0, len: from.metadata()?.len() };
    copy.set_len(whole.len)?;
    sparse::drop_cache(&from)?;
    match sparse::data_in(&from)? {
        // The filesystem cannot say where the holes are, and would fill them.
        data if data == [whole] => whole.pieces().try_for_each(|piece| {
            let mut bytes = vec![0; piece.len as usize];
            from.read_exact_at(&mut bytes, piece.offset)?;
            sparse::write(&copy, piece.offset, &bytes)
        }),
        data => data.into_iter().try_for_each(|extent| sparse::copy(&from, &copy, extent)),
    }?;
    copy.sync_all()?;
    fs::rename(partial, to)?;
    sync_dir(folder)
}
