//! Ties a move over QUIC to the log entries that open and decide it.
//!
//! The source alone proposes the handover, after the target has acknowledged everything. From then
//! on both copies stay paused until the log has closed the teleport, one way or the other.

mod adapter;
mod luggage;
mod source;
mod target;

use ignite_proto::store::{EndTeleport, request::Command};
use ignite_swarm::State;

pub use self::source::{Departed, Departure, abandon, depart};
pub use self::target::{accept, arrive};

/// Names one teleport.
struct Ticket {
    vm_id: String,
    id: String,
}

impl Ticket {
    fn is_open(&self, state: &State) -> bool {
        let open = state.vm(&self.vm_id).and_then(|view| view.vm.teleport.as_ref());
        open.is_some_and(|open| open.id == self.id)
    }

    fn abort(&self) -> Command {
        let (vm_id, teleport_id) = (self.vm_id.clone(), self.id.clone());
        Command::EndTeleport(EndTeleport { vm_id, teleport_id, ..EndTeleport::default() })
    }
}
