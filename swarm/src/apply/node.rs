//! The cluster and its members.

use ignite_proto::api::{ObjectKind, restart_rule::When};
use ignite_proto::store::{
    AddNode, AnnounceRestart, Desired, ForgetNode, InitCluster, Node, Phase, RaiseLevel,
    RemoveNode, RemovedNode, RotateJoinSecret, SetDiskStuck, SetNodeDown, SetNodeFiles, StartNode,
    Vm, VmStatus, record::Kind,
};

use super::Txn;
use crate::address::{check_clear_of, subnet_of};
use crate::record::Key;
use crate::volume::options::is_shared;
use crate::{NodeId, Reject, VmView, format_node_id};

impl Txn<'_> {
    pub(super) fn apply_init_cluster(&mut self, command: InitCluster) -> Result<(), Reject> {
        if self.cluster().is_some() {
            return Err(Reject::AlreadyExists("the swarm exists already".into()));
        }
        self.put(Kind::Cluster(command.cluster.unwrap_or_default()));
        self.add_default_network();
        let overlay_address = self.pool().node_addresses().next().unwrap_or(0);
        let node = command.node.unwrap_or_default();
        self.put(Kind::Node(Node { joined_at: self.now, overlay_address, ..node }));
        Ok(())
    }

    pub(super) fn apply_rotate_join_secret(&mut self, new: RotateJoinSecret) -> Result<(), Reject> {
        self.edit_cluster(|cluster| cluster.join_secret = new.secret);
        Ok(())
    }

    pub(super) fn apply_add_node(&mut self, command: AddNode) -> Result<(), Reject> {
        if self.cluster().is_none_or(|cluster| cluster.join_secret != command.join_secret) {
            return Err(Reject::Denied("the join token has been rotated".into()));
        }
        let new = command.node.unwrap_or_default();
        if self.node(new.id).is_some_and(|node| node.public_key == new.public_key) {
            // The node asks again because it never heard the answer.
            return Ok(());
        }
        if command.level.max(1) < self.level() {
            return Err(Reject::Stale("the swarm's level has just risen; join again".into()));
        }
        if new.id == 0 || self.node(new.id).is_some() || self.was_removed(new.id) {
            return Err(Reject::Denied("a node's id cannot be used again".into()));
        }
        let replaced = self.predecessor_of(&new).filter(|old| old.down).cloned();
        let address = |node: &Node| node.process.as_ref().map(|process| process.address.clone());
        for node in self.nodes().filter(|node| Some(*node) != replaced.as_ref()) {
            let clash = if node.name == new.name {
                format!("the name {}", node.name)
            } else if address(node) == address(&new) && self.is_ready(node.id) {
                format!("the address {}", address(node).unwrap_or_default())
            } else {
                continue;
            };
            return Err(Reject::taken(
                ObjectKind::Node,
                &node.name,
                format!(
                    "{clash} is in use by node {}; choose another, or run `ignite node rm {}` first",
                    format_node_id(node.id),
                    node.name
                ),
            ));
        }
        let (joined_at, overlay_address) = (self.now, self.plan_node_address(&new)?);
        if let Some(old) = replaced {
            self.evict(Node { name: format_node_id(old.id), ..old });
        }
        self.put(Kind::Node(Node {
            joined_at,
            overlay_address,
            down: false,
            leaving: false,
            ..new
        }));
        self.note_added_room();
        Ok(())
    }

    pub(super) fn apply_raise_level(&mut self, raise: RaiseLevel) -> Result<(), Reject> {
        let has_answered =
            |node: &Node| node.process.as_ref().is_some_and(|it| raise.processes.contains(&it.id));
        if !self.nodes().all(has_answered) {
            return Err(Reject::Stale("a node has joined or restarted since it was asked".into()));
        }
        self.edit_cluster(|cluster| cluster.level = cluster.level.max(raise.level));
        Ok(())
    }

    pub(super) fn apply_start_node(&mut self, command: StartNode) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        if node.process == command.process {
            return Ok(());
        }
        let moved = Node { process: command.process.clone(), ..node.clone() };
        for range in self.networks().map(subnet_of).chain([self.pool().0]) {
            check_clear_of(range, &moved)?;
        }
        for view in self.release_node(node.id) {
            if view.is_removed() {
                self.delete_vm(view.id());
            } else if view.is_wanted()
                // Otherwise the state is from an earlier run, which this one was to discard.
                && (view.is_running() || view.vm.wakes)
                && command.saved.contains(&view.vm.id)
            {
                self.begin_run(Vm { wakes: true, origin: None, ..Vm::clone(&view.vm) });
            } else {
                let is_always = view.restart_rule().when() == When::Always;
                if is_always && view.has_run() && !view.is_hibernated() {
                    self.set_desired(&view, Desired::Running, None);
                } else if !view.has_ended() && !view.would_restart() {
                    // So marked, a replica is replaced with no back-off, and the node is not blamed.
                    self.set_desired(&view, Desired::Stopped, None);
                }
                if !view.has_ended() {
                    self.end_vm(&view, Phase::Failed, "its node restarted");
                } else if view.status.interrupted && view.vm.restarts.is_some() {
                    // Whatever its code, it had not finished.
                    let (phase, status) = (Phase::Failed.into(), VmStatus::clone(&view.status));
                    self.put(Kind::VmStatus(VmStatus { phase, interrupted: false, ..status }));
                }
            }
        }
        let process = command.process;
        self.put(Kind::Node(Node {
            process,
            down: false,
            away_since: 0,
            disk_stuck: false,
            ..node
        }));
        self.note_added_room();
        Ok(())
    }

    pub(super) fn apply_set_node_down(&mut self, command: SetNodeDown) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        if node.away_since != 0 {
            // It still answers while it saves its VMs. Only its next start brings it up.
            return Ok(());
        } else if command.down {
            self.give_up_on(node.id);
        } else if node.down {
            self.note_added_room();
        }
        self.put(Kind::Node(Node { down: command.down, ..node }));
        Ok(())
    }

    pub(super) fn apply_set_disk_stuck(&mut self, command: SetDiskStuck) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        self.put(Kind::Node(Node { disk_stuck: command.stuck, ..node }));
        Ok(())
    }

    /// A node that has lost the shared directory loses the VMs that have their disks there.
    pub(super) fn apply_set_node_files(&mut self, command: SetNodeFiles) -> Result<(), Reject> {
        let SetNodeFiles { node_id, allowed_binds, has_shared_dir } = command;
        let node = self.existing_node(node_id)?;
        let is_stranded =
            |view: &&VmView| !has_shared_dir && self.shared_disks_of(view.spec()).next().is_some();
        for view in Vec::from_iter(self.vms_at(node_id).filter(is_stranded).cloned()) {
            self.abort_teleport(&view);
            if view.vm.node_id == node_id {
                self.retire_replica(&view);
                self.revoke(view.id());
            }
        }
        self.abort_volume_moves(node_id, "lost the shared directory", |it| {
            !has_shared_dir && is_shared(&it.options)
        });
        self.put(Kind::Node(Node { allowed_binds, has_shared_dir, ..node }));
        Ok(())
    }

    pub(super) fn apply_announce_restart(
        &mut self,
        command: AnnounceRestart,
    ) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        if node.process.as_ref().is_some_and(|process| process.id == command.process) {
            self.release_node(node.id);
            self.put(Kind::Node(Node { down: true, away_since: self.now.max(1), ..node }));
        }
        Ok(())
    }

    /// Lets a node's replicas start elsewhere.
    pub(super) fn give_up_on(&mut self, id: NodeId) {
        for view in self.release_node(id) {
            self.retire_replica(&view);
            self.revoke(view.id());
        }
    }

    pub(super) fn apply_remove_node(&mut self, command: RemoveNode) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        if self.nodes().all(|other| other.id == node.id || !self.is_ready(other.id)) {
            return Err(Reject::Conflict(format!(
                "{} is the last node that is up; `ignite swarm leave --force` there ends the swarm",
                node.name
            )));
        }
        self.evict(node);
        Ok(())
    }

    /// Takes away all that a node has but its vote.
    pub(super) fn evict(&mut self, node: Node) {
        for view in self.release_node(node.id) {
            if view.is_final() {
                // Its record is all that says that it need not run again.
                self.put(Kind::Vm(Vm { node_id: 0, ..Vm::clone(&view.vm) }));
            } else {
                self.discard_vm(&view);
            }
        }
        let images: Vec<String> = self.images.keys().cloned().collect();
        for image in images {
            self.set_holder(&image, node.id, false);
        }
        self.put(Kind::Node(Node { leaving: true, ..node }));
    }

    pub(super) fn apply_forget_node(&mut self, command: ForgetNode) -> Result<(), Reject> {
        let node = self.existing_node(command.node_id)?;
        if !node.leaving {
            return Err(Reject::Conflict(format!("{} is not leaving", node.name)));
        }
        self.forget(node.id);
        Ok(())
    }

    pub(super) fn forget(&mut self, id: NodeId) {
        self.delete(Key::Node(id));
        self.put(Kind::RemovedNode(RemovedNode { id }));
    }

    pub(super) fn existing_node(&self, id: NodeId) -> Result<Node, Reject> {
        self.node(id).cloned().ok_or_else(|| Reject::no_such(ObjectKind::Node, &format_node_id(id)))
    }

    /// Ends all that waits on a node that can no longer answer, and returns the VMs that it owns.
    fn release_node(&mut self, id: NodeId) -> Vec<VmView> {
        self.abort_volume_moves(id, "went down during the copy", |_| true);
        let is_orphan = |view: &&VmView| {
            view.vm.builder != 0 && [view.vm.builder, view.vm.node_id].contains(&id)
        };
        for view in self.vms().filter(is_orphan).cloned().collect::<Vec<_>>() {
            self.remove_vm(&view, Some(0));
        }
        for view in self.vms_at(id).cloned().collect::<Vec<_>>() {
            if view.is_removed() {
                // The node clears away what the state does not name, when it returns.
                self.discard_vm(&view);
            } else {
                self.abort_teleport(&view);
            }
        }
        self.vms_at(id).cloned().collect()
    }

    /// Frees a replica's slot, with no back-off since the workload was not at fault.
    pub(super) fn retire_replica(&mut self, view: &VmView) {
        if view.vm.replica.is_some() && view.is_wanted() {
            self.set_desired(view, Desired::Stopped, None);
        }
    }
}
