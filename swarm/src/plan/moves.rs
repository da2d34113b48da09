//! Where a running VM may go, and which ones should: off a node that is being drained, or towards
//! an even load.

use std::collections::BTreeMap;

use ignite_cpu::Features;
use ignite_proto::store::{Node, Volume};
use ignite_proto::vmm::CpuModel;

use super::fit::{check_belongs, check_continues, check_matches, check_takes_more};
use super::placement::plan_placement;
use crate::bind::{binds_of, own_nodes_bind};
use crate::constraint::groups_of;
use crate::growth::grown_to;
use crate::reject::quote;
use crate::service::ServiceExt;
use crate::volume::options::is_shared;
use crate::{NodeId, Reject, State, VmView};

/// Bounds a plan. What does not fit goes in the next.
pub const MAX_MOVES: usize = 256;
/// How many of the emptiest nodes are tried as the target of each move.
const TARGETS_TRIED: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Move {
    pub vm_id: String,
    pub from: NodeId,
    pub to: NodeId,
}

/// What a VM that boots on `node` is promised: the features that all nodes of its make share.
pub fn plan_cpu(state: &State, node: NodeId) -> Option<CpuModel> {
    let staying = state.nodes().filter(|node| !node.leaving);
    let others = staying.filter_map(|node| node.process.as_ref()?.cpu.as_ref());
    Some(others.fold(state.process(node)?.cpu.clone()?, |all, one| all.common(one)))
}

/// Fails for a running VM that can go to no node at all.
pub(crate) fn check_may_move(view: &VmView) -> Result<(), Reject> {
    let name = &view.vm.name;
    if view.replica().home != 0 {
        return Err(Reject::Conflict(format!(
            "{name} is its global service's replica for that node"
        )));
    }
    if view.vm.builder != 0 {
        return Err(Reject::Conflict(format!("{name} is a step of a build, which ends by itself")));
    }
    if let Some(bind) =
        own_nodes_bind(view.spec()).filter(|_| !view.has_ended() || view.is_hibernated())
    {
        return Err(Reject::Conflict(format!(
            "{name} has its own node's {}, so it can only start afresh on another",
            quote(&bind.path)
        )));
    }
    if !view.has_ended() && (view.vm.paused || view.status.paused) {
        return Err(Reject::Conflict(format!(
            "{name} is paused; run `ignite unpause {name}` first"
        )));
    }
    Ok(())
}

/// Fails unless `target` has the VM's engine and processor features, and meets its constraints.
fn check_suits(state: &State, view: &VmView, target: NodeId) -> Result<(), Reject> {
    let (name, source) = (&view.vm.name, view.vm.node_id);
    if target == source {
        return Err(Reject::Conflict(format!("{name} is already on {}", state.node_name(target))));
    }
    let engine = state.process(source).map_or("", |process| &process.engine);
    check_continues(state, name, engine, view.status.cpu.as_ref(), target)?;
    check_belongs(state, view.spec(), view.vm.replica.as_ref(), target, 0)
}

pub(crate) fn check_target(state: &State, view: &VmView, target: NodeId) -> Result<(), Reject> {
    check_suits(state, view, target)?;
    check_takes_more(state, target, view.memory_mib())
}

/// The scheduler's choice among the nodes that `allows`.
pub fn plan_target(
    state: &State,
    now: i64,
    view: &VmView,
    allows: impl Fn(NodeId) -> bool,
) -> Result<NodeId, Reject> {
    check_may_move(view)?;
    let memory_mib = view.memory_mib();
    let suits = |node| allows(node) && check_suits(state, view, node).is_ok();
    let spec = grown_to(view.spec(), memory_mib);
    plan_placement(state, now, &spec, service_of(view).unwrap_or(""), suits).map_err(|_| {
        let others = || state.nodes().filter(|node| node.id != view.vm.node_id);
        let with_room =
            others().filter(|node| check_takes_more(state, node.id, memory_mib).is_ok());
        let cause = match with_room.filter_map(|n| check_suits(state, view, n.id).err()).next() {
            Some(unsuited) => unsuited.to_string(),
            None => format!("no other active node has {memory_mib} MiB of memory free"),
        };
        Reject::NoRoom(format!("{} has nowhere to go: {cause}", view.vm.name))
    })
}

/// Whether a drain stops this replica for its service to start another, since it cannot teleport.
pub fn is_replaced_in_drain(state: &State, view: &VmView) -> bool {
    let (spec, replica) = (view.spec(), view.vm.replica.as_ref());
    let suits = |node: &Node| {
        check_takes_more(state, node.id, spec.memory_mib).is_ok()
            && check_belongs(state, spec, replica, node.id, 0).is_ok()
    };
    replica.is_some() && own_nodes_bind(spec).is_some() && state.nodes().any(suits)
}

