//! The part of `VmService` that deals in snapshots, which are on their VM's node.

use std::path::Path;
use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use ignite_node_cluster::{Cluster, PeerChannel};
use ignite_node_common::error::{Context, Error, Result, blocking, to_the_end};
use ignite_node_common::files::remove_tree;
use ignite_node_common::stream::Sink;
use ignite_node_common::system::new_id;
use ignite_node_common::transfer::Upload;
use ignite_node_storage::export;
use ignite_node_storage::history::{check_label, no_such};
use ignite_node_storage::images::trust;
use ignite_proto::api::{
    Branch, Chunk, DiffSnapshotsRequest, FileChange, ImportVmRequest, ListSnapshotsRequest,
    ListSnapshotsResponse, Mount, ObjectKind, RestoreSnapshotRequest, SnapshotInfo,
    SnapshotRequest, StopVmRequest, TimeTravelResponse, VmInfo, VmSpec, VmState, VolumeRoute,
};
use ignite_proto::peer::{
    FoundSnapshot, SnapshotOperation, SnapshotOutcome, peer_client::PeerClient,
    snapshot_operation::Kind,
};
use ignite_proto::store::{self, CreateVm, control_vm::Action};
use ignite_swarm::VmView;
use ignite_swarm::secret::key_of;
use ignite_swarm::spec::{check_name, describe};
use ignite_swarm::volume::{is_disk, volume_mounts, volumes_by};
use tonic::{Code, Streaming};

use crate::caller::Caller;
use crate::control::{control, find, launch, settle};
use crate::page::{asked, page};
use crate::{Member, spec};

/// A VM, and the way to its node.
async fn reach(cluster: &Cluster, name: &str) -> Result<(VmView, PeerClient<PeerChannel>)> {
    let (view, state) = (find(cluster, name).await?, cluster.state());
    let (name, node) = (&view.vm.name, view.vm.node_id);
    if view.node().is_none() {
        return Err(Error::conflict(format!("{name} is on no node")));
    } else if !state.is_ready(node) {
        return Err(Error::conflict(format!(
            "{name} is on {}, which is down",
            state.node_name(node)
        )));
    }
    Ok((view, cluster.peers.client(node)?))
}

async fn operate(cluster: &Cluster, vm_id: &str, kind: Kind) -> Result<SnapshotOutcome> {
    let (_, mut node) = reach(cluster, vm_id).await?;
    Ok(node
        .run_errand(SnapshotOperation { vm_id: vm_id.into(), kind: Some(kind) })
        .await?
        .into_inner())
}

pub async fn hibernate(cluster: &Cluster, name: &str) -> Result<VmInfo> {
    let found = find(cluster, name).await?;
    if found.vm.replica.is_some() {
        return Err(Error::conflict(format!(
            "{} is a replica, which its service keeps running",
            found.vm.name
        )));
    } else if !found.is_hibernated() {
        operate(cluster, found.id(), Kind::Hibernate(true)).await?;
    }
    let run = found.vm.run;
    settle(cluster, found, |view| view.has_ended() || view.vm.run != run).await
}

pub async fn resume(cluster: &Cluster, vm: String, no_wait: bool) -> Result<VmInfo> {
    let resumed =
        control(cluster, Action::Resume, StopVmRequest { vm, timeout_seconds: None, no_wait })
            .await?;
    if resumed.status() == VmState::Hibernated && !resumed.reason.is_empty() {
        return Err(Error::aborted(format!(
            "{} stays hibernated: {}",
            resumed.name, resumed.reason
        )));
    }
    Ok(resumed)
}

/// A hibernated VM runs for as long as this takes, so it finishes even if the client goes.
pub async fn take(cluster: &Arc<Cluster>, name: &str, label: String) -> Result<SnapshotInfo> {
    check_label(&label)?;
    let (cluster, found) = (cluster.clone(), find(cluster, name).await?);
    to_the_end(async move { take_awake(&cluster, found, label).await }).await
}

