//! Whether a VM may be on a node, and if not, why. Planning and applying ask the same questions.

use ignite_cpu::Features;
use ignite_proto::api::ObjectKind;
use ignite_proto::store::{Node, Replica, VmSpec};
use ignite_proto::vmm::CpuModel;

use crate::bind::binds_of;
use crate::constraint::Constraint;
use crate::volume::options::is_shared;
use crate::volume::{disks_of, volume_mounts};
use crate::{NodeId, Reject, State, format_node_id};

/// At level 1, where a node may have no SCSI controller for those that QEMU's board has no slot for.
const MAX_QEMU_VOLUMES: usize = 3;

/// Fails if the VM would not fit even an empty node.
pub fn check_fits_somewhere(state: &State, memory_mib: u64) -> Result<(), Reject> {
    let offers = state.nodes().filter_map(|node| node.process.as_ref());
    match offers.map(|process| process.memory_mib).max() {
        Some(largest) if largest < memory_mib => Err(Reject::NoRoom(format!(
            "no node has {memory_mib} MiB of memory: the largest offers {largest} MiB; ask for \
             less, or add a bigger node"
        ))),
        _ => Ok(()),
    }
}

/// The reason does not quote what is free, so it stays the same as other VMs come and go.
fn no_room(state: &State, memory_mib: u64) -> Reject {
    check_fits_somewhere(state, memory_mib).err().unwrap_or_else(|| {
        Reject::NoRoom(format!(
            "no ready, active node has {memory_mib} MiB of memory free; stop a VM, ask for less, \
             or add a node"
        ))
    })
}

pub(crate) fn check_room(state: &State, id: NodeId, memory_mib: u64) -> Result<(), Reject> {
    let node =
        state.node(id).ok_or_else(|| Reject::no_such(ObjectKind::Node, &format_node_id(id)))?;
    if !state.is_ready(id) {
        return Err(Reject::Conflict(format!("the node {} is down", node.name)));
    }
    let free_mib = state.free_mib(id);
    if free_mib < memory_mib {
        return Err(Reject::NoRoom(format!(
            "the VM needs {memory_mib} MiB of memory, and {} has {free_mib} MiB free",
            node.name
        )));
    }
    Ok(())
}

/// As [`check_room`], for a VM that is not on the node yet.
pub(crate) fn check_takes_more(state: &State, id: NodeId, memory_mib: u64) -> Result<(), Reject> {
    check_room(state, id, memory_mib)?;
    if !state.takes_vms(id) {
        let name = state.node_name(id);
        if !state.keeps_up(id) {
            return Err(Reject::Conflict(format!("the disk of {name} is full or stalled")));
        }
        return Err(Reject::Conflict(format!(
            "{name} takes no more VMs; run `ignite node update --availability active {name}`"
        )));
    }
    Ok(())
}

/// The part that no other VM has a bearing on.
pub(crate) fn check_matches(state: &State, spec: &VmSpec, node: &Node) -> Result<(), Reject> {
    let mut constraints = spec.placement.iter().flat_map(|placement| &placement.constraints);
    let holds = |text: &&String| Constraint::parse(text).is_ok_and(|it| it.holds_on(node));
    if let Some(text) = constraints.find(|text| !holds(text)) {
        return Err(Reject::Conflict(format!("{} does not meet the constraint {text}", node.name)));
    }
    if disks_of(spec).count() > MAX_QEMU_VOLUMES
        && state.level() < 2
        && node.process.as_ref().is_some_and(|process| process.engine == "qemu")
    {
        return Err(Reject::Conflict(format!(
            "{} has the qemu engine, which takes {MAX_QEMU_VOLUMES} volumes a VM until every node \
             is upgraded",
            node.name
        )));
    }
    Ok(())
}

