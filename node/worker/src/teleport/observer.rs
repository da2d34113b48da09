//! Follows a transfer for its client, and keeps a guest from being paused when there is no quorum
//! to hand it over.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use ignite_node_cluster::Cluster;
use ignite_node_common::stream::Sink;
use ignite_proto::api::{MigrateProgress, MigrateVmEvent, migrate_vm_event::Event};
use ignite_teleport::{Observer, Progress, VmError};

pub struct Reporter {
    pub cluster: Arc<Cluster>,
    pub client: Sink<MigrateVmEvent>,
}

impl Observer for Reporter {
    fn progress(&self, now: Progress) {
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
