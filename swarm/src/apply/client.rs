//! The remote clients that the swarm admits.

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{Client, RemoveClient};

use super::Txn;
use crate::Reject;

impl Txn<'_> {
    /// Those that have expired make room, and give up their names.
    pub(super) fn apply_add_client(&mut self, new: Client) -> Result<(), Reject> {
        let now = self.now;
        if self.clients().iter().any(|old| old.name == new.name && old.expires_at > now) {
            return Err(Reject::taken(
                ObjectKind::ClientCert,
                &new.name,
                format!(
                    "a client certificate named {} exists; revoke it, or choose another name",
                    new.name
                ),
            ));
        }
        self.edit_cluster(|cluster| {
            cluster.clients.retain(|old| old.expires_at > now);
            cluster.clients.push(new);
        });
        Ok(())
    }

    pub(super) fn apply_remove_client(&mut self, remove: RemoveClient) -> Result<(), Reject> {
        self.edit_cluster(|cluster| cluster.clients.retain(|client| client.id != remove.id));
        Ok(())
    }
}