async fn take_awake(cluster: &Cluster, found: VmView, label: String) -> Result<SnapshotInfo> {
    if found.is_hibernated() {
        resume(cluster, found.vm.id.clone(), false).await?;
    }
    let taken = operate(cluster, found.id(), Kind::TakeSnapshot(label)).await;
    if found.is_hibernated() {
        hibernate(cluster, found.id()).await?;
    }
    Ok(taken?.snapshot.unwrap_or_default())
}

pub async fn list(
    cluster: &Cluster,
    request: &ListSnapshotsRequest,
) -> Result<ListSnapshotsResponse> {
    let (view, mut node) = reach(cluster, &request.vm).await?;
    let whole = ListSnapshotsRequest { vm: view.vm.id.clone(), ..Default::default() };
    let all = node.list_snapshots(whole).await?.into_inner().snapshots;
    let oldest_first = |it: &SnapshotInfo| format!("{:020}{}", it.created_at, it.id);
    let (snapshots, next_page_token) = page(all, asked!(request), oldest_first)?;
    Ok(ListSnapshotsResponse { snapshots, next_page_token })
}

pub async fn remove(cluster: &Cluster, request: SnapshotRequest) -> Result<SnapshotInfo> {
    let found = find(cluster, &request.vm).await?;
    Ok(operate(cluster, found.id(), Kind::RemoveSnapshot(request.snapshot))
        .await?
        .snapshot
        .unwrap_or_default())
}

pub async fn travel(
    cluster: &Arc<Cluster>,
    request: SnapshotRequest,
) -> Result<TimeTravelResponse> {
    let found = find(cluster, &request.vm).await?;
    check_has_no_export(found.spec())?;
    if let Some(mount) = volume_mounts(found.spec()).find(|it| it.read_only && is_disk(it)) {
        return Err(Error::conflict(format!(
            "that would also take back the volume {}, which {} may only read; use `ignite branch`",
            mount.volume, found.vm.name
        )));
    }
    trust::check_may_boot(&cluster.state(), found.spec())?;
    if found.is_hibernated() {
        locate(cluster, SnapshotRequest { vm: found.vm.id.clone(), ..request.clone() }).await?;
        resume(cluster, found.vm.id.clone(), false).await?;
    }
    let SnapshotOutcome { snapshot: left, reached } =
        operate(cluster, found.id(), Kind::TimeTravel(request.snapshot)).await?;
    let now = find(cluster, found.id()).await?;
    let arrived = settle(cluster, now, |view| view.is_running() || view.has_ended()).await?;
    if arrived.status() == VmState::Failed || arrived.started_at == 0 {
        let (name, reason) = (arrived.name, arrived.reason);
        return Err(Error::aborted(format!(
            "{name} could not go back: {reason}; what it left is snap:0"
        )));
    }
    Ok(TimeTravelResponse { reached, left })
}

pub async fn diff(
    cluster: Arc<Cluster>,
    request: DiffSnapshotsRequest,
    sink: Sink<FileChange>,
) -> Result<()> {
    let (view, mut node) = reach(&cluster, &request.vm).await?;
    sink.relay(
        node.diff_snapshots(DiffSnapshotsRequest { vm: view.vm.id.clone(), ..request })
            .await?
            .into_inner(),
    )
    .await
}

/// With a VM and no reference, this takes a snapshot. With no VM, it asks every node.
async fn locate(cluster: &Arc<Cluster>, mut request: SnapshotRequest) -> Result<FoundSnapshot> {
    if !request.vm.is_empty() {
        if request.snapshot.is_empty() {
            request.snapshot = take(cluster, &request.vm, String::new()).await?.id;
        }
        let (view, mut node) = reach(cluster, &request.vm).await?;
        return Ok(node
            .find_snapshot(SnapshotRequest { vm: view.vm.id.clone(), ..request })
            .await?
            .into_inner());
    }
    let state = cluster.read().await?;
    let nodes = state
        .nodes()
        .filter(|node| state.is_ready(node.id))
        .filter_map(|it| cluster.peers.client(it.id).ok());
    let asked = nodes
        .zip(std::iter::repeat(request.clone()))
        .map(|(mut node, request)| async move { node.find_snapshot(request).await });
    let mut found: Vec<FoundSnapshot> =
        join_all(asked).await.into_iter().flatten().map(|it| it.into_inner()).collect();
    found.dedup_by_key(|it| it.origin.as_ref().map(|origin| origin.snapshot_id.clone()));
    match found.pop() {
        Some(_) if !found.is_empty() => {
            Err(Error::invalid("more than one snapshot's id starts so; give more of it"))
        }
        only => only.ok_or_else(|| no_such(&request.snapshot)),
    }
}

