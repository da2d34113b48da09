//! From layers to one read-only root disk.
//!
//! Layers are merged in memory, and the bytes of their files wait in one nameless spool file, or where
//! they are if the layer is not compressed. No name from a layer is ever given to the host's
//! filesystem, so none can escape, and owners, devices and attributes need no privilege.

pub(crate) mod erofs;
mod filesystem;
pub(crate) mod layer;
mod paths;
pub mod tree;

pub use self::filesystem::{ExtentReader, Filesystem};
pub use self::paths::Path;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::compression::Compression;
use crate::digest::{Blob, Digest};
use crate::error::Error;
use crate::limits::{self, MIB};
use crate::progress::{Phase, Reporter, Sink};
use crate::store::{BUFFER_BYTES, Lease, Staged, Store, cannot_write};

pub(crate) struct Layer<'a> {
    pub path: PathBuf,
    pub blob: &'a Blob,
    /// The digest that the layer must have once it is decompressed.
    pub diff_id: &'a Digest,
}

/// Whoever waits for a build: hears of its progress, and may call it off.
#[derive(Clone)]
pub(crate) struct Observer {
    pub progress: Sink,
    pub cancelled: Arc<AtomicBool>,
}

impl Observer {
    pub fn none() -> Self {
        Self { progress: Arc::new(|_| ()), cancelled: Arc::default() }
    }

    pub fn check(&self) -> Result<(), Error> {
        if self.cancelled.load(Ordering::Relaxed) {
            return Err(Error::Unavailable("the import was cancelled".into()));
        }
        Ok(())
    }
}

/// Returns the root disk, and how each layer turned out to be compressed.
pub(crate) fn build(
    lease: &Lease,
    layers: &[Layer],
    observer: &Observer,
) -> Result<(Staged, Vec<Compression>), Error> {
    let mut tree = tree::Tree::default();
    let packed = layers.iter().map(|layer| layer.blob.size).sum();
    let mut unpacker =
        layer::Unpacker::new(Spool::new(lease.store())?, limits::unpacked_bytes(packed));
    let mut compressions = Vec::new();
    for layer in layers {
        let in_layer = |error: Error| error.within(format!("layer {}", layer.blob.digest.short()));
        let (changes, compression) = unpacker.unpack(layer, observer).map_err(in_layer)?;
        tree.apply(changes).map_err(in_layer)?;
        compressions.push(compression);
    }
    let filesystem = Filesystem { tree, sources: unpacker.into_sources()? };
    let mut reporter = Reporter::new(&observer.progress, "root disk");
    let disk = filesystem.stage_disk(lease, |done, total| {
        reporter.report(Phase::Writing, done, total);
        observer.check()
    })?;
    reporter.enter(Phase::Complete);
    Ok((disk, compressions))
}

/// The contents of all files, end to end.
pub(crate) struct Spool {
    store: Store,
    file: BufWriter<File>,
    size: u64,
    /// The size up to which the disk was last seen to have room.
    room: u64,
}

impl Spool {
    fn new(store: &Store) -> Result<Self, Error> {
        let file = BufWriter::with_capacity(BUFFER_BYTES, store.temp_file()?);
        Ok(Self { store: store.clone(), file, size: 0, room: 0 })
    }

    /// Says where a file of `size` bytes will start, if the disk can take it.
    fn reserve(&mut self, size: u64) -> Result<u64, Error> {
        if self.size + size > self.room {
            self.store.check_room(size)?;
            self.room = self.size + size + 16 * MIB;
        }
        Ok(self.size)
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.size += bytes.len() as u64;
        self.file.write_all(bytes).map_err(cannot_write)
    }

    fn finish(self) -> Result<File, Error> {
        self.file.into_inner().map_err(|error| cannot_write(error.into_error()))
    }
}
