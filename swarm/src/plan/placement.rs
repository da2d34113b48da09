//! Chooses a node for a VM.
//!
//! Memory is reserved and vCPUs are not. Among the nodes with room, those in the groups with the
//! fewest replicas of the same service win, for each spread preference in turn; then the node with the
//! fewest such replicas, then the one with the fewest VMs, then the lowest id. A node that has just
//! failed to start a VM comes last, or its emptiness would attract every one. Before all that comes a
//! node that has the VM's files.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use ignite_proto::store::{Replica, VmSpec};

use super::fit::{check_belongs, check_fits_somewhere, check_matches, max_per_node, no_node};
use crate::constraint::groups_of;
use crate::{Load, NodeId, Reject, State};

const FAULT_REMEMBERED_MS: i64 = 5 * 60_000;

/// Places one VM. `service_id` is empty for a standalone one.
pub(crate) fn plan_placement(
    state: &State,
    now: i64,
    spec: &VmSpec,
    service_id: &str,
    suits: impl Fn(NodeId) -> bool,
) -> Result<NodeId, Reject> {
    check_fits_somewhere(state, spec.memory_mib)?;
    let mut placer = Placer::new(state, now);
    placer
        .queue(service_id, spec, suits)
        .place(None, spec)
        .ok_or_else(|| no_node(state, spec, None))
}

/// Places many VMs, counting each against the ones after it.
pub(super) struct Placer<'a> {
    state: &'a State,
    now: i64,
    added: BTreeMap<NodeId, Load>,
}

/// A recent fault, replicas of the service, all VMs, and the node.
type Rank = (bool, u64, u64, NodeId);

/// The nodes in order of preference for one service, whose replicas are all one size.
pub(super) struct Queue<'a, 'p> {
    placer: &'p mut Placer<'a>,
    spec: &'p VmSpec,
    nodes: BinaryHeap<Reverse<Rank>>,
    /// The replicas that this queue has put on each node, where there is a maximum.
    placed: BTreeMap<NodeId, u64>,
    /// The replicas under each path through the spread preferences.
    groups: BTreeMap<Vec<Option<&'a String>>, u64>,
}

impl<'a> Placer<'a> {
    pub fn new(state: &'a State, now: i64) -> Self {
        Self { state, now, added: BTreeMap::new() }
    }

    pub fn queue<'p>(
        &'p mut self,
        service_id: &str,
        spec: &'p VmSpec,
        suits: impl Fn(NodeId) -> bool,
    ) -> Queue<'a, 'p> {
        let state = self.state;
        let wanted_on = state.index.replicas.get(service_id).map(|replicas| &replicas.wanted_on);
        let nodes = state
            .nodes()
            .filter(|node| state.takes_vms(node.id) && check_matches(state, spec, node).is_ok())
            .map(|node| node.id)
            .filter(|id| suits(*id) && state.check_host_ports(spec, service_id, *id).is_ok())
            .map(|id| {
                let same = wanted_on.and_then(|counts| counts.get(&id));
                let added = self.added.get(&id).map_or(0, |load| load.vms);
                let recent = (id, self.now - FAULT_REMEMBERED_MS, String::new())
                    ..(id, i64::MAX, String::new());
                let is_suspect = state.index.faults.range(recent).next().is_some();
                Reverse((is_suspect, same.copied().unwrap_or(0), state.load(id).vms + added, id))
            })
            .collect();
        let mut queue =
            Queue { placer: self, spec, nodes, placed: BTreeMap::new(), groups: BTreeMap::new() };
        if spec.placement.is_some() {
            wanted_on
                .into_iter()
                .flatten()
                .for_each(|(id, count)| queue.count_in_groups(*id, *count));
        }
        queue
    }

    fn has_room(&self, id: NodeId, memory_mib: u64) -> bool {
        self.state.free_mib(id)
            >= self.added.get(&id).map_or(0, |load| load.memory_mib) + memory_mib
    }
}

impl<'a> Queue<'a, '_> {
    /// `spec` is the VM's own, in which its volumes have their names.
    pub fn place(&mut self, replica: Option<&Replica>, spec: &VmSpec) -> Option<NodeId> {
        if self.spec.placement.is_none() && spec.mounts.is_empty() {
            return self.pop().map(|rank| self.take(rank));
        }
        let state = self.placer.state;
        let suits = |id| state.check_mounts_suit(spec, id).is_ok();
        let preferred = state.preferred_node(spec).filter(|id| suits(*id));
        (preferred.and_then(|id| self.place_on(replica, id)))
            .or_else(|| self.search(replica, suits).map(|rank| self.take(rank)))
    }

    pub fn place_on(&mut self, replica: Option<&Replica>, only: NodeId) -> Option<NodeId> {
        self.search(replica, |id| id == only).map(|rank| self.take(rank))
    }

    fn take(&mut self, (is_suspect, same, vms, id): Rank) -> NodeId {
        let added = self.placer.added.entry(id).or_default();
        added.memory_mib += self.spec.memory_mib;
        added.vms += 1;
        self.nodes.push(Reverse((is_suspect, same + 1, vms + 1, id)));
        id
    }

    /// A node without room is not tried again.
    fn pop(&mut self) -> Option<Rank> {
        let mut ranks = std::iter::from_fn(|| self.nodes.pop()).map(|Reverse(rank)| rank);
        ranks.find(|rank| self.placer.has_room(rank.3, self.spec.memory_mib))
    }

    fn search(
        &mut self,
        replica: Option<&Replica>,
        suits: impl Fn(NodeId) -> bool,
    ) -> Option<Rank> {
        let (state, spec) = (self.placer.state, self.spec);
        let allows = |id: NodeId| {
            let placed = self.placed.get(&id).copied().unwrap_or(0);
            suits(id)
                && self.placer.has_room(id, spec.memory_mib)
                && (max_per_node(spec).is_none()
                    || check_belongs(state, spec, replica, id, placed).is_ok())
        };
        let crowding = |id: NodeId| {
            let path = self.path(id);
            let count = |depth| self.groups.get(&path[..depth]).copied().unwrap_or(0);
            (1..=path.len()).map(count).collect::<Vec<_>>()
        };
        let ranks = self.nodes.iter().map(|Reverse(rank)| *rank).filter(|rank| allows(rank.3));
        let best = ranks.min_by_key(|rank| (rank.0, crowding(rank.3), *rank))?;
        self.nodes.retain(|Reverse(rank)| *rank != best);
        *self.placed.entry(best.3).or_default() += 1;
        self.count_in_groups(best.3, 1);
        Some(best)
    }

    fn path(&self, id: NodeId) -> Vec<Option<&'a String>> {
        let both = self.placer.state.node(id).zip(self.spec.placement.as_ref());
        both.map(|(node, placement)| groups_of(node, &placement.spread)).unwrap_or_default()
    }

    fn count_in_groups(&mut self, id: NodeId, replicas: u64) {
        let path = self.path(id);
        for depth in 1..=path.len() {
            *self.groups.entry(path[..depth].to_vec()).or_default() += replicas;
        }
    }
}