pub async fn restore(
    member: &Member,
    caller: &Caller,
    request: RestoreSnapshotRequest,
) -> Result<VmInfo> {
    let RestoreSnapshotRequest { snapshot, vm, branch } = request;
    let branch = check_branch(&member.cluster, branch).await?;
    let found = locate(&member.cluster, SnapshotRequest { vm, snapshot }).await?;
    start_branch(member, caller, found, branch, false).await
}

/// The guest's kernel has a session with the server, which a copy of it would corrupt.
fn check_has_no_export(spec: &store::VmSpec) -> Result<()> {
    volumes_by(spec, VolumeRoute::Nfs).next().map_or(Ok(()), |name| {
        Err(Error::conflict(format!(
            "a snapshot of a VM that has the NFS volume {name} cannot be run"
        )))
    })
}

/// A branch writes to no folder but those that it is given, and reads only those of the `original` in the
/// state. What a snapshot says of them may have come in a file from elsewhere.
async fn choose_binds(
    member: &Member,
    caller: &Caller,
    asked: &mut VmSpec,
    given: Vec<Mount>,
    original: &[Mount],
) -> Result<()> {
    let mut kept = VmSpec::default();
    for mount in asked.mounts.iter_mut().filter(|mount| mount.bind.is_some()) {
        let is_there =
            |it: &&Mount| it.bind.is_some() && Path::new(&it.target) == Path::new(&mount.target);
        *mount = match (given.iter().find(is_there), original.iter().find(is_there)) {
            (Some(new), _) => new.clone(),
            (None, Some(old)) => {
                let old = Mount { read_only: true, ..old.clone() };
                kept.mounts.push(old.clone());
                old
            }
            (None, None) => {
                let target = &mount.target;
                return Err(Error::invalid(format!(
                    "the VM had a host's path at {target:?}; give it one with -v"
                )));
            }
        };
    }
    if let Some(extra) = given.iter().find(|it| it.bind.is_none() || !asked.mounts.contains(it)) {
        let target = &extra.target;
        return Err(Error::invalid(format!(
            "a branch can only replace a host's path with another, and not {target:?}"
        )));
    }
    caller.grant(member, asked, Some(&kept)).await
}

/// What can be refused before a snapshot is taken or a file is read.
async fn check_branch(cluster: &Cluster, branch: Option<Branch>) -> Result<Branch> {
    let branch = branch.unwrap_or_default();
    if !branch.name.is_empty() {
        check_name("VM", &branch.name)?;
        if cluster.read().await?.find_vm(&branch.name).is_ok_and(|view| view.vm.name == branch.name)
        {
            return Err(Error::taken(
                ObjectKind::Vm,
                &branch.name,
                format!("the name {} is in use by a VM", branch.name),
            ));
        }
    }
    Ok(branch)
}

