//! The store on a real database: openraft's suite, syncs, crashes and versions.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fs, io};

use bytes::Bytes;
use futures_util::stream;
use ignite_proto::raft as pb;
use openraft::storage::{IOFlushed, RaftLogStorage, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::TypeConfigExt;
use openraft::{EntryPayload, RaftLogReader, StorageError};
use pb::snapshot_part::Part;
use prost::Message;
use rocksdb::IteratorMode;
use tempfile::TempDir;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::db::{FORMAT_VERSION, IDENTITY};
use super::{BATCH_BYTES, Db, DiskWatch, Import, LogStore, MachineStore, SnapshotData, Syncer};
use crate::tests::kv::{View, set};
use crate::tests::{Disk, eventually, until};
use crate::types::{Command, Entry, LeaderId, LogId, Types, Vote};
use crate::{Config, Error, Timing};

struct Store {
    db: Arc<Db>,
    log: LogStore,
    machine: MachineStore,
    view: View,
    disk: Disk,
}

fn open_db(dir: &Path) -> Result<Arc<Db>, Error> {
    open_db_on(dir, &Disk::default())
}

fn open_db_on(dir: &Path, disk: &Disk) -> Result<Arc<Db>, Error> {
    let (cluster_id, timing) = ("test".into(), Timing::default());
    let config = Config {
        node_id: 1,
        cluster_id,
        dir: dir.into(),
        timing,
        snapshot_every: 1,
        commit_span: |_| Default::default(),
    };
    Db::open(&config, Arc::new(DiskWatch::new(disk.room_fn())), Handle::current())
}

impl Store {
    async fn open(dir: &Path) -> Self {
        let (view, disk) = (View::default(), Disk::default());
        let db = open_db_on(dir, &disk).unwrap();
        let syncer = Syncer::start(db.clone(), disk.sync_fn()).unwrap();
        let log = LogStore::new(db.clone(), syncer.clone());
        let machine = MachineStore::open(db.clone(), syncer, view.machine(), watch::Sender::new(0));
        Self { machine: machine.await.unwrap(), db, log, view, disk }
    }

    async fn apply(&mut self, index: u64, command: Bytes) {
        self.machine.apply(stream::iter([Ok((entry(index, command), None))])).await.unwrap();
    }

    /// Whatever their generation.
    fn stored_records(&self) -> usize {
        self.db.rocks.iterator_cf(self.db.records(), IteratorMode::Start).count()
    }
}

fn entry(index: u64, command: Bytes) -> Entry {
    let log_id = LogId::new(LeaderId { term: 1, node_id: 1 }, index);
    Entry { log_id, payload: EntryPayload::Normal(Command(command)) }
}

/// A copy of an open database, as a power cut leaves it: `keep` picks how much of the write-ahead
/// log survives.
fn crash_image(dir: &Path, keep: impl Fn(usize) -> usize) -> TempDir {
    let image = TempDir::new().unwrap();
    for file in dir.read_dir().unwrap() {
        let path = file.unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        if path.extension().is_some_and(|extension| extension == "log") {
            bytes.truncate(keep(bytes.len()));
        }
        fs::write(image.path().join(path.file_name().unwrap()), bytes).unwrap();
    }
    image
}

struct Builder;

impl StoreBuilder<Types, LogStore, MachineStore, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, MachineStore), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let store = Store::open(dir.path()).await;
        Ok((dir, store.log, store.machine))
    }
}

#[tokio::test]
async fn passes_the_storage_suite_of_openraft() {
    Suite::test_all(Builder).await.unwrap();
}

#[tokio::test]
async fn a_write_that_finds_no_room_waits_for_some_or_for_the_shutdown() {
    let dir = TempDir::new().unwrap();
    let Store { db, log, disk, .. } = Store::open(dir.path()).await;
    for (term, is_shut_down) in [(1, false), (2, true)] {
        disk.set(|disk| disk.full = true);
        let mut voter = log.clone();
        let vote = tokio::spawn(async move { voter.save_vote(&Vote::new(term, 1)).await });
        until("it waits", || db.disk.waiting.load(Ordering::SeqCst) == 1).await;
        if is_shut_down {
            db.give_up()
        } else {
            disk.set(|disk| disk.full = false)
        }
        assert_eq!(vote.await.unwrap().is_err(), is_shut_down);
    }
}

#[tokio::test]
async fn entries_and_votes_are_acknowledged_in_order_after_a_shared_sync() {
    let dir = TempDir::new().unwrap();
    let Store { mut log, disk, .. } = Store::open(dir.path()).await;
    disk.set(|disk| disk.held = true);
    let mut acks = Vec::new();
    for index in 0..10 {
        let (ack, acked) = Types::oneshot();
        log.append([entry(index, set("a", "1"))], IOFlushed::signal(ack)).await.unwrap();
        acks.push(tokio::spawn(acked));
        until("the first sync has begun", || disk.syncs() == 1).await;
    }
    let mut voter = log.clone();
    let vote = tokio::spawn(async move { voter.save_vote(&Vote::new(2, 1)).await });
    eventually("the vote is written", async || log.read_vote().await.unwrap()).await;

    assert_eq!(log.try_get_log_entries(..).await.unwrap().len(), 10);
    assert!(!vote.is_finished() && !acks.iter().any(|ack| ack.is_finished()));

    disk.set(|disk| disk.held = false);
    vote.await.unwrap().unwrap();
    for ack in acks {
        ack.await.unwrap().unwrap().unwrap();
    }
    // The first sync began too early for the others, which then share one, or two if the vote
    // came late.
    assert!((2..=3).contains(&disk.syncs()));
}

