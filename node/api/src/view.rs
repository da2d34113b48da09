//! The state's records, as the public API shows them.

use std::net::Ipv4Addr;

use ignite_node_cluster::Cluster;
use ignite_node_cluster::health::Degraded;
use ignite_node_common::system::now_ms;
use ignite_proto::api::{
    HistoryEntry, ImageHistory, ImageInfo, NodeAvailability, NodeInfo, NodeRole, NodeStatus,
    RolloutInfo, ServiceInfo, VmInfo, VmState,
};
use ignite_proto::store::{Availability, Desired, Image, Node, Phase, Rollout, Service};
use ignite_swarm::service::ServiceExt;
use ignite_swarm::{State, VmView, format_node_id, ports, spec};

pub fn node(cluster: &Cluster, state: &State, degraded: &Degraded, node: &Node) -> NodeInfo {
    let (process, load) = (node.process.clone().unwrap_or_default(), state.load(node.id));
    let role = match &*cluster.raft.status().borrow() {
        raft if raft.leader == Some(node.id) => NodeRole::Leader,
        raft if raft.voters.contains(&node.id) => NodeRole::Voter,
        _ => NodeRole::Learner,
    };
    NodeInfo {
        id: format_node_id(node.id),
        name: node.name.clone(),
        address: process.address,
        status: if state.is_ready(node.id) { NodeStatus::Ready } else { NodeStatus::Down }.into(),
        availability: match node.availability() {
            Availability::Active => NodeAvailability::Active,
            Availability::Pause => NodeAvailability::Pause,
            Availability::Drain => NodeAvailability::Drain,
        }
        .into(),
        labels: node.labels.clone(),
        version: node.version,
        role: role.into(),
        engine: process.engine,
        cpus: process.cpus,
        memory_mb: process.memory_mib,
        reserved_memory_mb: load.memory_mib,
        vms: load.vms as u32,
        joined_at: node.joined_at,
        release: process.release,
        overlay_ip: Ipv4Addr::from(node.overlay_address).to_string(),
        allowed_binds: node.allowed_binds.clone(),
        has_shared_dir: node.has_shared_dir,
        is_self: node.id == cluster.node_id,
        degraded: degraded.get(&node.id).cloned().unwrap_or_default(),
    }
}

pub fn service(state: &State, service: &Service) -> ServiceInfo {
    let stored = service.spec.clone().unwrap_or_default();
    let count = |test: &dyn Fn(&VmView) -> bool| {
        state.replicas(&service.id).filter(|view| test(view) && !state.is_lost(view)).count() as u32
    };
    let waiting =
        service.active_rollout().and_then(|_| state.unmet_dependency(service)).unwrap_or_default();
    let is_completed = |view: &VmView| view.is_final() && view.has_succeeded();
    ServiceInfo {
        id: service.id.clone(),
        name: service.name.clone(),
        image: stored.image.clone(),
        replicas: state.slots_wanted(service),
        exclusive: service.exclusive,
        running: count(&|view| view.is_wanted() && view.is_running()),
        stopping: count(&|view| view.is_stopping()),
        ready: count(&VmView::is_ready),
        completed: count(&is_completed),
        failed: count(&|view| view.is_final() && !view.has_succeeded()),
        updated: count(&|view| {
            view.replica().revision == service.revision && (view.is_ready() || is_completed(view))
        }),
        declared: service.declared.clone(),
        policy: service.policy.clone(),
        version: service.version,
        stack: service.stack.clone(),
        rollout: service.rollout.clone().map(|rollout| {
            let Rollout { number, state, failed, message, started_at, finished_at, .. } = rollout;
            RolloutInfo { waiting, number, state, failed, message, started_at, finished_at }
        }),
        image_id: stored.image_id.clone(),
        ip: Some(service.address)
            .filter(|ip| *ip != 0)
            .map(|ip| Ipv4Addr::from(ip).to_string())
            .unwrap_or_default(),
        ports: ports::describe(&stored.ports),
        spec: Some(spec::describe(state, stored)),
        created_at: service.created_at,
        updated_at: service.updated_at,
    }
}

/// A VM's state, and the reason for it.
pub fn vm_state<'a>(state: &State, view: &'a VmView) -> (VmState, &'a str) {
    let (vm, status) = (&view.vm, &view.status);
    match status.phase() {
        _ if state.is_lost(view) && state.node(vm.node_id).is_some_and(|it| it.away_since != 0) => {
            (VmState::Lost, "its node has stopped, and will bring it back")
        }
        _ if state.is_lost(view) => (VmState::Lost, "its node is down"),
        _ if view.is_restarting() => (VmState::Restarting, &*status.reason),
        Phase::Pending => (VmState::Pending, &*status.reason),
        Phase::Starting => (VmState::Starting, &*status.reason),
        Phase::Running => {
            let reason = if vm.held_back.is_empty() { &status.reason } else { &vm.held_back };
            (if status.paused { VmState::Paused } else { VmState::Running }, &**reason)
        }
        Phase::Exited if view.is_new() => (VmState::Created, ""),
        Phase::Exited => (VmState::Exited, &*status.reason),
        Phase::Hibernated => (VmState::Hibernated, &*status.reason),
        Phase::Failed => (VmState::Failed, &*status.reason),
    }
}

