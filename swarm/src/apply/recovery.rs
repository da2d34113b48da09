//! Going on from one node, or from a backup.

use ignite_proto::store::{ForceNewCluster, Image, RestoreRecords, Volume, record::Kind};

use super::Txn;
use crate::address::{check_clear_of, subnet_of};
use crate::{NodeId, Reject};

impl Txn<'_> {
    pub(super) fn apply_force_new_cluster(&mut self, force: ForceNewCluster) -> Result<(), Reject> {
        let mut survivor = self.existing_node(force.survivor)?;
        let others = self.nodes().filter(|node| node.id != survivor.id).cloned();
        for node in others.collect::<Vec<_>>() {
            let id = node.id;
            self.evict(node);
            self.forget(id);
        }
        (survivor.down, survivor.leaving, survivor.away_since) = (false, false, 0);
        self.put(Kind::Node(survivor));
        Ok(())
    }

    pub(super) fn apply_restore_records(&mut self, restore: RestoreRecords) -> Result<(), Reject> {
        let holders: Vec<NodeId> = self.nodes.keys().copied().collect();
        if holders.len() != 1 {
            return Err(Reject::Conflict("a node has joined during the restore".into()));
        }
        for record in &restore.records {
            if let Some(Kind::Network(network)) = &record.kind {
                self.nodes().try_for_each(|node| check_clear_of(subnet_of(network), node))?;
            }
        }
        for record in restore.records.into_iter().filter_map(|record| record.kind) {
            match record {
                Kind::Image(image) => {
                    self.put(Kind::Image(Image { holders: holders.clone(), ..image }));
                }
                // It keeps its old node, so that nothing starts on an empty one unasked.
                Kind::Volume(volume) => self.put(Kind::Volume(Volume { r#move: None, ..volume })),
                Kind::Network(_) | Kind::Secret(_) | Kind::Service(_) | Kind::Tag(_) => {
                    self.put(record)
                }
                _ => {}
            }
        }
        Ok(())
    }
}