impl State {
    /// Fails unless this node lets a VM mount its own paths, and has the storage of its volumes.
    pub(crate) fn check_mounts_suit(&self, spec: &VmSpec, node: NodeId) -> Result<(), Reject> {
        let mut own = binds_of(spec).filter(|bind| !bind.on_client_node);
        own.try_for_each(|bind| self.rights_to(bind, node).map(drop))?;
        match volume_mounts(spec)
            .find(|it| is_shared(self.options_of(it)) && !self.has_shared_dir(node))
        {
            Some(mount) => Err(Reject::Conflict(format!(
                "the volume {} is in the shared directory, and {} has no --shared-dir that answers",
                mount.volume,
                self.node_name(node)
            ))),
            None => Ok(()),
        }
    }
}

pub(super) fn max_per_node(spec: &VmSpec) -> Option<u64> {
    spec.placement.as_ref().map(|it| it.max_per_node.into()).filter(|max| *max > 0)
}

/// As [`check_matches`], minding the node's other VMs, and `more` slots of the service besides.
pub(super) fn check_belongs(
    state: &State,
    spec: &VmSpec,
    replica: Option<&Replica>,
    id: NodeId,
    more: u64,
) -> Result<(), Reject> {
    let node =
        state.node(id).ok_or_else(|| Reject::no_such(ObjectKind::Node, &format_node_id(id)))?;
    check_matches(state, spec, node)?;
    state.check_mounts_suit(spec, id)?;
    state.check_host_ports(spec, replica.map_or("", |it| &it.service_id), id)?;
    let Some((max, replica)) = max_per_node(spec).zip(replica) else { return Ok(()) };
    let siblings = state.vms_at(id).filter(|view| view.is_wanted()).map(|view| view.replica());
    let siblings =
        siblings.filter(|it| it.service_id == replica.service_id && it.slot != replica.slot);
    if siblings.count() as u64 + more >= max {
        return Err(Reject::NoRoom(format!(
            "{} has the maximum of {max} replicas per node",
            node.name
        )));
    }
    Ok(())
}

/// Fails unless a node can go on with a guest that began on this engine and was promised this processor.
pub(crate) fn check_continues(
    state: &State,
    name: &str,
    engine: &str,
    cpu: Option<&CpuModel>,
    id: NodeId,
) -> Result<(), Reject> {
    let (process, node) = (state.process(id), state.node_name(id));
    let theirs = process.map_or("", |process| &process.engine);
    if theirs != engine {
        return Err(Reject::Conflict(format!(
            "{name} runs on the {engine} engine, and {node} has the {theirs} engine"
        )));
    }
    match process
        .and_then(|it| it.cpu.as_ref())
        .zip(cpu)
        .and_then(|(host, guest)| host.shortfall(guest))
    {
        Some(shortfall) => Err(Reject::Conflict(format!(
            "the processor of {node} {shortfall}; {name} must restart to do without"
        ))),
        None => Ok(()),
    }
}

/// Fails unless a new VM may start on this node now.
pub(crate) fn check_admits(
    state: &State,
    spec: &VmSpec,
    replica: Option<&Replica>,
    id: NodeId,
) -> Result<(), Reject> {
    state.check_volumes_at(spec, replica, id)?;
    state.check_binds_are_there(spec)?;
    check_takes_more(state, id, spec.memory_mib)?;
    check_belongs(state, spec, replica, id, 0)
}

/// Why no node was found. Memory is blamed if some node lacks nothing else.
pub(super) fn no_node(state: &State, spec: &VmSpec, replica: Option<&Replica>) -> Reject {
    let active = state.nodes().filter(|node| state.takes_vms(node.id));
    let verdicts = active.map(|node| check_belongs(state, spec, replica, node.id, 0).err());
    let causes: Vec<Reject> = verdicts.collect::<Option<_>>().unwrap_or_default();
    let is_near = |it: &&Reject| matches!(it, Reject::NoRoom(_) | Reject::Denied(_));
    let nearest = causes.iter().find(is_near).or(causes.first());
    match nearest {
        Some(cause) => Reject::NoRoom(format!("no ready, active node suits it: {cause}")),
        None => no_room(state, spec.memory_mib),
    }
}