/// The snapshot's description goes through every check that a client's would.
async fn start_branch(
    member: &Member,
    caller: &Caller,
    found: FoundSnapshot,
    branch: Branch,
    is_imported: bool,
) -> Result<VmInfo> {
    let (state, saved) =
        (member.cluster.state(), found.note.and_then(|note| note.spec).unwrap_or_default());
    let (image_id, had_network) = (saved.image_id.clone(), !saved.networks.is_empty());
    if branch.networks.is_empty() && saved.networks.iter().any(|id| state.network(*id).is_none()) {
        return Err(Error::conflict(
            "the VM was on a network that this swarm does not have; choose one with --network",
        ));
    }
    check_has_no_export(&saved)?;
    let mut asked = describe(&state, saved);
    let holder = found.origin.as_ref().and_then(|origin| state.vm(&origin.folder));
    let original = holder.map_or(&[][..], |view| &view.spec().mounts);
    choose_binds(member, caller, &mut asked, branch.mounts, original).await?;
    if !branch.networks.is_empty() {
        if had_network == (branch.networks == ["none"]) {
            return Err(Error::invalid(
                "a branch has a network if, and only if, its snapshot had one",
            ));
        }
        asked.networks = branch.networks;
    }
    (asked.ports, asked.aliases, asked.placement) = (branch.ports, Vec::new(), None);
    asked.hostname.clear();
    asked.ip.clear();
    // Never the snapshot's own, or a file from elsewhere would choose where this swarm's nodes connect to.
    asked.logging = holder.and_then(|view| view.spec().logging.clone());
    // The first disk is the root filesystem's.
    let sizes = found.disk_bytes.iter().skip(1);
    for (mount, bytes) in asked.mounts.iter_mut().filter(|mount| is_disk(mount)).zip(sizes) {
        (mount.volume, mount.anonymous, mount.size_mb) = (String::new(), true, bytes >> 20);
        mount.volume_options.clear();
    }
    // What was served to it is in no snapshot, so it can only go on reading that.
    for mount in asked.mounts.iter_mut().filter(|mount| !mount.volume.is_empty()) {
        if is_disk(mount) {
            return Err(Error::new(Code::DataLoss, "the snapshot lacks one of its disks"));
        } else if is_imported {
            let name = &mount.volume;
            return Err(Error::conflict(format!(
                "the volume {name:?} was served to the VM, and is not in the file"
            )));
        }
        mount.read_only = true;
    }
    // Its memory has the values. A later boot gets those of the same secrets, and never of namesakes.
    asked.files.retain(|file| {
        let id = |key: &str| key.split('.').next().map(String::from);
        state
            .find_secret(&file.name, file.config)
            .is_ok_and(|secret| id(&key_of(secret)) == id(&file.value))
    });
    if !image_id.is_empty() && state.image(&image_id).is_none() {
        return Err(Error::conflict("the snapshot's image is not in this swarm"));
    }
    spec::check_host(&member.cluster.state(), &asked).await?;
    let image = spec::image_of(&state, &asked, Some(&image_id))?;
    let mut spec = spec::pin_exactly(&state, &asked, image)?;
    let served = spec.mounts.iter_mut().filter(|mount| !mount.volume.is_empty());
    served.for_each(|mount| mount.set_route(VolumeRoute::Served));
    let create = CreateVm {
        name: branch.name,
        spec: Some(spec),
        origin: found.origin,
        ..CreateVm::default()
    };
    launch(&member.cluster, create, &branch.node, false).await
}

pub async fn export(
    member: Arc<Member>,
    request: SnapshotRequest,
    sink: Sink<Chunk>,
) -> Result<()> {
    let (cluster, is_fresh) = (member.cluster.clone(), request.snapshot.is_empty());
    // On a task of its own, so that a snapshot taken for the purpose goes even if the client does.
    to_the_end(async move {
        let found = locate(&cluster, request).await?;
        let origin = found.origin.clone().unwrap_or_default();
        let written = export::write(&cluster, &member.images, found, sink).await;
        if is_fresh {
            let _ =
                operate(&cluster, &origin.folder, Kind::RemoveSnapshot(origin.snapshot_id)).await;
        }
        written
    })
    .await
}

/// Await it to the end, for it has a folder to remove.
pub async fn import(
    member: Arc<Member>,
    caller: Caller,
    mut requests: Streaming<ImportVmRequest>,
) -> Result<VmInfo> {
    let (first, staging) = (requests.message().await?.unwrap_or_default(), new_id());
    let branch = check_branch(&member.cluster, first.branch).await?;
    let file = Upload::new(first.data, requests.map_ok(|request| request.data));
    let Member { cluster, images, histories, .. } = &*member;
    let started = match export::read(cluster, images, histories, &staging, file).await {
        Ok(found) => start_branch(&member, &caller, found, branch, true).await,
        Err(error) => Err(error),
    };
    let dir = member.histories.vm_dir(&staging);
    blocking(move || remove_tree(&dir)).await.context("cannot tidy up")?;
    started
}
