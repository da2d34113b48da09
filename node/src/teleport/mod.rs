//! Ties a move over QUIC to the log entries that open and decide it, by the rules of
//! [`ignite_swarm::handover`], and uses such moves to drain and to rebalance.

mod adapter;
pub mod cold;
pub mod drain;
pub mod drain_report;
pub mod files;
mod idle;
mod luggage;
pub mod rebalance;
mod source;
mod target;
mod watcher;

use ignite_proto::api::{MigrateResult, MigrateVmRequest, migrate_vm_event::Event};
use ignite_swarm::format_node_id;
use ignite_swarm::plan::Move;

pub use self::source::{Departed, Departure, abandon, depart};
pub use self::target::{Arrival, accept, arrive};
use crate::cluster::Cluster;
use crate::error::{Error, Result};

/// How many VMs a drain or a rebalance moves at a time. More would only share the same link.
const MOVES_AT_ONCE: usize = 2;

/// Has a VM's node teleport it, with the default options. Dropping this cancels the move.
async fn carry_out(cluster: &Cluster, Move { vm_id, from, to }: &Move) -> Result<MigrateResult> {
    let request =
        MigrateVmRequest { vm: vm_id.clone(), to: format_node_id(*to), ..Default::default() };
    let mut events = cluster.peers.client(*from)?.teleport(request).await?.into_inner();
    while let Some(message) = events.message().await? {
        if let Some(Event::Done(result)) = message.event {
            return Ok(result);
        }
    }
    Err(Error::unavailable("the VM's node did not say how the teleport ended"))
}
