//! A running VM: its health, its pauses, its snapshots, its teleports, and its end.

use std::future::pending;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ignite_node_cluster::traces::about;
use ignite_node_common::error::Result;
use ignite_node_common::system::now_ms;
use ignite_node_storage::space;
use ignite_proto::api::Health;
use ignite_proto::store::{Desired, VmStatus};
use ignite_swarm::VmView;
use ignite_swarm::volume::disks_of;
use ignite_trace::Traced;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::Supervisor;
use super::health::Prober;
use super::ownership::Ownership;
use super::snapshots::{Effect, Live};
use crate::directory::CaptureRequest;
use crate::files::end_stale_servers;
use crate::teleport::{self, Outcome};
use crate::traffic;
use crate::vm::capture::capture;
use crate::vm::watchdog::Watchdog;
use crate::vm::{Ending, Instance, Quiescer};

/// The most grace that a workload gets when its node is stopping or leaving.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

impl Supervisor {
    /// Returns how it ended, or `None` if it goes on elsewhere or later.
    pub(super) async fn supervise(
        &mut self,
        ownership: &Ownership,
        view: &VmView,
        status: &mut VmStatus,
        instance: Instance,
        has_booted: bool,
    ) -> Option<Ending> {
        let (run, cluster) = (view.vm.run, self.cluster.clone());
        self.inbox
            .local
            .access
            .send_modify(|access| access.running = Some((run, instance.agent.clone())));
        let volumes = Vec::from_iter(disks_of(view.spec()).map(|mount| mount.volume.clone()));
        let _pruner = instance.agent.clone().filter(|_| !volumes.is_empty()).map(|agent| {
            let cluster = cluster.clone();
            let prune =
                async move { end_stale_servers(&cluster, &agent, &volumes, has_booted).await };
            AbortOnDropHandle::new(tokio::spawn(prune))
        });
        let disks = instance.disks.local_paths();
        let mut disk_is_full = std::pin::pin!(space::exhausted_by(&disks));
        let ran = Duration::from_millis((now_ms() - status.started_at).max(0) as u64);
        let check = view.spec().health.clone();
        let mut prober =
            check.map(|check| Prober::new(check, status.health(), ran, Instant::now()));
        let grower = self.let_grow(ownership, view, status, &instance);
        let mut snapshot_at = self.next_automatic(view, status).await;
        let mut watchdog = Watchdog::start();
        let ending = loop {
            let is_paused = status.paused;
            let probe = async { Some(prober.as_mut()?.changed(instance.agent.as_ref()?).await) };
            tokio::select! {
                biased;
                now = ownership.until_run_is_unwanted(run) => {
                    if now.is_none() && !self.cluster.is_leaving() {
                        break None;
                    }
                    let span = about(cluster.causes.of_vm(view).child(&"stop"), view);
                    break Some(self.stop(ownership, view, status, &instance).within(span).await);
                }
                error = &mut disk_is_full => break Some(Ending::failed(error)),
                () = cluster.stop.cancelled() => {
                    if self.is_restarting.load(Ordering::SeqCst) && !cluster.is_leaving() {
                        match self.hibernate(Live { view, status, instance: &instance }).await {
                            // The record stays as it is, for the node's next start.
                            Ok(()) => break None,
                            Err(error) => tracing::warn!("{error}"),
                        }
                    }
                    status.interrupted = true;
                    break Some(self.stop(ownership, view, status, &instance).await);
                }
                ending = instance.ended() => break Some(ending),
                ending = watchdog.dead(&instance), if !is_paused => break Some(ending),
                Some(_) = ownership.until(|now| now.vm.paused != is_paused) => {
                    if !is_paused && let Some(mut quiescer) = Quiescer::start(instance.agent.as_ref()).await {
                        quiescer.hold().await;
                        *instance.quiescer.lock().await = Some(quiescer);
                    }
                    if let Err(error) = instance.set_paused(!is_paused).await {
                        break Some(Ending::failed(error));
                    }
                    status.paused = !is_paused;
                    self.reports.status(status.clone());
                }
                Some(request) = self.inbox.moves.recv() => {
                    let (forwarding, span) = (self.forwarding.as_deref(), request.span.clone());
                    let departed = teleport::depart(&self.teleporter, view, &instance, forwarding, request).within(span).await;
                    self.directory.refresh();
                    match departed {
                        Ok(Outcome::Stayed) => {}
                        Ok(Outcome::Left) => break None,
                        Err(error) => break Some(Ending::failed(error)),
                    }
                }
                Some(operation) = self.inbox.operations.recv() => {
                    let effect = self.operate(Live { view, status, instance: &instance }, operation).await;
                    self.directory.refresh();
                    if let Effect::Over(ending) = effect {
                        break ending;
                    }
                }
                Some(request) = self.inbox.captures.recv() => {
                    if let Err(error) = self.capture(ownership, Live { view, status, instance: &instance }, request).await {
                        break Some(Ending::failed(error));
                    }
                }
                () = sleep_until(snapshot_at.unwrap_or_else(Instant::now)), if snapshot_at.is_some() && !is_paused => {
                    snapshot_at = Some(self.take_automatic(Live { view, status, instance: &instance }).await);
                }
                // One that this task is not carrying out: its request failed, yet was committed.
                Some(now) = ownership.until(|now| now.vm.teleport.is_some()) => {
                    teleport::abandon(&cluster, &now).await;
                    self.directory.refresh();
                }
                Some((health, reason)) = probe, if !is_paused => {
                    (status.health, status.reason) = (health.into(), reason);
                    if health == Health::Healthy && status.healthy_at == 0 {
                        status.healthy_at = now_ms();
                    }
                    self.reports.status(status.clone());
                }
                // Only once the swarm knows: a node that is cut off would get no replacement.
                Some(_) = ownership.until(|now| now.status.health() == Health::Unhealthy),
                    if view.vm.replica.is_some() && status.health() == Health::Unhealthy =>
                {
                    let code = self.stop(ownership, view, status, &instance).await.code();
                    break Some(Ending::Failed { code, reason: status.reason.clone() });
                }
            }
        };
        drop(grower);
        self.inbox.local.access.send_modify(|access| access.running = None);
        while self.inbox.moves.try_recv().is_ok() {}
        while self.inbox.captures.try_recv().is_ok() {}
        instance.destroy().await;
        ending
    }

