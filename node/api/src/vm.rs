//! `VmService`.

use std::collections::BTreeSet;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::stream::{Answers, answers};
use ignite_proto::api::vm_service_server::VmService;
use ignite_proto::api::{
    AttachRequest, Chunk, CopyFromVmRequest, CopyToVmRequest, CopyToVmResponse,
    CreateSnapshotRequest, CreateVmRequest, DeleteVmRequest, DeleteVmResponse,
    DiffSnapshotsRequest, ExecRequest, FileChange, GetVmRequest, ImportVmRequest, KillVmRequest,
    ListProcessesResponse, ListSnapshotsRequest, ListSnapshotsResponse, ListVmsRequest,
    ListVmsResponse, LogEntry, MigrateVmEvent, MigrateVmRequest, ProcessOutput, RenameVmRequest,
    RestoreSnapshotRequest, SnapshotInfo, SnapshotRequest, StartVmRequest, StopVmRequest,
    StreamLogsRequest, TimeTravelResponse, VmInfo, VmStats, WaitVmRequest,
};
use ignite_proto::store::control_vm::Action;
use ignite_swarm::filter::asks_about_state;
use ignite_swarm::{NodeId, State, VmView, format_node_id};
use tonic::{Request, Response, Streaming};

use crate::caller::Caller;
use crate::control::{control, create, find, running_on};
use crate::handler::{Api, Reply};
use crate::page::{asked, filtered_page};
use crate::{guest, history, logs, node, process, view};

#[tonic::async_trait]
impl VmService for Api {
    type ExecCommandStream = Answers<ProcessOutput>;
    type AttachVmStream = Answers<ProcessOutput>;
    type StreamLogsStream = Answers<LogEntry>;
    type MigrateVmStream = Answers<MigrateVmEvent>;
    type DiffSnapshotsStream = Answers<FileChange>;
    type ExportVmStream = Answers<Chunk>;
    type CopyFromVmStream = Answers<Chunk>;

    async fn create_vm(&self, request: Request<CreateVmRequest>) -> Reply<VmInfo> {
        let (member, caller, mut request) =
            (self.member()?, Caller::of(&request), request.into_inner());
        caller.grant(&member, request.spec.get_or_insert_default(), None).await?;
        Ok(create(&member, request).await?.into())
    }

