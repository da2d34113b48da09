//! Exports, imports and resizes this node's volumes, and captures them for backups.
//!
//! A change is made on a new disk, which replaces the volume's file only once it is whole. A VM or a
//! move that wants the volume meanwhile has it at once, and the work fails.

mod members;

use std::fs::File;
use std::future::pending;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::stream::Sink;
use ignite_node_storage::volumes::{Claim, DiskCopy, Workspace, send_disk, unless_busy};
use ignite_proto::api::Chunk;
use ignite_proto::peer::{Extent, VolumeRequest};
use ignite_proto::store::Volume;
use ignite_swarm::volume::resolve_size;
use ignite_swarm::{State, VmView};
use ignite_vmm::scratch;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc, oneshot};
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;

use crate::directory::{CaptureRequest, Directory};
use crate::files::Files;
use crate::vm::Builder;
use crate::vm::capture::Capture;
use crate::vm::helper::Volume::{Read as ReadFrom, Write as WriteTo};
use crate::vm::helper::{self, Job};

/// Each may make a copy of a disk, and boot a guest for which the swarm reserves nothing.
const MAX_TASKS: usize = 4;

/// Nothing waits for a turn: an export that is piped to an import would hold one and wait for another.
static TURNS: Semaphore = Semaphore::const_new(MAX_TASKS);

/// One piece of work on one volume. Await its methods to their end.
pub struct Task {
    builder: Arc<Builder>,
    directory: Arc<Directory>,
    files: Arc<Files>,
    volume: Volume,
    workspace: Workspace,
    _turn: SemaphorePermit<'static>,
}

/// A disk that nothing writes.
enum Still {
    Own(Claim),
    Copy(PathBuf),
}

impl Still {
    fn path(&self) -> &Path {
        match self {
            Self::Own(claim) => &claim.path,
            Self::Copy(path) => path,
        }
    }
}

impl Task {
    pub async fn new(
        builder: Arc<Builder>,
        directory: Arc<Directory>,
        files: Arc<Files>,
        request: &VolumeRequest,
    ) -> Result<Self> {
        let volume =
            builder.cluster.read().await?.find_same_volume(&request.name, &request.id)?.clone();
        let _turn = TURNS.try_acquire().map_err(|_| {
            let message = format!("its node is at the limit of {MAX_TASKS} volumes at a time");
            Error::new(tonic::Code::ResourceExhausted, message)
        })?;
        let workspace = builder.volumes.workspace().await?;
        Ok(Self { builder, directory, files, volume, workspace, _turn })
    }

    pub async fn capture(self, sink: Sink<Extent>) -> Result<()> {
        let still = self.hold_still_for(&sink).await?;
        tokio::select! {
            biased;
            error = self.until_needed(&still) => Err(error),
            sent = send_disk(still.path(), &sink) => sent,
        }
    }

    pub async fn export(self, sink: Sink<Chunk>) -> Result<()> {
        let still = self.hold_still_for(&sink).await?;
        let disks = &[ReadFrom(still.path())];
        let job = Job { disks, tool: "pack-volume", input: None, output: Some(&sink) };
        helper::run(&self.builder, &self.workspace, job, self.until_needed(&still)).await
    }

    pub async fn import(self, upload: impl Read + Send + 'static) -> Result<()> {
        let (claim, volume) = self.claim_idle().await?;
        let new = match volume.made {
            true => self.copy_of(&claim, self.until_wanted()).await?,
            false => self.empty_disk(volume.size_mib).await?,
        };
        let input = Some(members::read(upload));
        let job = Job { disks: &[WriteTo(&new)], tool: "unpack-volume", input, output: None };
        helper::run(&self.builder, &self.workspace, job, self.until_wanted()).await?;
        self.install(&claim, &volume, &new).await
    }

    /// ext4 cannot shrink while it is mounted, nor grow with the features that keep a new disk small.
    pub async fn resize(self, size_mib: u64) -> Result<()> {
        let (claim, volume) = self.claim_idle().await?;
        let new = self.empty_disk(resolve_size(size_mib)?).await?;
        let disks = &[ReadFrom(&claim.path), WriteTo(&new)];
        let job = Job { disks, tool: "copy-volume", input: None, output: None };
        helper::run(&self.builder, &self.workspace, job, self.until_wanted()).await?;
        self.install(&claim, &volume, &new).await
    }

    async fn install(&self, claim: &Claim, volume: &Volume, new: &Path) -> Result<()> {
        let file = File::open(new)?;
        tokio::select! {
            biased;
            error = self.until_wanted() => return Err(error),
            synced = blocking(move || file.sync_all()) => synced?,
        }
        self.check_idle(&*self.builder.cluster.read().await?)?;
        let replaced = block_in_place(|| claim.replace_with(new));
        if claim.is_shared {
            // A claim keeps no other node from taking the volume, and its old file, meanwhile.
            let state = self.builder.cluster.read().await?;
            if state.find_same_volume(&volume.name, &volume.id)?.generation != volume.generation {
                return Err(Error::aborted(
                    "a VM took the volume meanwhile, perhaps as it was before",
                ));
            }
        }
        replaced?;
        let recorded = self.builder.volumes.record_size(volume).await;
        recorded.context("the volume has its new disk, but the swarm does not know that yet")
    }