    /// A stop cuts it short. It fails only if the guest cannot go on.
    async fn capture(
        &self,
        ownership: &Ownership,
        live: Live<'_>,
        (request, result): CaptureRequest,
    ) -> Result<()> {
        let (called_off, is_paused) = (request.called_off.clone(), live.status.paused);
        let call_off = async {
            ownership.until_run_is_unwanted(live.view.vm.run).await;
            called_off.cancel();
            pending().await
        };
        let copied = tokio::select! {
            copied = capture(live.instance, is_paused, request) => copied,
            never = call_off => never,
        };
        let resumed = live.instance.set_paused(is_paused).await;
        let _ = result.send(copied);
        resumed
    }

    async fn stop(
        &self,
        ownership: &Ownership,
        view: &VmView,
        status: &VmStatus,
        instance: &Instance,
    ) -> Ending {
        if status.paused {
            // If this fails, the guest is powered off for not answering.
            let _ = instance.set_paused(false).await;
        } else if status.health() != Health::Starting {
            self.drain(ownership, view, instance).await;
        }
        instance.stop(&view.spec().stop_signal, self.grace(ownership, view)).await
    }

    /// For a replica whose service goes on, unless it is being killed.
    async fn drain(&self, ownership: &Ownership, view: &VmView, instance: &Instance) {
        let cluster = &self.cluster;
        let is_served = cluster.state().service(&view.replica().service_id).is_some();
        let Some(agent) = instance.agent.as_ref().filter(|_| is_served && view.address().is_some())
        else {
            return;
        };
        let has_grace = view.spec().stop_timeout_seconds > 0;
        let limit = Duration::from_secs(view.spec().drain_seconds.into());
        tokio::select! {
            biased;
            () = cluster.stop.cancelled() => {}
            _ = ownership.until(|now| now.vm.revoked || has_grace && !now.is_wanted() && now.vm.grace_seconds == 0) => {}
            _ = timeout(limit, traffic::drain(cluster, agent)).traced("drain") => {}
        }
    }

    /// It follows the record, so that `rm -f` cuts short a slow `stop`.
    async fn grace(&self, ownership: &Ownership, view: &VmView) {
        let (began, stop) = (Instant::now(), &self.cluster.stop);
        let grace_of = |now: &VmView| match now.vm.desired() {
            Desired::Running if now.vm.run == view.vm.run => now.spec().stop_timeout_seconds,
            _ => now.vm.grace_seconds,
        };
        let by_record = async {
            let mut seconds = u32::MAX;
            while let Some(now) = tokio::select! {
                biased;
                now = ownership.until(|now| grace_of(now) < seconds) => now,
                () = sleep_until(began + Duration::from_secs(seconds.into())) => None,
            } {
                seconds = grace_of(&now);
                if seconds == 0 {
                    break;
                }
            }
        };
        if stop.run_until_cancelled(by_record).await.is_none() || self.cluster.is_leaving() {
            let seconds = view.spec().stop_timeout_seconds;
            sleep_until(began + SHUTDOWN_GRACE.min(Duration::from_secs(seconds.into()))).await;
        }
    }
}
