//! The volumes' files on this node, and in the shared directory.
//!
//! Whatever writes or deletes one holds its [`Claim`]: a machine for as long as it exists, a copy
//! while it runs, or the sweep. A file is deleted only when, under that claim, the state says that the
//! volume is neither here nor on its way here.
//!
//! A file's length is its volume's size. The record follows it: after a resize, also one that a crash
//! cut short, and after a snapshot has put back a disk of another size.

mod copy;
mod shared;
mod workspace;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::files::{create_private_dir, remove_tree, sync_dir};
use ignite_node_common::locks::Locks;
use ignite_proto::store::{MarkVolumeMade, SizeVolume, Volume, request::Command};
use ignite_swarm::volume::options::is_shared;
use ignite_swarm::volume::resolve_size;
use tokio::sync::OwnedMutexGuard;

pub use self::copy::send_disk;
pub use self::workspace::{DiskCopy, Workspace};

/// Catches the files that were claimed at the last sweep.
const SWEEP_AGAIN: Duration = Duration::from_secs(1);
/// Enough for a VM that has just ended to let go of its volume.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Volumes {
    pub dir: PathBuf,
    shared_dir: Option<PathBuf>,
    cluster: Arc<Cluster>,
    claims: Locks,
}

pub struct Claim {
    pub path: PathBuf,
    pub is_shared: bool,
    /// Shared with work that goes on after its caller has given up.
    turn: Arc<OwnedMutexGuard<()>>,
}

/// For a claim that nothing will give way to.
pub async fn unless_busy<T>(claimed: impl Future<Output = Result<T>>) -> Result<T> {
    let busy = |_| Error::conflict("another command is using the volume");
    tokio::time::timeout(CLAIM_TIMEOUT, claimed).await.map_err(busy)?
}

impl Claim {
    async fn check_has_file(&self, name: &str) -> Result<()> {
        if tokio::fs::try_exists(&self.path).await? {
            return Ok(());
        }
        Err(Error::conflict(format!(
            "the volume {name} has lost its file, {}; put that back, or run \
             `ignite volume rm --force {name}` to start with an empty one",
            self.path.display()
        )))
    }

    /// Makes `disk`, which is in a [`Workspace`], the volume's file. Blocks.
    pub fn replace_with(&self, disk: &Path) -> io::Result<()> {
        if self.is_shared {
            // A restore comes before any probe has made the swarm's folder.
            self.path.parent().map_or(Ok(()), create_private_dir)?;
            return shared::copy_disk(disk, &self.path);
        }
        File::open(disk)?.sync_all()?;
        fs::rename(disk, &self.path)?;
        self.path.ancestors().skip(1).take(2).try_for_each(sync_dir)
    }
}

impl Volumes {
    pub fn new(dir: PathBuf, shared_dir: Option<PathBuf>, cluster: Arc<Cluster>) -> Self {
        Self { dir, shared_dir, cluster, claims: Locks::default() }
    }

    pub fn path_of(&self, volume: &Volume) -> Result<PathBuf> {
        match (is_shared(&volume.options), volume.made) {
            (false, _) => Ok(self.dir.join(&volume.id)),
            (true, true) => self.shared_path(&volume.id, volume.made_generation),
            (true, false) => self.shared_path(&volume.id, volume.generation),
        }
    }

    pub async fn claim(&self, volume: &Volume) -> Result<Claim> {
        create_private_dir(&self.dir)?;
        let turn = Arc::new(self.claims.of(&volume.id).lock_owned().await);
        Ok(Claim { path: self.path_of(volume)?, is_shared: is_shared(&volume.options), turn })
    }

    /// For a guest that starts here. A volume that has had a file is never given an empty one.
    pub async fn open(&self, name: &str) -> Result<Claim> {
        let mut claim = self.claim(self.cluster.state().find_volume(name)?).await?;
        let volume = self.cluster.state().find_volume(name)?.clone();
        if volume.made {
            return self.make_current(&mut claim, &volume).await.map(|()| claim);
        }
        claim.path = self.path_of(&volume)?;
        let (path, size, turn) = (claim.path.clone(), volume.size_mib << 20, claim.turn.clone());
        blocking(move || -> Result<()> {
            let _turn = turn;
            if !path.exists() {
                ignite_vmm::scratch::create(&path, size)?;
            }
            Ok(path.ancestors().skip(1).take(2).try_for_each(sync_dir)?)
        })
        .await?;
        self.mark_made(&volume).await.map(|()| claim)
    }

