//! Chooses a node for a VM.
//!
//! Memory is reserved and vCPUs are not. Among the nodes with room, the one with the fewest
//! replicas of the same service wins, then the one with the fewest VMs, then the lowest id. A node that
//! has just failed to start a VM comes last, or its emptiness would attract every one.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::{Load, NodeId, Reject, State, format_node_id};

const FAULT_REMEMBERED_MS: i64 = 5 * 60_000;

/// Places one VM. `service_id` is empty for a standalone one.
pub(crate) fn plan_placement(
    state: &State,
    now: i64,
    memory_mib: u64,
    service_id: &str,
    suits: impl Fn(NodeId) -> bool,
) -> Result<NodeId, Reject> {
    check_fits_somewhere(state, memory_mib)?;
    let mut placer = Placer::new(state, now);
    placer.queue(service_id, suits).place(memory_mib).ok_or_else(|| no_room(state, memory_mib))
}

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
pub(super) fn no_room(state: &State, memory_mib: u64) -> Reject {
    check_fits_somewhere(state, memory_mib).err().unwrap_or_else(|| {
        Reject::NoRoom(format!(
            "no ready, active node has {memory_mib} MiB of memory free; stop a VM, ask for less, \
             or add a node"
        ))
    })
}

pub(crate) fn check_room(state: &State, id: NodeId, memory_mib: u64) -> Result<(), Reject> {
    let node = state.node(id).ok_or_else(|| Reject::no_such("node", &format_node_id(id)))?;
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
        return Err(Reject::Conflict(format!(
            "{name} takes no more VMs; run `ignite node update --availability active {name}`"
        )));
    }
    Ok(())
}

/// Places many VMs, counting each against the ones after it.
pub(super) struct Placer<'a> {
    state: &'a State,
    now: i64,
    added: BTreeMap<NodeId, Load>,
}

/// The nodes in order of preference for one service.
pub(super) struct Queue<'a, 'p> {
    placer: &'p mut Placer<'a>,
    /// A recent fault, replicas of the service, all VMs, and the node.
    nodes: BinaryHeap<Reverse<(bool, u64, u64, NodeId)>>,
}

impl<'a> Placer<'a> {
    pub fn new(state: &'a State, now: i64) -> Self {
        Self { state, now, added: BTreeMap::new() }
    }

    pub fn queue(&mut self, service_id: &str, suits: impl Fn(NodeId) -> bool) -> Queue<'a, '_> {
        let state = self.state;
        let replicas = state.index.replicas.get(service_id);
        let nodes = state
            .nodes()
            .map(|node| node.id)
            .filter(|id| state.takes_vms(*id) && suits(*id))
            .map(|id| {
                let same = replicas.and_then(|replicas| replicas.wanted_on.get(&id));
                let added = self.added.get(&id).map_or(0, |load| load.vms);
                let recent = (id, self.now - FAULT_REMEMBERED_MS, String::new())
                    ..(id, i64::MAX, String::new());
                let is_suspect = state.index.faults.range(recent).next().is_some();
                Reverse((is_suspect, same.copied().unwrap_or(0), state.load(id).vms + added, id))
            })
            .collect();
        Queue { placer: self, nodes }
    }
}

impl Queue<'_, '_> {
    /// A service's replicas are all one size, so a node without room is not tried again.
    pub fn place(&mut self, memory_mib: u64) -> Option<NodeId> {
        while let Some(Reverse((is_suspect, same, vms, id))) = self.nodes.pop() {
            let added = self.placer.added.entry(id).or_default();
            if self.placer.state.free_mib(id) >= added.memory_mib + memory_mib {
                added.memory_mib += memory_mib;
                added.vms += 1;
                self.nodes.push(Reverse((is_suspect, same + 1, vms + 1, id)));
                return Some(id);
            }
        }
        None
    }
}
