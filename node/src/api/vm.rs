//! `VmService`.

use ignite_proto::api::vm_service_server::VmService;
use ignite_proto::api::{
    AttachRequest, Chunk, CopyFromVmRequest, CopyToVmRequest, CopyToVmResponse,
    CreateSnapshotRequest, CreateVmRequest, DeleteVmRequest, DeleteVmResponse,
    DiffSnapshotsRequest, ExecRequest, FileChange, GetVmRequest, ImportVmRequest,
    ListProcessesResponse, ListSnapshotsRequest, ListSnapshotsResponse, ListVmsRequest,
    ListVmsResponse, LogEntry, MigrateVmEvent, MigrateVmRequest, ProcessOutput,
    RestoreSnapshotRequest, SnapshotInfo, SnapshotRequest, StartVmRequest, StopVmRequest,
    StreamLogsRequest, TimeTravelResponse, VmInfo, VmStats,
};
use ignite_proto::store::{ControlVm, CreateVm, control_vm::Action, request::Command};
use ignite_swarm::service::is_template;
use ignite_swarm::spec::{check_name, check_stop_timeout};
use ignite_swarm::volume::volumes_of;
use ignite_swarm::{NodeId, State, VmView, format_node_id};
use tonic::{Code, Request, Response, Streaming};

use super::{Api, Reply, guest, history, logs, node, process, spec, view};
use crate::api::page::{asked, page};
use crate::cluster::Cluster;
use crate::error::{Context, Error, Result};
use crate::member::Member;
use crate::stream::{Answers, answers};
use crate::system::new_id;