pub fn vm(state: &State, view: &VmView) -> VmInfo {
    let (vm, status, stored) = (&view.vm, &view.status, view.spec());
    let replica = vm.replica.clone().unwrap_or_default();
    let (shown, reason) = vm_state(state, view);
    let service = state.service(&replica.service_id);
    let obstacle = view.is_restarting().then(|| state.restart_obstacle(view)).flatten();
    VmInfo {
        health: status.health,
        stack: service.map(|service| service.stack.clone()).unwrap_or_default(),
        up_to_date: service.is_none_or(|service| service.revision == replica.revision),
        is_final: replica.is_final,
        auto_remove: view.vm.auto_remove_after_ms.is_some(),
        awaits_turn: shown == VmState::Pending
            && (replica.not_before > now_ms()
                || replica.awaits_dependencies
                    && service.is_some_and(|it| state.unmet_dependency(it).is_some())),
        id: vm.id.clone(),
        image: stored.image.clone(),
        status: shown.into(),
        vcpus: stored.vcpus,
        memory_mb: view.memory_mib(),
        memory_ceiling_mb: status.memory_ceiling_mib,
        created_at: vm.created_at,
        name: vm.name.clone(),
        node: view.node().map(|id| state.node_name(id)).unwrap_or_default(),
        node_id: view.node().map(format_node_id).unwrap_or_default(),
        reason: obstacle.map_or(reason.to_owned(), |cause| format!("waiting: {cause}")),
        restart: vm.restarts.and_then(|it| it.rule),
        restart_count: vm.restarts.map_or(0, |it| it.count),
        exit_code: status.exit_code,
        service: service.map(|service| service.name.clone()).unwrap_or_default(),
        service_id: replica.service_id,
        slot: replica.slot,
        started_at: status.started_at,
        finished_at: status.finished_at,
        image_id: stored.image_id.clone(),
        spec: Some(spec::describe(state, stored.clone())),
        wanted: vm.desired() == Desired::Running,
        moving_to: view.target().map(|id| state.node_name(id)).unwrap_or_default(),
        ip: view.address().map(|ip| ip.to_string()).unwrap_or_default(),
        ports: ports::describe(&stored.ports),
    }
}

pub fn image(state: &State, image: &Image) -> ImageInfo {
    let oci = image.oci.clone().unwrap_or_default();
    let holders = image.holders.iter().filter(|id| state.is_ready(**id));
    let mut nodes: Vec<_> = holders.map(|id| state.node_name(*id)).collect();
    nodes.sort();
    ImageInfo {
        id: image.id.clone(),
        tags: state.tags_of(&image.id).cloned().collect(),
        size_bytes: image.boot.as_ref().map_or(0, |blob| blob.size),
        created_at: oci.created_at,
        nodes,
        entrypoint: oci.entrypoint,
        cmd: oci.cmd,
        env: oci.env,
        workdir: oci.workdir,
        user: oci.user,
        stop_signal: oci.stop_signal,
        vmif: oci.vmif,
        has_kernel: oci.kernel.is_some(),
        layers: oci.layers.into_iter().map(|layer| layer.digest).collect(),
        ..ImageInfo::default()
    }
}

/// `document` is the image's configuration. A layer that its history leaves out gets a blank entry.
pub fn history(image: &Image, document: &serde_json::Value) -> ImageHistory {
    let mut layers = image.oci.iter().filter(|oci| !oci.vmif).flat_map(|oci| &oci.layers);
    let mut entries = Vec::new();
    for entry in document["history"].as_array().into_iter().flatten() {
        let text = |key| entry[key].as_str().unwrap_or_default().to_owned();
        let layer = (entry["empty_layer"] != true).then(|| layers.next()).flatten();
        entries.push(HistoryEntry {
            created_at: ignite_parse::time::rfc3339(&text("created")).unwrap_or(0),
            created_by: text("created_by"),
            comment: text("comment"),
            size_bytes: layer.map_or(0, |layer| layer.size),
            image_id: String::new(),
        });
    }
    entries
        .extend(layers.map(|layer| HistoryEntry { size_bytes: layer.size, ..Default::default() }));
    entries.last_mut().into_iter().for_each(|newest| newest.image_id = image.id.clone());
    entries.reverse();
    ImageHistory { entries }
}
