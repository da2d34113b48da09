//! Snapshots, time travel and hibernation, which take their turn with a VM's starts, stops and moves.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_common::error::{Context, Error, Result, blocking, moved};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::now_ms;
use ignite_node_storage::history::{Histories, describe, locate};
use ignite_node_storage::log::Log;
use ignite_proto::api::{SnapshotInfo, VolumeRoute};
use ignite_proto::peer::{FoundSnapshot, SnapshotOutcome, snapshot_operation::Kind};
use ignite_proto::store::{
    ControlVm, SnapshotNote, VmStatus, control_vm::Action, request::Command,
};
use ignite_snapshot::{Afterwards, History};
use ignite_swarm::VmView;
use ignite_swarm::volume::volumes_by;
use tokio::time::Instant;
use tonic::Code;

use super::Supervisor;
use super::ownership::Ownership;
use crate::directory::Operation;
use crate::vm::snapshot::{self, SnapshotOptions};
use crate::vm::{Ending, Instance, Purpose, Quiescer};

const LEFT_LABEL: &str = "before-time-travel";
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const DEFAULT_KEEP: usize = 24;

/// A run under way.
#[derive(Clone, Copy)]
pub(super) struct Live<'a> {
    pub view: &'a VmView,
    pub status: &'a VmStatus,
    pub instance: &'a Instance,
}

/// What an operation has made of a run.
pub(super) enum Effect {
    GoesOn,
    /// With no ending, the state has already begun the next.
    Over(Option<Ending>),
}

impl Live<'_> {
    fn note(self) -> SnapshotNote {
        SnapshotNote {
            spec: self.view.vm.spec.clone(),
            cpu: self.status.cpu.clone(),
            memory_ceiling_mib: self.status.memory_ceiling_mib,
            ..SnapshotNote::default()
        }
    }

    fn options(self, label: &str, stays_paused: bool) -> SnapshotOptions {
        let is_paused = self.status.paused;
        let afterwards =
            if is_paused || stays_paused { Afterwards::StayPaused } else { Afterwards::Resume };
        SnapshotOptions { label: label.into(), note: self.note(), afterwards, is_paused }
    }
}

fn only(snapshot: SnapshotInfo) -> SnapshotOutcome {
    SnapshotOutcome { snapshot: Some(snapshot), reached: None }
}

