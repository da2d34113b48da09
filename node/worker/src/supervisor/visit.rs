//! `cp` and `commit` on a stopped VM. The host never mounts a disk that a guest wrote, so a small guest boots on it,
//! with no network and no workload.

use std::future::pending;
use std::sync::Arc;

use ignite_agent_client::tool;
use ignite_node_common::error::{Error, Result, moved};
use ignite_node_storage::images::trust;
use ignite_node_storage::log::Log;
use ignite_proto::api::VolumeRoute;
use ignite_proto::store::VmSpec;
use ignite_swarm::volume::{is_disk, volumes_by};
use ignite_swarm::{State, VmView};
use tokio::sync::{Semaphore, oneshot};

use super::Supervisor;
use super::ownership::Ownership;
use crate::directory::Visit;
use crate::vm::watchdog::confirm;
use crate::vm::{BootFiles, Ending, Instance, Purpose, hostname};

/// The swarm reserves nothing for these guests, so they are small and few.
const MEMORY_MIB: u64 = 96;
static TURNS: Semaphore = Semaphore::const_new(2);

impl Supervisor {
    pub(super) async fn host_visit(
        &self,
        ownership: &Ownership,
        mut answer: oneshot::Sender<Result<Visit>>,
        log: &Result<Arc<Log>>,
    ) {
        let Some(view) = ownership.until(|_| true).await else { return };
        let is_needed = async || {
            let changed = ownership.until(|now| now.vm.run != view.vm.run || !now.is_at_rest());
            let is_taken = |state: &Arc<State>| {
                volumes_by(view.spec(), VolumeRoute::Disk)
                    .any(|name| state.volume_vms(name).next().is_some())
                    .then_some(())
            };
            tokio::select! {
                _ = changed => {}
                _ = self.cluster.watch(is_taken) => {}
                () = self.cluster.stop.cancelled() => {}
            }
        };
        if let Err(error) = self.check_visit(&view) {
            return drop(answer.send(Err(error)));
        }
        let ready =
            async { (self.builder.fetch_boot_files(view.spec()).await, TURNS.acquire().await) };
        let (files, _turn) = tokio::select! {
            biased;
            () = answer.closed() => return,
            () = is_needed() => return,
            ready = ready => ready,
        };
        let instance = match self.boot_visitor(&view, files, log, is_needed()).await {
            Ok(instance) => instance,
            Err(error) => return drop(answer.send(Err(error))),
        };
        let ((call, call_ended), (seal, sealed)) = (oneshot::channel(), oneshot::channel());
        let visit = instance.agent.clone().map(|agent| Visit { agent, call, sealed });
        drop(answer.send(visit.ok_or_else(moved)));
        tokio::select! {
            _ = call_ended => {}
            () = is_needed() => {}
            _ = instance.ended() => {}
        }
        instance.stop("KILL", async {}).await;
        let is_sealed = instance.output.has_exited();
        instance.destroy().await;
        if is_sealed {
            let _ = seal.send(());
        }
    }

    fn check_visit(&self, view: &VmView) -> Result<()> {
        trust::check_may_boot(&self.cluster.state(), view.spec())?;
        let obstacle = match () {
            () if view.spec().no_agent => "was made with --no-agent",
            () if view.is_hibernated() => "is hibernated; resume it first",
            () if view.vm.origin.is_some() && view.status.started_at == 0 => {
                "has not yet been restored from its snapshot; start it first"
            }
            () => return Ok(self.cluster.state().check_own_volumes(view)?),
        };
        Err(Error::conflict(format!("{} {obstacle}", view.vm.name)))
    }

    async fn boot_visitor(
        &self,
        view: &VmView,
        files: Result<BootFiles>,
        log: &Result<Arc<Log>>,
        is_needed: impl Future<Output = ()>,
    ) -> Result<Instance> {
        let own = view.spec().clone();
        let spec = VmSpec {
            vcpus: 1,
            memory_mib: MEMORY_MIB,
            mounts: own.mounts.iter().filter(|it| is_disk(it)).cloned().collect(),
            disk_mib: own.disk_mib,
            read_only: own.read_only,
            extra_hosts: own.extra_hosts,
            ..VmSpec::default()
        };
        let (files, setup) = (files?, self.builder.setup(&spec, 0).await?);
        let (name, mut view) = (hostname(&self.cluster.state(), view), view.clone());
        Arc::make_mut(&mut view.vm).spec = Some(VmSpec { mounts: own.mounts, ..spec });
        let prepared = self
            .builder
            .build(&view, Purpose::Inspection, &Default::default(), files, log.clone()?)
            .await?;
        // It is no run of the VM's, and it prints nothing.
        let instance = Instance::attach(prepared, u64::MAX, true, None).await?;
        let agent = instance.agent.clone();
        let started = async {
            match &agent {
                Some(agent) => agent.start(name, None, tool(["idle"]), setup).await,
                None => pending().await,
            }
        };
        let called_off = async {
            is_needed.await;
            Ending::failed("it, or one of its volumes, was needed")
        };
        confirm(instance, started, called_off).await.map_err(|ending| {
            Error::conflict(format!(
                "cannot open the disk of {}: {}",
                view.vm.name,
                ending.reason()
            ))
        })
    }
}
