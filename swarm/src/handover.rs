//! What the two nodes of a teleport propose, and what the log then allows each of them.
//!
//! The source alone proposes the handover, after the target has acknowledged everything. Before that
//! it may resume by itself. Afterwards both copies stay paused until the log has closed the teleport,
//! one way or the other. `swarm/tests/model/handover.rs` checks every interleaving of these.

use ignite_planted::Bug;
use ignite_proto::store::{BeginTeleport, EndTeleport, request::Command};

use crate::{NodeId, State, VmView};

/// Names one teleport.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Ticket {
    pub vm_id: String,
    pub id: String,
}

impl Ticket {
    /// Of the teleport that is open in a record.
    pub fn of(view: &VmView) -> Self {
        let id = view.vm.teleport.as_ref().map(|open| open.id.clone()).unwrap_or_default();
        Self { vm_id: view.vm.id.clone(), id }
    }

    /// Records the intent and reserves room. A `target` of 0 leaves the choice to the scheduler.
    pub fn begin(&self, source: NodeId, target: NodeId) -> Command {
        let (vm_id, teleport_id) = (self.vm_id.clone(), self.id.clone());
        Command::BeginTeleport(BeginTeleport { vm_id, teleport_id, source, target, is_cold: false })
    }

    /// As [`Ticket::begin`], for a VM at rest. Starting it aborts the move.
    pub fn begin_cold(&self, source: NodeId, target: NodeId) -> Command {
        let (vm_id, teleport_id) = (self.vm_id.clone(), self.id.clone());
        Command::BeginTeleport(BeginTeleport { vm_id, teleport_id, source, target, is_cold: true })
    }

    pub fn abort(&self) -> Command {
        Command::EndTeleport(self.end())
    }

    fn end(&self) -> EndTeleport {
        let (vm_id, teleport_id) = (self.vm_id.clone(), self.id.clone());
        EndTeleport { vm_id, teleport_id, ..EndTeleport::default() }
    }

    /// The VM, for as long as this teleport is open.
    pub fn open<'a>(&self, state: &'a State) -> Option<&'a VmView> {
        let is_ours = |view: &&VmView| view.vm.teleport.as_ref().is_some_and(|t| t.id == self.id);
        state.vm(&self.vm_id).filter(is_ours)
    }

    /// `None` unless the teleport is open.
    pub fn handover(&self, state: &State) -> Option<Handover> {
        let vm = &self.open(state)?.vm;
        let open = vm.teleport.as_ref()?;
        let (target, target_process) = (open.target, open.target_process.clone());
        Some(Handover { ticket: self.clone(), epoch: vm.epoch, target, target_process })
    }

    /// For a target that has seen the teleport open. `None` until the log has decided.
    pub fn may_target_run(&self, state: &State) -> Option<bool> {
        let has_arrived = |view: &VmView| view.vm.arrived_by == self.id;
        self.open(state).is_none().then(|| state.vm(&self.vm_id).is_some_and(has_arrived))
    }
}

/// The terms on which the source would give the VM up.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Handover {
    pub ticket: Ticket,
    epoch: u64,
    pub target: NodeId,
    target_process: String,
}

impl Handover {
    pub fn command(&self) -> Command {
        let (epoch, target_process) = (self.epoch, self.target_process.clone());
        Command::EndTeleport(EndTeleport {
            hand_over: true,
            epoch,
            target_process,
            ..self.ticket.end()
        })
    }

    /// For a source that has proposed this. `None` until the log has decided.
    pub fn may_source_resume(&self, state: &State) -> Option<bool> {
        let is_still_ours =
            |view: &VmView| view.vm.epoch == self.epoch || Bug::HandoverIgnoresEpoch.is_planted();
        let vm = state.vm(&self.ticket.vm_id);
        self.ticket.open(state).is_none().then(|| vm.is_some_and(is_still_ours))
    }
}