/// How long an auto-removed VM stays for a client that said it would attach.
const ATTACHED_REMOVE_AFTER_MS: u32 = 60_000;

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
        Ok(create(&*self.member()?, request.into_inner()).await?.into())
    }

    async fn start_vm(&self, request: Request<StartVmRequest>) -> Reply<VmInfo> {
        self.act(Action::Start, request.into_inner()).await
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
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(list(&state, request.get_ref())?.into())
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
        Ok(history::restore(&*self.member()?, request.into_inner()).await?.into())
    }

    async fn export_vm(&self, request: Request<SnapshotRequest>) -> Reply<Self::ExportVmStream> {
        let member = self.member()?;
        Ok(answers(|sink| history::export(member, request.into_inner(), sink)).into())
    }

    async fn import_vm(&self, request: Request<Streaming<ImportVmRequest>>) -> Reply<VmInfo> {
        let import = tokio::spawn(history::import(self.member()?, request.into_inner()));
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

pub async fn find(cluster: &Cluster, name: &str) -> Result<VmView> {
    Ok(cluster.read().await?.find_vm(name)?.clone())
}

/// The node to ask about a VM that should be running.
pub fn running_on(state: &State, view: &VmView) -> Result<NodeId> {
    check_not_lost(state, view)?;
    let name = &view.vm.name;
    let why =
        if view.is_hibernated() { format!("; run `ignite resume {name}`") } else { String::new() };
    let not_running = || Error::conflict(format!("{name} is not running{why}"));
    view.node().filter(|_| !view.has_ended()).ok_or_else(not_running)
}

pub fn check_not_lost(state: &State, view: &VmView) -> Result<()> {
    if state.is_lost(view) {
        let node = state.node_name(view.vm.node_id);
        return Err(Error::conflict(format!(
            "{} is lost: its node, {node}, is down",
            view.vm.name
        )));
    }
    Ok(())
}

fn list(state: &State, request: &ListVmsRequest) -> Result<ListVmsResponse> {
    let mut views: Vec<&VmView> = match request.service.as_str() {
        "" => state.vms().collect(),
        name => state.replicas(&state.find_service(name)?.id).collect(),
    };
    let is_current = |view: &VmView| {
        let is_replaced = view.vm.replica.is_some() && !view.is_wanted();
        !view.has_ended() && !is_replaced || view.is_hibernated()
    };
    views.retain(|view| !view.is_removed() && (request.all || is_current(view)));
    // A service's replicas go by number, and the newest in a slot comes first.
    let order = |VmView { vm, .. }: &&VmView| match &vm.replica {
        Some(replica) => {
            let service = vm.name.rsplit_once('.').map_or(&*vm.name, |(name, _)| name);
            format!("{service}\0{:010}{:020}{}", replica.slot, !replica.generation, vm.id)
        }
        None => format!("{}\0\0{}", vm.name, vm.id),
    };
    let (views, next_page_token) = page(views, asked!(request), order)?;
    let vms = views.into_iter().map(|found| view::vm(state, found)).collect();
    Ok(ListVmsResponse { vms, next_page_token })
}

async fn create(member: &Member, request: CreateVmRequest) -> Result<VmInfo> {
    if !request.name.is_empty() {
        check_name("VM", &request.name)?;
    }
    let spec = spec::pin(member, &request.spec.unwrap_or_default(), request.no_pull).await?;
    if volumes_of(&spec).chain([&spec.hostname]).any(|name| is_template(name)) {
        return Err(Error::invalid("a {{…}} placeholder is for services only"));
    }
    let delay_ms = if request.will_attach { ATTACHED_REMOVE_AFTER_MS } else { 0 };
    let auto_remove_after_ms = request.auto_remove.then_some(delay_ms);
    let create = CreateVm {
        name: request.name,
        spec: Some(spec),
        auto_remove_after_ms,
        ..CreateVm::default()
    };
    launch(&member.cluster, create, &request.node, request.no_wait).await
}

/// Gives a new VM its id, its name if it has none, and its node if one is named.
pub async fn launch(
    cluster: &Cluster,
    create: CreateVm,
    node: &str,
    no_wait: bool,
) -> Result<VmInfo> {
    let id = new_id();
    let name = if create.name.is_empty() { format!("vm-{id:.6}") } else { create.name };
    let node_id = if node.is_empty() { 0 } else { node::find(cluster, &cluster.state(), node)?.id };
    let create = CreateVm { id: id.clone(), name, node_id, ..create };
    let state = cluster.propose(Command::CreateVm(create)).await?;
    let created =
        state.vm(&id).ok_or_else(|| Error::new(Code::NotFound, "the VM was removed at once"))?;
    if no_wait {
        return Ok(view::vm(&state, created));
    }
    settle(cluster, created.clone(), |view| view.is_running() || view.has_ended()).await
}

pub async fn control(cluster: &Cluster, action: Action, request: StopVmRequest) -> Result<VmInfo> {
    let grace_seconds = request.timeout_seconds.map(check_stop_timeout).transpose()?;
    let found = find(cluster, &request.vm).await?;
    if matches!(action, Action::Stop | Action::Restart | Action::Pause | Action::Unpause) {
        check_not_lost(&cluster.state(), &found)?;
    }
    let command = ControlVm {
        vm_id: found.vm.id.clone(),
        action: action.into(),
        grace_seconds,
        origin: None,
    };
    let state = cluster.propose(Command::ControlVm(command)).await?;
    let changed = state.vm(found.id()).unwrap_or(&found).clone();
    let run = changed.vm.run;
    match action {
        _ if request.no_wait => Ok(view::vm(&state, &changed)),
        Action::Stop => {
            settle(cluster, changed, |view| view.has_ended() || view.vm.run != run).await
        }
        Action::Pause | Action::Unpause => {
            settle(cluster, changed, |view| {
                view.status.paused == view.vm.paused || !view.is_wanted()
            })
            .await
        }
        Action::Remove | Action::ForceRemove => settle(cluster, changed, |_| false).await,
        _ => settle(cluster, changed, |view| view.is_running() || view.has_ended()).await,
    }
}

/// Waits until the VM passes `is_done` or is gone, and describes it as it was last seen.
pub async fn settle(
    cluster: &Cluster,
    mut last: VmView,
    is_done: impl Fn(&VmView) -> bool,
) -> Result<VmInfo> {
    let settled = cluster.wait(|state| {
        let Some(now) = state.vm(last.id()) else { return Some(Ok(view::vm(state, &last))) };
        last = now.clone();
        match check_not_lost(state, now) {
            Ok(()) => is_done(now).then(|| Ok(view::vm(state, now))),
            Err(lost) => Some(Err(lost)),
        }
    });
    settled.await?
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
