//! Drives the state machine and stores what it changes.
//!
//! The records, the applied index and the membership always go in one batch, so no crash can
//! leave them at odds.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::{io, mem};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use prost::Message;
use rocksdb::{ReadOptions, WriteBatch};
use tokio::sync::watch;

use super::db::{AppliedState, COMMITTED, record_key};
use super::snapshot::Export;
use super::{BATCH_BYTES, Db, SnapshotData, Syncer};
use crate::convert::Wire;
use crate::types::{LogId, Position, Snapshot, StoredMembership, Types};
use crate::{BoxError, Change, StateMachine};

/// How many compactions in a row may be put off for snapshots that are being sent.
const MAX_DEFERRALS: u32 = 16;

pub(crate) struct MachineStore {
    db: Arc<Db>,
    syncer: Syncer,
    /// Locked only by one blocking task at a time: openraft's calls are sequential.
    driver: Arc<Mutex<Driver>>,
    /// Each snapshot that is being sent holds a clone.
    transfers: Arc<()>,
    deferrals: u32,
    in_use: watch::Sender<()>,
}

struct Driver {
    machine: Box<dyn StateMachine>,
    applied: AppliedState,
    published: watch::Sender<u64>,
}

impl MachineStore {
    /// Restores `machine` from the stored records. `published` follows the index that it shows.
    pub async fn open(
        db: Arc<Db>,
        syncer: Syncer,
        machine: Box<dyn StateMachine>,
        published: watch::Sender<u64>,
    ) -> io::Result<Self> {
        let restore = |db: &Db| {
            let applied = AppliedState::read(db, &ReadOptions::default())?;
            let mut driver = Driver { machine, applied, published };
            driver.restore(db)?;
            Ok(Arc::new(Mutex::new(driver)))
        };
        let driver = db.run(restore).await?;
        Ok(Self::around(db, syncer, driver))
    }

    fn around(db: Arc<Db>, syncer: Syncer, driver: Arc<Mutex<Driver>>) -> Self {
        let (transfers, in_use) = Default::default();
        Self { db, syncer, driver, transfers, deferrals: 0, in_use }
    }

    /// The same machine for a core, and a receiver whose `changed` ends once the core has let go.
    pub fn lend(&self) -> (Self, watch::Receiver<()>) {
        let lent = Self::around(self.db.clone(), self.syncer.clone(), self.driver.clone());
        let in_use = lent.in_use.subscribe();
        (lent, in_use)
    }

    async fn drive<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Driver, &Db) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let driver = self.driver.clone();
        let locked = move |db: &Db| match driver.lock() {
            Ok(mut driver) => work(&mut driver, db),
            Err(_) => Err(io::Error::other("the state machine panicked")),
        };
        self.db.run(locked).await
    }
}

impl Driver {
    fn apply(&mut self, db: &Db, entries: Vec<EntryResponder<Types>>) -> io::Result<()> {
        let mut changes = Vec::new();
        let mut answers = Vec::new();
        for (entry, responder) in entries {
            let index = entry.log_id.index;
            let mut answer = Vec::new();
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(command) => {
                    let applied = self.machine.apply(index, &command.0, &mut changes);
                    answer = applied.map_err(|error| cannot_apply(db, entry.log_id, &error))?;
                }
                EntryPayload::Membership(membership) => {
                    self.applied.position.last_membership =
                        StoredMembership::new(Some(entry.log_id), membership);
                }
            }
            self.applied.position.last_log_id = Some(entry.log_id);
            answers.extend(responder.map(|responder| (responder, Bytes::from(answer))));
        }

        let mut batch = WriteBatch::default();
        // Only a record's last change counts, and RocksDB takes keys faster in order.
        let last: BTreeMap<_, _> =
            changes.into_iter().map(|Change { key, value }| (key, value)).collect();
        for (key, value) in last {
            let key = record_key(self.applied.generation, &key);
            match value {
                Some(value) => batch.put_cf(db.records(), key, value),
                None => batch.delete_cf(db.records(), key),
            }
        }
        self.applied.put(&mut batch);
        db.write(batch)?;

        self.publish();
        for (responder, answer) in answers {
            responder.send(answer);
        }
        Ok(())
    }

    fn switch_to(&mut self, db: &Db, applied: AppliedState) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        db.delete_generation(&mut batch, self.applied.generation);
        applied.put(&mut batch);
        db.write(batch)?;
        self.applied = applied;
        self.restore(db)
    }

    fn restore(&mut self, db: &Db) -> io::Result<()> {
        let mut read = Ok(());
        let restored = self.machine.restore(
            &mut db
                .scan(self.applied.generation, ReadOptions::default())
                .map_while(|record| record.map_err(|error| read = Err(error)).ok()),
        );
        read?;
        restored.map_err(|error| io::Error::other(format!("cannot restore the state: {error}")))?;
        self.publish();
        Ok(())
    }

    fn publish(&mut self) {
        let index = self.applied.index();
        self.machine.publish(index);
        self.published.send_replace(index);
    }
}

/// Notes that the entry is committed, so that the next start meets it at once and fails too.
fn cannot_apply(db: &Db, entry: LogId, cause: &BoxError) -> io::Error {
    let mut batch = WriteBatch::default();
    batch.put(COMMITTED, entry.to_wire().encode_to_vec());
    let _ = db.write(batch);
    io::Error::other(format!("cannot apply entry {}: {cause}", entry.index))
}

impl RaftStateMachine<Types> for MachineStore {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let position = self.drive(|driver, _| Ok(driver.applied.position.clone())).await?;
        Ok((position.last_log_id, position.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some(entry) = entries.try_next().await? {
            if bytes >= BATCH_BYTES {
                let full = mem::take(&mut batch);
                self.drive(|driver, db| driver.apply(db, full)).await?;
                bytes = 0;
            }
            if let EntryPayload::Normal(command) = &entry.0.payload {
                bytes += command.0.len();
            }
            batch.push(entry);
        }
        self.drive(|driver, db| driver.apply(db, batch)).await
    }

    /// A node that receives a snapshot needs the entries that follow it. Were they compacted away
    /// during the transfer, it would need another snapshot, and under steady writes never finish.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder> {
        if !force && Arc::strong_count(&self.transfers) > 1 && self.deferrals < MAX_DEFERRALS {
            self.deferrals += 1;
            return None;
        }
        self.deferrals = 0;
        Some(self.get_snapshot_builder().await)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder { db: self.db.clone(), transfers: Arc::downgrade(&self.transfers) }
    }

    async fn install_snapshot(
        &mut self,
        position: &Position,
        data: SnapshotData,
    ) -> io::Result<()> {
        let generation = data.stage(&self.db).await?.keep();
        let applied = AppliedState { position: position.clone(), generation };
        self.drive(|driver, db| driver.switch_to(db, applied)).await?;
        self.syncer.sync().await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        let snapshot = self.get_snapshot_builder().await.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

pub(crate) struct SnapshotBuilder {
    db: Arc<Db>,
    transfers: Weak<()>,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (meta, export) = Export::pin(&self.db, self.transfers.clone()).await?;
        Ok(Snapshot { meta, snapshot: SnapshotData::Export(export) })
    }
}
