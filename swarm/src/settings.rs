//! What operators set on the swarm and on its nodes, checked before it is proposed.

use ignite_proto::api::{NodeAvailability, SwarmSettings, UpdateNodeRequest};
use ignite_proto::store::{Availability, Settings, UpdateNode, UpdateSettings};

use crate::spec::within;
use crate::{NodeId, Reject, State};

pub const MAX_LABELS: u32 = 256;
pub const MAX_LABEL_KEY_BYTES: usize = 317;
pub const MAX_LABEL_VALUE_BYTES: usize = 4096;

impl State {
    pub fn settings(&self) -> Settings {
        self.cluster().and_then(|cluster| cluster.settings).unwrap_or_default()
    }

    pub fn shown_settings(&self) -> SwarmSettings {
        SwarmSettings { auto_rebalance: Some(self.settings().auto_rebalance) }
    }
}

pub fn resolve_settings(asked: &SwarmSettings) -> Result<UpdateSettings, Reject> {
    Ok(UpdateSettings { auto_rebalance: asked.auto_rebalance })
}

pub fn resolve_node_update(
    node_id: NodeId,
    asked: UpdateNodeRequest,
) -> Result<UpdateNode, Reject> {
    let availability = match NodeAvailability::try_from(asked.availability) {
        Ok(NodeAvailability::Unspecified) => None,
        Ok(NodeAvailability::Active) => Some(Availability::Active),
        Ok(NodeAvailability::Pause) => Some(Availability::Pause),
        Ok(NodeAvailability::Drain) => Some(Availability::Drain),
        Err(_) => return Err(Reject::Invalid("no such availability".into())),
    };
    for count in [asked.add_labels.len(), asked.remove_labels.len()] {
        within("the number of labels", count, 0, MAX_LABELS as usize, "")?;
    }
    for key in asked.add_labels.keys().chain(&asked.remove_labels) {
        within("a label's key", key.len(), 1, MAX_LABEL_KEY_BYTES, " bytes")?;
        if key.contains(|c: char| c.is_control() || c.is_whitespace() || c == '=') {
            let shown = key.escape_debug();
            return Err(Reject::Invalid(format!(
                "\"{shown}\" cannot be a label's key: it holds a space, '=' or a control character"
            )));
        }
    }
    for value in asked.add_labels.values() {
        within("a label's value", value.len(), 0, MAX_LABEL_VALUE_BYTES, " bytes")?;
    }
    let UpdateNodeRequest { remove_labels, add_labels, if_version, .. } = asked;
    let (availability, max_labels) = (availability.map(Into::into), MAX_LABELS);
    Ok(UpdateNode { node_id, availability, remove_labels, add_labels, if_version, max_labels })
}
