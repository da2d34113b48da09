//! The database: its layout, its options, and the check that it is ours to open.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ignite_proto::raft as pb;
use prost::Message;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    LogLevel, Options, ReadOptions, WriteBatch,
};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::DiskWatch;
use super::fuse::{self, Fuse};
use crate::convert::{Wire, optional, required};
use crate::types::Position;
use crate::{Config, Error};

pub(super) const FORMAT_VERSION: u32 = 1;

/// Entries, by big-endian index.
const LOG: &str = "log";
/// The state machine's records, by big-endian generation and then their own key.
const RECORDS: &str = "records";

// Keys in the default column family.
pub(super) const IDENTITY: &str = "identity";
pub(super) const VOTE: &str = "vote";
pub(super) const COMMITTED: &str = "committed";
pub(super) const PURGED: &str = "purged";
const APPLIED: &str = "applied";

pub(crate) struct Db {
    pub(super) rocks: DB,
    pub(super) disk: Arc<DiskWatch>,
    fuse: Fuse,
    runtime: Handle,
    last_generation: AtomicU64,
    /// Declared after `rocks`, and so dropped only once the database has closed.
    open: watch::Sender<()>,
}

/// Which records are current, and the point in the log that they stand for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct AppliedState {
    pub position: Position,
    pub generation: u64,
}

impl AppliedState {
    pub fn read(db: &Db, options: &ReadOptions) -> io::Result<Self> {
        let Some(bytes) = db.rocks.get_opt(APPLIED, options).map_err(io::Error::other)? else {
            return Ok(Self::default());
        };
        let message = pb::AppliedState::decode(&*bytes)?;
        Ok(Self { position: required(message.position)?, generation: message.generation })
    }

    pub fn put(&self, batch: &mut WriteBatch) {
        let position = Some(self.position.to_wire());
        let message = pb::AppliedState { position, generation: self.generation };
        batch.put(APPLIED, message.encode_to_vec());
    }

    pub fn index(&self) -> u64 {
        self.position.last_log_id.map_or(0, |id| id.index)
    }
}

impl Db {
    /// Opens or makes the database. Blocks.
    pub fn open(
        config: &Config,
        disk: Arc<DiskWatch>,
        runtime: Handle,
    ) -> Result<Arc<Self>, Error> {
        let dir = &config.dir;
        let failed = |error| Error::Fatal(format!("cannot open {}: {error}", dir.display()));
        let rocks = open_rocks(dir, &disk).map_err(failed)?;
        let db = Self {
            rocks,
            fuse: Fuse::new(disk.clone()),
            disk,
            runtime,
            last_generation: 0.into(),
            open: watch::Sender::new(()),
        };

        let pb::Identity { version, cluster_id, node_id } = db.identity(config).map_err(failed)?;
        if version > FORMAT_VERSION {
            let supported = FORMAT_VERSION;
            return Err(Error::TooNew { dir: dir.clone(), found: version, supported });
        }
        if cluster_id != config.cluster_id || node_id != config.node_id {
            return Err(Error::WrongOwner { dir: dir.clone(), cluster_id, node_id });
        }
        db.discard_unfinished_snapshots().map_err(failed)?;
        Ok(Arc::new(db))
    }

    /// Reads whose database this is, after claiming it if it is new.
    fn identity(&self, config: &Config) -> io::Result<pb::Identity> {
        if let Some(identity) = self.get_message(IDENTITY)? {
            return Ok(identity);
        }
        let identity = pb::Identity {
            version: FORMAT_VERSION,
            cluster_id: config.cluster_id.clone(),
            node_id: config.node_id,
        };
        self.rocks.put(IDENTITY, identity.encode_to_vec()).map_err(io::Error::other)?;
        self.sync()?;
        // RocksDB syncs its folder, but not the folder's own name.
        File::open(config.dir.join(".."))?.sync_all()?;
        Ok(identity)
    }

    fn discard_unfinished_snapshots(&self) -> io::Result<()> {
        let current = AppliedState::read(self, &ReadOptions::default())?.generation;
        self.last_generation.store(current, Ordering::Relaxed);
        let mut batch = WriteBatch::default();
        for (from, to) in [(0, current), (current + 1, u64::MAX)] {
            if from < to {
                batch.delete_range_cf(self.records(), from.to_be_bytes(), to.to_be_bytes());
            }
        }
        // Not through the fuse, which would wait for room.
        self.rocks.write(batch).map_err(io::Error::other)
    }

