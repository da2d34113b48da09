//! Snapshots, as streams of records out of one database and into another.
//!
//! The stored records are the snapshot, so compacting the log copies nothing. An export reads a
//! pinned view of them. An import writes a new generation beside the current one, which stays in
//! force until a single batch switches over.

use std::io;
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes, BytesMut};
use ignite_proto::raft as pb;
use pb::snapshot_part::{End, Part};
use prost::Message;
use rocksdb::{ReadOptions, WriteBatch};
use tokio::sync::{mpsc, oneshot};

use super::Db;
use super::db::{AppliedState, record_key};
use crate::convert::Malformed;
use crate::types::Position;

const PART_BYTES: usize = 256 << 10;
const MAX_RECORD_BYTES: usize = 256 << 20;
const MAX_VARINT_BYTES: usize = 10;

type PartSender = mpsc::Sender<io::Result<Part>>;

pub(crate) enum SnapshotData {
    Export(Export),
    Staged(Staged),
}

/// A view of the records that stays as it is while writes go on. Nothing is read until it starts.
pub(crate) struct Export {
    start: oneshot::Sender<PartSender>,
    transfers: Weak<()>,
}

/// An export under way.
pub(crate) struct Parts {
    receiver: mpsc::Receiver<io::Result<Part>>,
    /// Counts this among the store's transfers for as long as it is held.
    _transfer: Option<Arc<()>>,
}

impl Export {
    pub(super) async fn pin(db: &Arc<Db>, transfers: Weak<()>) -> io::Result<(Position, Self)> {
        let (pinned, position) = oneshot::channel();
        let (start, started) = oneshot::channel::<PartSender>();
        // The view borrows the database, so it lives on this task's stack.
        let task = db.run(move |db| {
            let view = db.rocks.snapshot();
            let options = || {
                let mut options = ReadOptions::default();
                options.set_snapshot(&view);
                options
            };
            let applied = AppliedState::read(db, &options())?;
            if pinned.send(applied.position).is_ok()
                && let Ok(parts) = started.blocking_recv()
                && let Err(error) = send_records(db.scan(applied.generation, options()), &parts)
            {
                drop(parts.blocking_send(Err(error)));
            }
            Ok(())
        });
        match position.await {
            Ok(position) => Ok((position, Self { start, transfers })),
            Err(ended) => Err(task.await.err().unwrap_or_else(|| io::Error::other(ended))),
        }
    }

    pub fn start(self) -> Parts {
        let (sender, receiver) = mpsc::channel(2);
        // If the reader is gone, the first `next` says so.
        drop(self.start.send(sender));
        Parts { receiver, _transfer: self.transfers.upgrade() }
    }
}

impl Parts {
    /// The next part. The last one is an `End`.
    pub async fn next(&mut self) -> io::Result<Part> {
        self.receiver.recv().await.ok_or_else(|| io::Error::other("the snapshot ended early"))?
    }
}

fn send_records(
    records: impl Iterator<Item = io::Result<(Vec<u8>, Vec<u8>)>>,
    parts: &PartSender,
) -> io::Result<()> {
    let send = |part| parts.blocking_send(Ok(part)).map_err(|_| io::ErrorKind::BrokenPipe);
    let mut checksum = Checksum::default();
    let mut buffer = BytesMut::new();
    for record in records {
        let (key, value) = record?;
        pb::Record { key: key.into(), value: value.into() }.encode_length_delimited(&mut buffer)?;
        while buffer.len() >= PART_BYTES {
            let data = buffer.split_to(PART_BYTES).freeze();
            checksum.update(&data);
            send(Part::Data(data))?;
        }
    }
    checksum.update(&buffer);
    send(Part::Data(buffer.freeze()))?;
    Ok(send(Part::End(checksum.finish()))?)
}

#[derive(Default)]
struct Checksum {
    length: u64,
    crc: crc32fast::Hasher,
}

impl Checksum {
    fn update(&mut self, data: &[u8]) {
        self.length += data.len() as u64;
        self.crc.update(data);
    }

    fn finish(self) -> End {
        End { length: self.length, crc32: self.crc.finalize() }
    }
}

/// A generation of records that is not in force. Dropping it deletes them.
pub(crate) struct Staged {
    /// Weak, so that a stalled transfer cannot keep the database open.
    db: Weak<Db>,
    generation: u64,
}

impl Staged {
    /// Takes over the records, and returns their generation.
    pub(super) fn keep(mut self) -> u64 {
        self.db = Weak::new();
        self.generation
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let Some(db) = self.db.upgrade() else { return };
        let generation = self.generation;
        // Not awaited: whatever this misses is deleted at the next open.
        drop(db.run(move |db| {
            let mut batch = WriteBatch::default();
            db.delete_generation(&mut batch, generation);
            db.write(batch)
        }));
    }
}

/// A snapshot on its way in.
pub(crate) struct Import {
    staged: Staged,
    checksum: Checksum,
    /// The start of a record whose end is still to come.
    pending: BytesMut,
}

impl Import {
    pub fn new(db: &Arc<Db>) -> Self {
        Self {
            staged: Staged { db: Arc::downgrade(db), generation: db.new_generation() },
            checksum: Checksum::default(),
            pending: BytesMut::new(),
        }
    }

    /// Stores the records that `data` completes.
    pub async fn write(mut self, data: Bytes) -> io::Result<Self> {
        let db = self.staged.db.upgrade().ok_or_else(|| io::Error::other("Raft has stopped"))?;
        db.run(move |db| {
            self.checksum.update(&data);
            self.pending.extend_from_slice(&data);
            let mut batch = WriteBatch::default();
            while let Some(record) = take_record(&mut self.pending)? {
                let key = record_key(self.staged.generation, &record.key);
                batch.put_cf(db.records(), key, record.value);
            }
            db.write(batch)?;
            Ok(self)
        })
        .await
    }

    pub fn finish(self, end: End) -> Result<Staged, Malformed> {
        if self.checksum.finish() != end || !self.pending.is_empty() {
            return Err(Malformed("the snapshot does not match its checksum"));
        }
        Ok(self.staged)
    }
}

fn take_record(buffer: &mut BytesMut) -> io::Result<Option<pb::Record>> {
    let mut body = &buffer[..];
    let length = match prost::decode_length_delimiter(&mut body) {
        Ok(length) => length,
        Err(_) if buffer.len() < MAX_VARINT_BYTES => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    if length > MAX_RECORD_BYTES {
        return Err(Malformed("a record is over the limit of 256 MiB").into());
    }
    if body.len() < length {
        return Ok(None);
    }
    buffer.advance(buffer.len() - body.len());
    Ok(Some(pb::Record::decode(buffer.split_to(length).freeze())?))
}

impl SnapshotData {
    /// Has the records in `db`, copying them if they are still in another.
    pub(super) async fn stage(self, db: &Arc<Db>) -> io::Result<Staged> {
        let mut parts = match self {
            Self::Staged(staged) => return Ok(staged),
            Self::Export(export) => export.start(),
        };
        let mut import = Import::new(db);
        loop {
            match parts.next().await? {
                Part::Data(data) => import = import.write(data).await?,
                Part::End(end) => return Ok(import.finish(end)?),
                Part::Start(_) => return Err(Malformed("the snapshot starts twice").into()),
            }
        }
    }
}