impl Supervisor {
    async fn with_histories<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Histories, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (histories, id) = (self.builder.histories.clone(), self.inbox.id.clone());
        blocking(move || work(&histories, &id)).await
    }

    async fn history(&self) -> Result<History> {
        self.with_histories(Histories::open).await
    }

    async fn take(&self, live: Live<'_>, options: SnapshotOptions) -> Result<SnapshotInfo> {
        let taken =
            snapshot::snapshot(self.history().await?, live.instance, live.view.vm.run, options)
                .await;
        METRICS.note_snapshot(taken.as_ref().ok());
        taken.context("cannot take the snapshot")
    }

    pub(super) async fn hibernate(&self, live: Live<'_>) -> Result<()> {
        // If the saved state is never used, the disks still have all that was written.
        drop(Quiescer::start(live.instance.agent.as_ref().filter(|_| !live.status.paused)).await);
        let saved = snapshot::hibernate(
            self.history().await?,
            live.instance,
            live.view.vm.run,
            live.note(),
        )
        .await;
        saved.context(format!("cannot save {}", live.view.vm.name))
    }

    pub(super) async fn operate(&self, live: Live<'_>, operation: Operation) -> Effect {
        let mut effect = Effect::GoesOn;
        let result = match operation.kind {
            Kind::TakeSnapshot(label) => {
                self.take(live, live.options(&label, false)).await.map(only)
            }
            Kind::RemoveSnapshot(reference) => self.remove(reference).await.map(only),
            Kind::TimeTravel(reference) => {
                let travelled =
                    self.travel(reference, self.take(live, live.options(LEFT_LABEL, true))).await;
                travelled.inspect(|_| effect = Effect::Over(None))
            }
            Kind::Hibernate(_) => async {
                self.check_serves_none(live.view)?;
                self.hibernate(live).await
            }
            .await
            .map(|()| {
                effect = Effect::Over(Some(Ending::Hibernated { reason: String::new() }));
                SnapshotOutcome::default()
            }),
        };
        if result.is_err() {
            // Whatever failed, the guest is put back as it was.
            if let Err(error) = live.instance.set_paused(live.status.paused).await {
                effect = Effect::Over(Some(Ending::failed(error)));
            }
        }
        let _ = operation.result.send(result);
        effect
    }

    pub(super) async fn operate_at_rest(
        &self,
        ownership: &Ownership,
        operation: Operation,
        log: &Result<Arc<Log>>,
    ) {
        let outcome = async {
            let ended = ownership.until(|view| view.has_ended() || view.is_wanted()).await;
            let view = ended.ok_or_else(moved)?;
            match operation.kind {
                Kind::RemoveSnapshot(reference) => self.remove(reference).await.map(only),
                _ if !view.is_at_rest() || view.is_hibernated() => {
                    Err(Error::conflict(format!("{} is not running", view.vm.name)))
                }
                Kind::TakeSnapshot(label) => self.take_cold(&view, &label, log).await.map(only),
                Kind::TimeTravel(reference) => {
                    self.travel(reference, self.take_cold(&view, LEFT_LABEL, log)).await
                }
                Kind::Hibernate(_) => {
                    Err(Error::conflict(format!("{} is not running", view.vm.name)))
                }
            }
        };
        let _ = operation.result.send(outcome.await);
    }

    async fn take_cold(
        &self,
        view: &VmView,
        label: &str,
        log: &Result<Arc<Log>>,
    ) -> Result<SnapshotInfo> {
        self.cluster.state().check_own_volumes(view)?;
        let files = self.builder.fetch_boot_files(view.spec()).await?;
        let prepared = self
            .builder
            .build(view, Purpose::Inspection, &VmStatus::default(), files, log.clone()?)
            .await?;
        let instance = Instance::attach(prepared, view.vm.run, false, None).await?;
        let live = Live { view, status: &VmStatus::default(), instance: &instance };
        let options = SnapshotOptions {
            note: SnapshotNote { is_cold: true, ..live.note() },
            ..live.options(label, true)
        };
        let taken = self.take(live, options).await;
        instance.destroy().await;
        taken
    }

    async fn remove(&self, reference: String) -> Result<SnapshotInfo> {
        self.with_histories(move |histories, id| {
            let (found, history) =
                (histories.find_even_damaged(id, &reference)?, histories.open(id)?);
            if history.unfinished_restore().ok().flatten().as_ref() == Some(&found.id) {
                return Err(Error::conflict(
                    "the VM is halfway back to that snapshot; start it first",
                ));
            }
            history.remove(&found.id)?;
            Ok(found)
        })
        .await
    }

    /// Other VMs would wait for as long as it slept, or lose what they wrote if it went back.
    fn check_serves_none(&self, view: &VmView) -> Result<()> {
        let state = self.cluster.state();
        let mut volumes = volumes_by(view.spec(), VolumeRoute::Disk);
        match volumes.find_map(|name| Some((name, state.volume_clients(name).next()?))) {
            Some((name, client)) => Err(Error::conflict(format!(
                "{} serves the volume {name} to {}; stop that first",
                view.vm.name, client.vm.name
            ))),
            None => Ok(()),
        }
    }

    /// The run ends only once what it leaves is safe.
    async fn travel(
        &self,
        reference: String,
        leave: impl Future<Output = Result<SnapshotInfo>>,
    ) -> Result<SnapshotOutcome> {
        let cluster = &self.cluster;
        let (_, goal) =
            self.with_histories(move |histories, id| histories.find(id, &reference)).await?;
        let FoundSnapshot { origin, note, .. } = locate(&goal, cluster.node_id, &self.inbox.id)?;
        let view = cluster.state().vm(&self.inbox.id).cloned().ok_or_else(moved)?;
        self.check_serves_none(&view)?;
        let then = note.and_then(|note| note.spec).unwrap_or_default().mounts;
        if let Some((_, now)) =
            then.iter().zip(&view.spec().mounts).find(|(then, now)| then.route != now.route)
        {
            return Err(Error::conflict(format!(
                "the volume {} has changed hands between its VMs since that snapshot; use `ignite branch`",
                now.volume
            )));
        }
        let left = leave.await?;
        let restart = ControlVm {
            vm_id: self.inbox.id.clone(),
            action: Action::Restart.into(),
            grace_seconds: Some(0),
            origin,
        };
        let run = || cluster.state().vm(&self.inbox.id).map(|view| view.vm.run);
        let before = run();
        if let Err(error) = cluster.propose(Command::ControlVm(restart)).await {
            // It may yet commit, and whatever the guest did meanwhile would be in no snapshot.
            let is_in_doubt = error.code == Code::Unavailable && !error.changed_nothing;
            while is_in_doubt && !cluster.stop.is_cancelled() && cluster.read().await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            if run() == before {
                return Err(error);
            }
        }
        Ok(SnapshotOutcome { snapshot: Some(left), reached: Some(describe(&goal)) })
    }

    /// When the next automatic snapshot is due, going by the last, which may be from another node.
    pub(super) async fn next_automatic(&self, view: &VmView, status: &VmStatus) -> Option<Instant> {
        let every_ms = Some(view.spec().snapshot_every_ms).filter(|ms| *ms > 0)?;
        let all = self.with_histories(Histories::list).await.unwrap_or_default();
        let last =
            all.iter().rfind(|it| it.automatic).map_or(status.started_at, |it| it.created_at);
        let waited_ms = u64::try_from(now_ms() - last).unwrap_or(0);
        Some(Instant::now() + Duration::from_millis(every_ms.saturating_sub(waited_ms)))
    }

    /// Returns when the next is due.
    pub(super) async fn take_automatic(&self, live: Live<'_>) -> Instant {
        let spec = live.view.spec();
        let keep =
            Some(spec.snapshot_keep as usize).filter(|keep| *keep > 0).unwrap_or(DEFAULT_KEEP);
        let prune = move |histories: &Histories, id: &str| {
            let (history, all) = (histories.open(id)?, histories.list(id)?);
            Ok(all
                .iter()
                .rev()
                .filter(|it| it.automatic)
                .skip(keep)
                .try_for_each(|it| history.remove(&it.id))?)
        };
        let options = SnapshotOptions {
            note: SnapshotNote { automatic: true, ..live.note() },
            ..live.options("", false)
        };
        if let Err(error) = async {
            self.take(live, options).await?;
            self.with_histories(prune).await
        }
        .await
        {
            tracing::warn!("{}: {error}", live.view.vm.name);
        }
        Instant::now() + Duration::from_millis(spec.snapshot_every_ms)
    }
}
