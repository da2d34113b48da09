//! The log and the vote. Neither is acknowledged before it is synced.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use ignite_planted::Bug;
use ignite_proto::raft as pb;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use prost::Message;
use rocksdb::{ReadOptions, WriteBatch};
use tokio::sync::watch;
use tokio::time::Instant;

use super::db::{COMMITTED, PURGED, VOTE};
use super::tail::Tail;
use super::{BATCH_BYTES, Db, Syncer};
use crate::NodeId;
use crate::convert::Wire;
use crate::types::{Entry, LeaderId, LogId, Payload, Types, Vote};

#[derive(Clone)]
pub(crate) struct LogStore {
    db: Arc<Db>,
    syncer: Syncer,
    tail: Tail,
    ballot: watch::Sender<Ballot>,
}

/// This node's vote, for those who cannot wait for the disk. It never lags behind what any other
/// node has been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ballot {
    pub vote: Vote,
    pub is_saving: bool,
    /// When the last vote was durable, and how long that took.
    pub saved: Option<(Instant, Duration)>,
}

impl Default for Ballot {
    fn default() -> Self {
        Self { vote: Vote::new(0, 0), is_saving: false, saved: None }
    }
}

impl LogStore {
    pub fn new(db: Arc<Db>, syncer: Syncer) -> Self {
        Self { db, syncer, tail: Tail::default(), ballot: watch::Sender::default() }
    }

    pub fn ballot(&self) -> watch::Receiver<Ballot> {
        self.ballot.subscribe()
    }

    /// With no core running, appends entries that nobody has agreed to, in a term of their own.
    /// It ends with a sync, since the next core takes all that it finds in the log for durable.
    pub async fn decree(&mut self, node_id: NodeId, payloads: Vec<Payload>) -> io::Result<()> {
        let last = self.get_log_state().await?.last_log_id;
        let voted = self.read_vote().await?.map(|vote| vote.leader_id.term);
        let term = voted.max(last.map(|id| id.leader_id.term)).unwrap_or(0) + 1;
        self.tail.clear();
        self.write(|db, batch| {
            batch.put(VOTE, encode(&Vote::new(term, node_id)));
            for (index, payload) in (last.map_or(0, |id| id.index + 1)..).zip(payloads) {
                let log_id = LogId::new(LeaderId { term, node_id }, index);
                batch.put_cf(db.log(), key(index), encode(&Entry { log_id, payload }));
            }
        })
        .await?;
        self.syncer.sync().await
    }

    /// Writes one batch, without syncing it. Even that can stall, so it is done on another thread.
    async fn write(&self, fill: impl FnOnce(&Db, &mut WriteBatch)) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        fill(&self.db, &mut batch);
        self.db.run(|db| db.write(batch)).await
    }

    /// Reads the entries in `range`, stopping after the one that reaches `max_bytes`.
    async fn read(&self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
        match self.tail.read(range.clone(), max_bytes) {
            Some(entries) => Ok(entries),
            None => self.db.run(move |db| read(db, range, max_bytes)).await,
        }
    }
}

fn key(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

fn encode(value: &impl Wire) -> Vec<u8> {
    value.to_wire().encode_to_vec()
}

fn decode_entry(bytes: &[u8]) -> io::Result<Entry> {
    Ok(Entry::from_wire(pb::Entry::decode(Bytes::copy_from_slice(bytes))?)?)
}

fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

fn read(db: &Db, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
    let mut entries: Vec<Entry> = Vec::new();
    if range.is_empty() {
        return Ok(entries);
    }
    let mut options = ReadOptions::default();
    options.set_iterate_upper_bound(key(range.end));
    let mut cursor = db.rocks.raw_iterator_cf_opt(db.log(), options);
    cursor.seek(key(range.start));
    let mut bytes = 0;
    while let Some(value) = cursor.value().filter(|_| bytes < max_bytes) {
        let entry = decode_entry(value)?;
        if let Some(last) = entries.last().map(|last| last.log_id.index)
            && entry.log_id.index != last + 1
        {
            return Err(io::Error::other(format!("the log has a hole after entry {last}")));
        }
        bytes += value.len();
        entries.push(entry);
        cursor.next();
    }
    cursor.status().map_err(io::Error::other)?;
    Ok(entries)
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read(half_open(range), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(start..end, BATCH_BYTES).await
    }

    /// Reads in batches, so that a long backlog is never in memory at once.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let batches = stream::try_unfold((self.clone(), half_open(range)), |(mut log, range)| {
            Box::pin(async move {
                if range.is_empty() {
                    return io::Result::Ok(None);
                }
                let entries = log.limited_get_log_entries(range.start, range.end).await?;
                let rest = entries.last().map(|last| last.log_id.index + 1..range.end);
                Ok(rest.map(|rest| (stream::iter(entries.into_iter().map(Ok)), (log, rest))))
            })
        });
        batches.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        let vote: Option<Vote> = self.db.run(|db| db.get(VOTE)).await?;
        // A core reads it before it does anything else.
        self.ballot.send_modify(|ballot| {
            ballot.vote = vote.filter(|stored| *stored > ballot.vote).unwrap_or(ballot.vote);
        });
        Ok(vote)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let read_state = |db: &Db| {
            let last_purged_log_id = db.get(PURGED)?;
            let mut cursor = db.rocks.raw_iterator_cf(db.log());
            cursor.seek_to_last();
            cursor.status().map_err(io::Error::other)?;
            let last = cursor.value().map(decode_entry).transpose()?;
            let last_log_id = last.map(|entry| entry.log_id).or(last_purged_log_id);
            Ok(LogState { last_purged_log_id, last_log_id })
        };
        self.db.run(read_state).await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let began = Instant::now();
        self.ballot.send_modify(|ballot| (ballot.vote, ballot.is_saving) = (*vote, true));
        self.write(|_, batch| batch.put(VOTE, encode(vote))).await?;
        self.syncer.sync().await?;
        let saved = Some((Instant::now(), began.elapsed()));
        self.ballot.send_replace(Ballot { vote: *vote, is_saving: false, saved });
        Ok(())
    }

    /// Only a failure to apply an entry saves this. Otherwise the applied index says as much.
    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        self.db.run(|db| db.get(COMMITTED)).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        self.write(|db, batch| {
            for entry in &entries {
                batch.put_cf(db.log(), key(entry.log_id.index), encode(entry));
            }
        })
        .await?;
        let is_late = entries.first().is_some_and(|first| first.log_id.index > 30);
        self.tail.append(entries);
        if Bug::AckBeforeSync.is_planted() && is_late {
            callback.io_completed(Ok(()));
            return Ok(());
        }
        // The entries are readable now, so the leader replicates them while they are synced.
        self.syncer.after_sync(|outcome| callback.io_completed(outcome));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |id| id.index + 1);
        self.tail.clear();
        self.write(|db, batch| batch.delete_range_cf(db.log(), key(from), key(u64::MAX))).await
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.tail.clear();
        self.write(|db, batch| {
            batch.put(PURGED, encode(&upto));
            batch.delete_range_cf(db.log(), key(0), key(upto.index + 1));
        })
        .await
    }
}