    /// See [`Fuse::give_up`].
    pub fn give_up(&self) {
        self.fuse.give_up();
    }

    /// A receiver whose `changed` ends once the database has closed.
    pub fn watch_open(&self) -> watch::Receiver<()> {
        self.open.subscribe()
    }

    /// Makes every write so far durable. Blocks.
    pub fn sync(&self) -> io::Result<()> {
        self.fuse.before_sync()?;
        self.rocks.flush_wal(true).map_err(io::Error::other)
    }

    /// Starts `work` off the async threads: any call to RocksDB may wait for the disk.
    pub(super) fn run<T, F>(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = io::Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Self) -> io::Result<T> + Send + 'static,
    {
        let db = self.clone();
        let task = self.runtime.spawn_blocking(move || work(&db));
        async { task.await? }
    }

    pub(super) fn log(&self) -> &ColumnFamily {
        self.rocks.cf_handle(LOG).expect("opened with this column family")
    }

    pub(super) fn records(&self) -> &ColumnFamily {
        self.rocks.cf_handle(RECORDS).expect("opened with this column family")
    }

    /// Blocks, for as long as the disk is full.
    pub(super) fn write(&self, batch: WriteBatch) -> io::Result<()> {
        let write = || Ok(self.rocks.write(WriteBatch::from_data(batch.data()))?);
        self.fuse.write(batch.size_in_bytes(), write)
    }

    pub(super) fn get<T: Wire>(&self, key: &str) -> io::Result<Option<T>> {
        Ok(optional(self.get_message(key)?)?)
    }

    fn get_message<M: Message + Default>(&self, key: &str) -> io::Result<Option<M>> {
        let bytes = self.rocks.get(key).map_err(io::Error::other)?;
        Ok(bytes.map(|bytes| M::decode(&*bytes)).transpose()?)
    }

    /// A generation that holds no records.
    pub(super) fn new_generation(&self) -> u64 {
        self.last_generation.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(super) fn delete_generation(&self, batch: &mut WriteBatch, generation: u64) {
        let (from, to) = (generation.to_be_bytes(), (generation + 1).to_be_bytes());
        batch.delete_range_cf(self.records(), from, to);
    }

    /// The records of one generation, in key order.
    pub(super) fn scan(
        &self,
        generation: u64,
        mut options: ReadOptions,
    ) -> impl Iterator<Item = io::Result<(Vec<u8>, Vec<u8>)>> {
        let prefix = generation.to_be_bytes();
        options.set_iterate_upper_bound((generation + 1).to_be_bytes());
        options.fill_cache(false);
        let from = rocksdb::IteratorMode::From(&prefix, rocksdb::Direction::Forward);
        self.rocks.iterator_cf_opt(self.records(), options, from).map(move |record| {
            let (key, value) = record.map_err(io::Error::other)?;
            Ok((key[prefix.len()..].to_vec(), value.into_vec()))
        })
    }
}

pub(super) fn record_key(generation: u64, key: &[u8]) -> Vec<u8> {
    [&generation.to_be_bytes(), key].concat()
}

fn open_rocks(dir: &Path, disk: &DiskWatch) -> io::Result<DB> {
    fs::create_dir_all(dir)?;
    fuse::before_open(dir, disk)?;
    let options = options();
    // RocksDB insists on opening every family, so a newer release's must be named too, if only
    // to read the version. A new database has no list.
    let mut families = DB::list_cf(&options, dir).unwrap_or_default();
    families.extend([rocksdb::DEFAULT_COLUMN_FAMILY_NAME, LOG, RECORDS].map(String::from));
    families.sort();
    families.dedup();
    let families =
        families.into_iter().map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
    DB::open_cf_descriptors(&options, dir, families).map_err(io::Error::other)
}

/// RocksDB's defaults suit a large server: they reserve 70 MB of disk for an empty database, and
/// 128 MB of memory for each family. Here reads are served by the state machine, from memory.
fn options() -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(2 << 20));

    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&table);
    // Which codecs exist depends on how the library was built, and any build must read the data.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(4 << 20);
    options.set_max_write_buffer_number(3);
    options.set_max_total_wal_size(16 << 20);
    options.set_manifest_preallocation_size(64 << 10);
    options.set_max_manifest_file_size(4 << 20);
    options.set_max_open_files(128);
    options.set_max_file_opening_threads(1);
    // An idle node writes nothing, not even statistics.
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(1 << 20);
    options.set_keep_log_file_num(2);
    options
}