/// Where a drain sends a volume that no VM is using. One service's volumes all go the same way.
pub fn plan_volume_target(state: &State, volume: &Volume) -> Result<NodeId, Reject> {
    let name = &volume.name;
    let is_waiting = |view: &&VmView| view.vm.node_id == volume.node_id && view.has_ended();
    // One that others are served can be served to that VM too.
    let is_needed_there = state.volume_clients(name).next().is_none();
    if let Some(view) = state.vms_mounting(name).find(is_waiting).filter(|_| is_needed_there) {
        let vm = &view.vm.name;
        return Err(Reject::Conflict(format!("the stopped VM {vm} needs the volume {name} there")));
    }
    let service = state.services_mounting(name).next();
    let key = service.map_or(name, |service| &service.id);
    let salt =
        key.bytes().fold(0_u64, |sum, byte| sum.wrapping_mul(0x0100_0000_01b3) ^ u64::from(byte));
    let suits = |node: &&Node| {
        node.id != volume.node_id
            && state.takes_vms(node.id)
            && (node.has_shared_dir || !is_shared(&volume.options))
            && service.is_none_or(|service| check_matches(state, service.spec(), node).is_ok())
    };
    let needed = service.map_or(0, |service| service.spec().memory_mib);
    let targets = state.nodes().filter(suits).map(|node| node.id);
    targets.max_by_key(|id| (state.free_mib(*id) >= needed, id ^ salt)).ok_or_else(|| {
        Reject::NoRoom(format!(
            "the volume {name} has nowhere to go: no other active node suits it"
        ))
    })
}

fn service_of(view: &VmView) -> Option<&str> {
    view.vm.replica.as_ref().map(|replica| replica.service_id.as_str())
}

/// Moves that can be made in this order, each VM at most once.
///
/// A move either spreads a service's replicas better, or leaves that as it is and evens out the
/// share of memory that is reserved. Each lowers a sum of squares, so plans cannot go in circles.
pub fn plan_rebalance(state: &State) -> Vec<Move> {
    let mut books = Books::open(state);
    std::iter::from_fn(|| books.next_move()).take(MAX_MOVES).collect()
}

/// The loads as they would be after the moves so far.
struct Books<'a> {
    state: &'a State,
    /// Reserved and offered memory, of the nodes that take VMs.
    nodes: BTreeMap<NodeId, (u64, u64)>,
    replicas: BTreeMap<(&'a str, NodeId), i64>,
    movable: Vec<&'a VmView>,
}

impl<'a> Books<'a> {
    fn open(state: &'a State) -> Self {
        let (mut nodes, mut replicas, mut movable) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        for id in state.nodes().map(|node| node.id).filter(|id| state.takes_vms(*id)) {
            let offered = state.process(id).map_or(0, |process| process.memory_mib);
            nodes.insert(id, (state.load(id).memory_mib, offered.max(1)));
            for view in state.vms_at(id).filter(|view| view.is_wanted()) {
                if let Some(service) = service_of(view) {
                    *replicas.entry((service, id)).or_default() += 1;
                }
                // One that has a host's path is best where it is.
                let is_free =
                    binds_of(view.spec()).next().is_none() && check_may_move(view).is_ok();
                if view.is_running() && view.target().is_none() && is_free {
                    movable.push(view);
                }
            }
        }
        Self { state, nodes, replicas, movable }
    }

    fn next_move(&mut self) -> Option<Move> {
        let mut targets: Vec<_> = self.nodes.iter().map(|(id, load)| (*id, *load)).collect();
        targets.sort_by_key(|(_, (reserved, offered))| {
            (u128::from(*reserved) << 32) / u128::from(*offered)
        });
        let (index, to) = targets.iter().take(TARGETS_TRIED).find_map(|(to, _)| {
            let gains = self.movable.iter().enumerate();
            let gains = gains.filter_map(|(index, view)| Some((self.gain(view, *to)?, index)));
            Some((gains.max()?.1, *to))
        })?;

        let view = self.movable.swap_remove(index);
        let (from, memory_mib) = (view.vm.node_id, view.memory_mib());
        self.nodes.get_mut(&from)?.0 -= memory_mib;
        self.nodes.get_mut(&to)?.0 += memory_mib;
        if let Some(service) = service_of(view) {
            *self.replicas.entry((service, from)).or_default() -= 1;
            *self.replicas.entry((service, to)).or_default() += 1;
        }
        Some(Move { vm_id: view.vm.id.clone(), from, to })
    }

    /// How much the move would spread replicas, then memory. `None` if it would not, or cannot be.
    fn gain(&self, view: &VmView, to: NodeId) -> Option<(i64, i128)> {
        let (from, size) = (view.vm.node_id, view.memory_mib());
        let count = |service, node| self.replicas.get(&(service, node)).copied().unwrap_or(0);
        let spread =
            service_of(view).map_or(0, |service| count(service, from) - count(service, to) - 1);
        let (source, target) = (self.nodes.get(&from)?, self.nodes.get(&to)?);
        // The change in the sum of reserved² / offered. Rounding only ever hides a gain.
        let scaled = |doubled: u64, offered: u64| (i128::from(doubled) << 32) / i128::from(offered);
        let relief = scaled(2 * source.0 - size, source.1) - scaled(2 * target.0 + size, target.1);
        let gain = (spread, relief * i128::from(size));
        // A move between groups could undo a spread preference.
        let stays_in_group = view.spec().placement.as_ref().is_none_or(|placement| {
            let groups = |id| self.state.node(id).map(|node| groups_of(node, &placement.spread));
            groups(from) == groups(to)
        });
        let has_room = target.0 + size <= target.1 && stays_in_group;
        (gain > (0, 0) && has_room && check_suits(self.state, view, to).is_ok()).then_some(gain)
    }
}
