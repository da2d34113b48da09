//! Asks for the teleports of a drain or a rebalance.

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_proto::api::{MigrateResult, MigrateVmRequest, migrate_vm_event::Event};
use ignite_swarm::format_node_id;
use ignite_swarm::plan::Move;

/// How many VMs a drain or a rebalance moves at a time. More would only share the same link.
pub const MOVES_AT_ONCE: usize = 2;

/// Has a VM's node teleport it, with the default options. Dropping this cancels the move.
pub async fn carry_out(
    cluster: &Cluster,
    Move { vm_id, from, to }: &Move,
) -> Result<MigrateResult> {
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