    /// Leads the claim of a volume that has data to a file that no other node can be writing.
    pub async fn make_current(&self, claim: &mut Claim, volume: &Volume) -> Result<()> {
        claim.path = self.path_of(volume)?;
        claim.check_has_file(&volume.name).await?;
        if claim.is_shared && volume.node_id != self.cluster.node_id {
            return Err(Error::aborted(format!("the volume {} has been taken over", volume.name)));
        } else if volume.made_generation != volume.generation {
            claim.path = self.take_over(volume, claim).await?;
            self.mark_made(volume).await?;
        }
        Ok(())
    }

    async fn mark_made(&self, volume: &Volume) -> Result<()> {
        let Volume { name, id: volume_id, generation, .. } = volume.clone();
        let made = MarkVolumeMade { name, volume_id, generation };
        self.cluster.propose_until_committed(Command::MarkVolumeMade(made)).await.map(drop)
    }

    /// Tells the swarm that a volume has a file here, and of what size.
    pub async fn record_size(&self, volume: &Volume) -> Result<()> {
        let size_mib = tokio::fs::metadata(self.path_of(volume)?).await?.len() >> 20;
        // A damaged file must not give its volume a size that none can have.
        if volume.made && (volume.size_mib == size_mib || resolve_size(size_mib) != Ok(size_mib)) {
            return Ok(());
        }
        let (name, volume_id, node_id) =
            (volume.name.clone(), volume.id.clone(), self.cluster.node_id);
        let size = SizeVolume { name, volume_id, size_mib, node_id };
        self.cluster.propose(Command::SizeVolume(size)).await.map(drop)
    }

    /// What fails is tried again after the next sweep.
    pub async fn record_sizes(&self) {
        let state = self.cluster.state();
        let ours = state.volumes().filter(|it| it.node_id == self.cluster.node_id);
        // A file in the shared directory may be another node's unfinished work, or out of reach.
        let ours = ours
            .filter(|it| !is_shared(&it.options) || it.made && state.has_shared_dir(it.node_id));
        for volume in Vec::from_iter(ours) {
            let _ = self.record_size(volume).await;
        }
    }

    /// For a volume that is on its way here: an empty file, unless it is in the shared directory.
    pub async fn receive(&self, name: &str) -> Result<Claim> {
        let volume = self.cluster.state().find_volume(name)?.clone();
        let claim = self.claim(&volume).await?;
        if self.cluster.state().volume(name).is_some_and(|now| now.node_id == self.cluster.node_id)
        {
            return Err(Error::conflict(format!("the volume {name} is here already")));
        } else if claim.is_shared {
            return claim.check_has_file(name).await.map(|()| claim);
        }
        blocking(move || -> io::Result<_> {
            remove_tree(&claim.path)?;
            File::create(&claim.path)?.set_len(volume.size_mib << 20)?;
            claim.path.ancestors().skip(1).take(2).try_for_each(sync_dir)?;
            Ok(claim)
        })
        .await
        .context(format!("cannot make room for the volume {name}"))
    }

    /// Call only once the local state is current. Runs until the node stops.
    pub async fn keep(&self) {
        tokio::join!(self.keep_sweeping(), self.keep_fetching());
    }

    async fn keep_sweeping(&self) {
        loop {
            let seen = self.cluster.state();
            let has_strays = self.sweep().await;
            self.record_sizes().await;
            let changed = self.cluster.watch(|now| (!now.has_same_volumes(&seen)).then_some(()));
            tokio::select! {
                changed = changed => if changed.is_err() { return },
                () = tokio::time::sleep(if has_strays { SWEEP_AGAIN } else { SWEEP_AGAIN * 60 }) => {}
            }
        }
    }

    /// Says whether it left a file that may have to go.
    async fn sweep(&self) -> bool {
        let (mut has_strays, me) = (false, self.cluster.node_id);
        for entry in fs::read_dir(&self.dir).into_iter().flatten().flatten() {
            let path = entry.path();
            // A file that is being made has an extension.
            let id = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            let turn = self.claims.of(&id).try_lock_owned();
            let state = self.cluster.state();
            // A node on its way out keeps its files until its operator says otherwise.
            let is_leaving = state.node(me).is_none_or(|node| node.leaving);
            let volume = state.volumes().find(|volume| volume.id == id);
            if is_leaving || volume.is_some_and(|volume| volume.node_id == me) {
                continue;
            }
            match turn.ok().filter(|_| !volume.is_some_and(|it| state.is_volume_at(it, me))) {
                Some(turn) => {
                    if let Err(error) =
                        blocking(move || remove_tree(&path).map(|()| drop(turn))).await
                    {
                        tracing::warn!("cannot remove the volume {id}: {error}");
                    }
                }
                None => has_strays = true,
            }
        }
        has_strays
    }
}