#[tokio::test]
async fn after_a_failed_sync_none_succeeds() {
    let dir = TempDir::new().unwrap();
    let Store { mut log, disk, .. } = Store::open(dir.path()).await;
    for broken in [true, false] {
        disk.set(|disk| disk.broken = broken);
        let error: io::Error = log.save_vote(&Vote::new(2, 1)).await.unwrap_err();
        assert_eq!(error.to_string(), "the disk is on fire");
    }
}

#[tokio::test]
async fn a_batch_for_replication_is_bounded_but_never_empty() {
    let dir = TempDir::new().unwrap();
    let mut log = Store::open(dir.path()).await.log;
    let sizes = [2 * BATCH_BYTES, BATCH_BYTES / 2, BATCH_BYTES / 2, 1];
    let entries = (0..).zip(sizes).map(|(index, size)| entry(index, vec![0; size].into()));
    log.append(entries, IOFlushed::noop()).await.unwrap();
    assert_eq!(log.limited_get_log_entries(0, 4).await.unwrap().len(), 1);
    assert_eq!(log.limited_get_log_entries(1, 4).await.unwrap().len(), 2);
}

#[tokio::test]
async fn wherever_a_crash_falls_the_records_match_the_applied_index() {
    let dir = TempDir::new().unwrap();
    let mut store = Store::open(dir.path()).await;
    for index in 1..=50 {
        store.apply(index, set(&format!("key{index}"), "x")).await;
    }
    let mut seen = Vec::new();
    for part in 1..=17 {
        let image = crash_image(dir.path(), |length| length * part / 17);
        let state = Store::open(image.path()).await.view.now();
        assert_eq!(state.records.len() as u64, state.index);
        seen.push(state.index);
    }
    assert!(seen[0] < 10 && seen[16] == 50, "{seen:?}");
}

#[tokio::test]
async fn wherever_a_crash_falls_a_snapshot_is_installed_whole_or_not_at_all() {
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    let mut source = Store::open(dirs[0].path()).await;
    for index in 1..=20 {
        source.apply(index, set(&format!("new{index}"), vec![1; 100_000])).await;
    }
    let mut target = Store::open(dirs[1].path()).await;
    target.apply(1, set("old", "1")).await;
    let snapshot = source.machine.get_current_snapshot().await.unwrap().unwrap();
    // The export stays as it was when it was taken.
    source.apply(21, set("later", "1")).await;
    target.machine.install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();
    assert_eq!(target.disk.syncs(), 1);

    for lost in [0, 1, 200, 500_000, 1_500_000] {
        let image = crash_image(dirs[1].path(), |length| length.saturating_sub(lost));
        let store = Store::open(image.path()).await;
        let (state, expected) = (store.view.now(), if lost == 0 { 20 } else { 1 });
        assert_eq!((state.index, state.records.len()), (expected as u64, expected));
        assert_eq!(store.view.get("old").is_some(), lost > 0);
        assert_eq!(store.stored_records(), expected);
    }
}

#[tokio::test]
async fn records_survive_any_cutting_and_an_abandoned_import_leaves_none() {
    let dirs = [(); 2].map(|()| TempDir::new().unwrap());
    let mut source = Store::open(dirs[0].path()).await;
    for (index, command) in (1..).zip([set("", ""), set("a", ""), set("b", vec![1; 200])]) {
        source.apply(index, command).await;
    }
    let snapshot = source.machine.get_current_snapshot().await.unwrap().unwrap();
    let SnapshotData::Export(export) = snapshot.snapshot else { panic!("not an export") };
    let mut parts = export.start();
    let (Part::Data(data), Part::End(end)) =
        (parts.next().await.unwrap(), parts.next().await.unwrap())
    else {
        panic!("not one part and its end");
    };

    let mut target = Store::open(dirs[1].path()).await;
    let abandoned = Import::new(&target.db).write(data.clone()).await.unwrap();
    assert_eq!(target.stored_records(), 3);
    drop(abandoned);
    until("its records are deleted", || target.stored_records() == 0).await;

    let mut import = Import::new(&target.db);
    for byte in data.chunks(1) {
        import = import.write(data.slice_ref(byte)).await.unwrap();
    }
    let staged = SnapshotData::Staged(import.finish(end).unwrap());
    target.machine.install_snapshot(&snapshot.meta, staged).await.unwrap();
    assert_eq!(target.view.now().records, source.view.now().records);
}

#[tokio::test]
async fn a_newer_format_is_refused_even_with_families_unknown_here() {
    let dir = TempDir::new().unwrap();
    let mut db = Arc::into_inner(open_db(dir.path()).unwrap()).unwrap();
    let newer = pb::Identity { version: FORMAT_VERSION + 1, cluster_id: "test".into(), node_id: 1 };
    db.rocks.put(IDENTITY, newer.encode_to_vec()).unwrap();
    db.rocks.create_cf("novelty", &rocksdb::Options::default()).unwrap();
    drop(db);

    let error = open_db(dir.path()).err().unwrap();
    assert!(matches!(error, Error::TooNew { found: 2, supported: 1, .. }), "{error}");
}
