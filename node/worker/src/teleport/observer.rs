//! Follows a transfer for its client and its trace, and keeps a guest from being paused when there
//! is no quorum to hand it over.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use ignite_node_cluster::Cluster;
use ignite_node_common::stream::Sink;
use ignite_proto::api::{MigrateProgress, MigrateVmEvent, migrate_vm_event::Event};
use ignite_teleport::{Observer, Progress, VmError};
use ignite_trace::Span;

pub struct Reporter {
    cluster: Arc<Cluster>,
    client: Sink<MigrateVmEvent>,
    span: Span,
    round: Mutex<Round>,
}

/// The one that is under way.
#[derive(Default)]
struct Round {
    number: u32,
    bytes_before: u64,
    span: Span,
}

impl Reporter {
    pub fn new(cluster: Arc<Cluster>, client: Sink<MigrateVmEvent>) -> Self {
        Self { cluster, client, span: Span::current(), round: Mutex::default() }
    }

    fn round(&self) -> MutexGuard<'_, Round> {
        self.round.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `bytes_sent` is of the whole transfer so far.
    pub fn end_round(&self, bytes_sent: u64) {
        let Round { bytes_before, span, .. } = std::mem::take(&mut *self.round());
        span.count("ignite.teleport.bytes", bytes_sent.saturating_sub(bytes_before));
    }

    fn trace_round(&self, now: Progress) {
        let last = self.round().number;
        if now.round > last {
            self.end_round(now.bytes_sent);
            let span = self.span.child(&"round");
            span.count("ignite.teleport.round", now.round.into());
            span.count("ignite.teleport.throttle_percent", now.throttle_percent.into());
            let bytes_before = if last == 0 { 0 } else { now.bytes_sent };
            *self.round() = Round { number: now.round, bytes_before, span };
        }
    }
}

impl Observer for Reporter {
    fn progress(&self, now: Progress) {
        self.trace_round(now);
        let Progress { round, bytes_sent, bytes_left, bytes_per_second, throttle_percent } = now;
        let progress =
            MigrateProgress { round, bytes_sent, bytes_left, bytes_per_second, throttle_percent };
        self.client.offer(MigrateVmEvent { event: Some(Event::Progress(progress)) });
    }

    /// It also spares the handover from confirming the quorum during the blackout.
    fn before_pause(&self) -> BoxFuture<'_, Result<(), VmError>> {
        Box::pin(async { Ok(self.cluster.read().await.map(drop)?) })
    }
}