    async fn start_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        self.act(Action::Start, request.into_inner()).await
    }

    async fn kill_vm(&self, request: Request<KillVmRequest>) -> Reply<VmInfo> {
        Ok(crate::ending::kill(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn wait_vm(&self, request: Request<WaitVmRequest>) -> Reply<VmInfo> {
        Ok(crate::ending::wait(&self.member()?.cluster, &request.into_inner().vm).await?.into())
    }

    async fn rename_vm(&self, request: Request<RenameVmRequest>) -> Reply<VmInfo> {
        Ok(crate::control::rename(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn pause_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        self.act(Action::Pause, request.into_inner()).await
    }

    async fn unpause_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        self.act(Action::Unpause, request.into_inner()).await
    }

    async fn stop_vm(&self, request: Request<StopVmRequest>) -> Reply<VmInfo> {
        Ok(control(&self.member()?.cluster, Action::Stop, request.into_inner()).await?.into())
    }

    async fn restart_vm(&self, request: Request<StopVmRequest>) -> Reply<VmInfo> {
        Ok(control(&self.member()?.cluster, Action::Restart, request.into_inner()).await?.into())
    }

    async fn delete_vm(&self, request: Request<DeleteVmRequest>) -> Reply<DeleteVmResponse> {
        let DeleteVmRequest { vm, force, no_wait } = request.into_inner();
        let action = if force { Action::ForceRemove } else { Action::Remove };
        let request = StopVmRequest { vm, timeout_seconds: None, no_wait };
        control(&self.member()?.cluster, action, request).await?;
        Ok(DeleteVmResponse {}.into())
    }

    async fn list_vms(&self, request: Request<ListVmsRequest>) -> Reply<ListVmsResponse> {
        let cluster = &self.member()?.cluster;
        let state = cluster.read_unless(request.get_ref().stale).await?;
        Ok(list(cluster, &state, request.get_ref())?.into())
    }

    async fn get_vm(&self, request: Request<GetVmRequest>) -> Reply<VmInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(view::vm(&state, state.find_vm(&request.get_ref().vm).map_err(Error::from)?).into())
    }

    async fn exec_command(
        &self,
        request: Request<Streaming<ExecRequest>>,
    ) -> Reply<Self::ExecCommandStream> {
        let cluster = self.member()?.cluster.clone();
        Ok(answers(|sink| process::exec(cluster, request.into_inner(), sink)).into())
    }

    async fn attach_vm(
        &self,
        request: Request<Streaming<AttachRequest>>,
    ) -> Reply<Self::AttachVmStream> {
        let cluster = self.member()?.cluster.clone();
        Ok(answers(|sink| process::attach(cluster, request.into_inner(), sink)).into())
    }

    async fn stream_logs(
        &self,
        request: Request<StreamLogsRequest>,
    ) -> Reply<Self::StreamLogsStream> {
        let (cluster, request) = (self.member()?.cluster.clone(), request.into_inner());
        let id = find(&cluster, &request.vm).await?.vm.id.clone();
        Ok(answers(|sink| logs::of_vm(cluster, id, request.options.unwrap_or_default(), sink))
            .into())
    }

    async fn copy_from_vm(
        &self,
        request: Request<CopyFromVmRequest>,
    ) -> Reply<Self::CopyFromVmStream> {
        let cluster = self.member()?.cluster.clone();
        Ok(answers(|sink| guest::copy_from(cluster, request.into_inner(), sink)).into())
    }

    async fn copy_to_vm(
        &self,
        request: Request<Streaming<CopyToVmRequest>>,
    ) -> Reply<CopyToVmResponse> {
        guest::copy_to(&self.member()?.cluster, request.into_inner()).await?;
        Ok(CopyToVmResponse {}.into())
    }

    async fn get_vm_stats(&self, request: Request<GetVmRequest>) -> Reply<VmStats> {
        Ok(Response::new(
            guest::ask(&self.member()?.cluster, request.into_inner().vm, "stats").await?,
        ))
    }

    async fn list_processes(&self, request: Request<GetVmRequest>) -> Reply<ListProcessesResponse> {
        Ok(Response::new(
            guest::ask(&self.member()?.cluster, request.into_inner().vm, "processes").await?,
        ))
    }

    async fn create_snapshot(
        &self,
        request: Request<CreateSnapshotRequest>,
    ) -> Reply<SnapshotInfo> {
        let CreateSnapshotRequest { vm, label } = request.into_inner();
        Ok(history::take(&self.member()?.cluster, &vm, label).await?.into())
    }

    async fn list_snapshots(
        &self,
        request: Request<ListSnapshotsRequest>,
    ) -> Reply<ListSnapshotsResponse> {
        Ok(history::list(&self.member()?.cluster, request.get_ref()).await?.into())
    }

    async fn delete_snapshot(&self, request: Request<SnapshotRequest>) -> Reply<SnapshotInfo> {
        Ok(history::remove(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn time_travel(&self, request: Request<SnapshotRequest>) -> Reply<TimeTravelResponse> {
        Ok(history::travel(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn diff_snapshots(
        &self,
        request: Request<DiffSnapshotsRequest>,
    ) -> Reply<Self::DiffSnapshotsStream> {
        let cluster = self.member()?.cluster.clone();
        Ok(answers(|sink| history::diff(cluster, request.into_inner(), sink)).into())
    }

    async fn restore_snapshot(&self, request: Request<RestoreSnapshotRequest>) -> Reply<VmInfo> {
        Ok(history::restore(&*self.member()?, &Caller::of(&request), request.into_inner())
            .await?
            .into())
    }

    async fn export_vm(&self, request: Request<SnapshotRequest>) -> Reply<Self::ExportVmStream> {
        let member = self.member()?;
        Ok(answers(|sink| history::export(member, request.into_inner(), sink)).into())
    }

    async fn import_vm(&self, request: Request<Streaming<ImportVmRequest>>) -> Reply<VmInfo> {
        let import = tokio::spawn(history::import(
            self.member()?,
            Caller::of(&request),
            request.into_inner(),
        ));
        Ok(import.await.map_err(Error::internal)??.into())
    }

    async fn hibernate_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        Ok(history::hibernate(&self.member()?.cluster, &request.get_ref().vm).await?.into())
    }

    async fn resume_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        let StartVmRequest { vm, no_wait } = request.into_inner();
        Ok(history::resume(&self.member()?.cluster, vm, no_wait).await?.into())
    }

    async fn migrate_vm(&self, request: Request<MigrateVmRequest>) -> Reply<Self::MigrateVmStream> {
        let cluster = self.member()?.cluster.clone();
        let (source, request) = route_teleport(&cluster, request.into_inner()).await?;
        let events = cluster.peers.client(source)?.teleport(request).await;
        let events =
            events.context(format!("cannot reach {}", cluster.state().node_name(source)))?;
        Ok(answers(|sink| async move { sink.relay(events.into_inner()).await }).into())
    }
}

impl Api {
    async fn act(
        &self,
        action: Action,
        StartVmRequest { vm, no_wait }: StartVmRequest,
    ) -> Reply<VmInfo> {
        let request = StopVmRequest { vm, timeout_seconds: None, no_wait };
        Ok(control(&self.member()?.cluster, action, request).await?.into())
    }
}

fn list(cluster: &Cluster, state: &State, request: &ListVmsRequest) -> Result<ListVmsResponse> {
    let mut views: Vec<&VmView> = match request.service.as_str() {
        "" => state.vms().collect(),
        name => state.replicas(&state.find_service(name)?.id).collect(),
    };
    if !request.stack.is_empty() {
        let services =
            BTreeSet::from_iter(state.find_stack(&request.stack)?.iter().map(|it| &it.id));
        views.retain(|view| services.contains(&view.replica().service_id));
    }
    if !request.node.is_empty() {
        let id = node::find(cluster, state, &request.node)?.id;
        views.retain(|view| view.node() == Some(id));
    }
    let all = request.all || request.node.is_empty() && asks_about_state(&request.filters);
    let is_current = |view: &VmView| {
        let is_replaced = view.vm.replica.is_some() && !view.is_wanted();
        !view.has_ended() && !is_replaced || view.is_hibernated() || view.is_restarting()
    };
    views.retain(|view| !view.is_removed() && (all || is_current(view)));
    // A service's replicas go by number, and the newest in a slot comes first.
    let order = |VmView { vm, .. }: &&VmView| match &vm.replica {
        Some(replica) => {
            let service = vm.name.rsplit_once('.').map_or(&*vm.name, |(name, _)| name);
            format!("{service}\0{:010}{:020}{}", replica.slot, !replica.generation, vm.id)
        }
        None => format!("{}\0\0{}", vm.name, vm.id),
    };
    let (vms, next_page_token) =
        filtered_page(views, &request.filters, asked!(request), order, |it| view::vm(state, it))?;
    Ok(ListVmsResponse { vms, next_page_token })
}

/// Finds the source, and names the VM and the target by their ids.
async fn route_teleport(
    cluster: &Cluster,
    request: MigrateVmRequest,
) -> Result<(NodeId, MigrateVmRequest)> {
    let state = cluster.read().await?;
    let found = state.find_vm(&request.vm)?;
    if let Some(target) = found.target() {
        let (name, target) = (&found.vm.name, state.node_name(target));
        return Err(Error::conflict(format!("{name} is already teleporting to {target}")));
    }
    let to = match request.to.as_str() {
        "" => String::new(),
        name => format_node_id(node::find(cluster, &state, name)?.id),
    };
    let source = if found.is_hibernated() { found.vm.node_id } else { running_on(&state, found)? };
    Ok((source, MigrateVmRequest { vm: found.vm.id.clone(), to, ..request }))
}
