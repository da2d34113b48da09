//! What a node's removal would cost.

use ignite_node_common::error::{Error, Result};
use ignite_swarm::{NodeId, State};

/// Fails if the node has something that no other could take over.
pub fn check_nothing_is_lost(state: &State, id: NodeId) -> Result<()> {
    let mut vms = state.vms_at(id).filter(|view| view.vm.replica.is_none() && !view.is_removed());
    if let Some(view) = vms.next() {
        return Err(Error::conflict(format!(
            "the VM {} is on this node and would be lost; teleport or remove it, or use --force",
            view.vm.name
        )));
    }
    if let Some(volume) = state.volumes().find(|volume| volume.node_id == id && volume.made) {
        let name = &volume.name;
        let mend = match state.volume_keeper(volume) {
            Some(service) => format!(
                "it is the global service {}'s, so drain the node and run `ignite volume rm --force {name}`",
                service.name
            ),
            None => "drain the node".into(),
        };
        return Err(Error::conflict(format!(
            "the volume {name} is on this node and would be lost; {mend}, or use --force"
        )));
    }
    if state.nodes().count() > 1
        && let Some(image) = state.images().find(|image| !image.discarded && image.holders == [id])
    {
        return Err(Error::conflict(format!(
            "only this node holds the image {}; wait for it to be copied, or use --force",
            state.tags_of(&image.id).next().unwrap_or(&image.id)
        )));
    }
    Ok(())
}