    fn new_path(&self) -> PathBuf {
        self.workspace.dir().join("disk")
    }

    async fn empty_disk(&self, size_mib: u64) -> Result<PathBuf> {
        let path = self.new_path();
        blocking(move || scratch::create(&path, size_mib << 20).map(|()| path)).await
    }

    async fn copy_of(
        &self,
        claim: &Claim,
        called_off: impl Future<Output = Error>,
    ) -> Result<PathBuf> {
        let (copy, token) =
            (DiskCopy::new(&claim.path, &self.new_path())?, CancellationToken::new());
        let _cancel = token.clone().drop_guard();
        tokio::select! {
            error = called_off => Err(error),
            copied = blocking(move || copy.copy_all(|| token.is_cancelled())) => copied.map(|()| self.new_path()),
        }
    }

    async fn hold_still_for<T>(&self, reader: &Sink<T>) -> Result<Still> {
        tokio::select! {
            still = self.hold_still() => still,
            gone = reader.closed() => Err(gone),
        }
    }

    async fn hold_still(&self) -> Result<Still> {
        let state = self.builder.cluster.state();
        self.find_here(&state)?;
        match state.volume_holder(&self.volume.name) {
            None if state.volume_clients(&self.volume.name).next().is_some() => {
                let helper = unless_busy(self.files.helpers.of(&self.volume)).await?;
                let gone = || Error::aborted("its VMs were stopped meanwhile; try again");
                self.capture_by(&helper.captures, gone).await.map(Still::Copy)
            }
            None => Ok(Still::Own(self.claim_idle().await?.0)),
            // Its saved memory must meet the very same disk again, which a mount would change.
            Some(holder) if holder.is_hibernated() => {
                let (claim, _) = self.claim().await?;
                self.copy_of(&claim, self.until_changed(holder)).await.map(Still::Copy)
            }
            Some(holder) => tokio::select! {
                biased;
                copied = self.capture_from(holder) => copied.map(Still::Copy),
                error = self.until_changed(holder) => Err(error),
            },
        }
    }

    async fn capture_from(&self, holder: &VmView) -> Result<PathBuf> {
        let (local, _) = self.directory.running(holder.id()).await?;
        self.capture_by(&local.captures, || changed(holder)).await
    }

    async fn capture_by(
        &self,
        guest: &mpsc::Sender<CaptureRequest>,
        gone: impl Fn() -> Error,
    ) -> Result<PathBuf> {
        let (called_off, (result, outcome)) = (CancellationToken::new(), oneshot::channel());
        let _cancel = called_off.clone().drop_guard();
        let from = self.builder.volumes.path_of(self.find_here(&self.builder.cluster.state())?)?;
        let capture = Capture { from, to: self.new_path(), called_off };
        guest.send((capture, result)).await.map_err(|_| gone())?;
        outcome.await.map_err(|_| gone())?.map(|()| self.new_path())
    }

    /// With the volume's record as of then.
    async fn claim(&self) -> Result<(Claim, Volume)> {
        let mut claim = unless_busy(self.builder.volumes.claim(&self.volume)).await?;
        let volume = self.find_here(&*self.builder.cluster.read().await?)?.clone();
        if volume.made {
            self.builder.volumes.make_current(&mut claim, &volume).await?;
        }
        Ok((claim, self.find_here(&self.builder.cluster.state())?.clone()))
    }

    async fn claim_idle(&self) -> Result<(Claim, Volume)> {
        let claimed = tokio::select! {
            biased;
            error = self.until_wanted() => Err(error),
            claimed = self.claim() => claimed,
        }?;
        self.check_idle(&self.builder.cluster.state()).map(|()| claimed)
    }

    fn find_here<'a>(&self, state: &'a State) -> Result<&'a Volume> {
        let volume = state.find_same_volume(&self.volume.name, &self.volume.id)?;
        if volume.node_id != self.builder.cluster.node_id {
            return Err(Error::aborted("the volume has just moved; try again"));
        }
        Ok(volume)
    }

    fn check_idle(&self, state: &State) -> Result<()> {
        Ok(state.check_volume_is_idle(self.find_here(state)?)?)
    }

    /// These three resolve with why the work must end.
    async fn until_wanted(&self) -> Error {
        let obstacle = self.builder.cluster.watch(|state| self.check_idle(state).err());
        obstacle.await.unwrap_or_else(|error| error)
    }

    async fn until_needed(&self, still: &Still) -> Error {
        match still {
            Still::Own(_) => self.until_wanted().await,
            Still::Copy(_) => {
                self.builder.cluster.unless_stopped(pending()).await.unwrap_or_else(|error| error)
            }
        }
    }

    async fn until_changed(&self, holder: &VmView) -> Error {
        let stage = |view: &VmView| (view.vm.run, view.vm.node_id, view.has_ended());
        let has_changed = |state: &Arc<State>| {
            (state.vm(holder.id()).map(stage) != Some(stage(holder))).then(|| changed(holder))
        };
        self.builder.cluster.watch(has_changed).await.unwrap_or_else(|error| error)
    }
}

fn changed(holder: &VmView) -> Error {
    Error::aborted(format!("{} was started, stopped or moved meanwhile; try again", holder.vm.name))
}
