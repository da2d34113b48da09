//! Ties a move over QUIC to the log entries that open and decide it, by the rules of
//! [`ignite_swarm::handover`].

mod breakpoints;
pub mod cold;
mod companion;
mod files;
mod observer;
mod source;
mod target;

use std::sync::Arc;

use ignite_node_cluster::Cluster;
use ignite_teleport::Endpoint;

pub use self::breakpoints::Breakpoints;
pub use self::files::Delivery;
pub use self::source::{MoveRequest, Outcome, abandon, depart};
pub use self::target::{Incoming, arrive};
use crate::vm::Builder;

/// What either end of a teleport needs.
pub struct Teleporter {
    pub cluster: Arc<Cluster>,
    pub builder: Arc<Builder>,
    pub endpoint: Endpoint,
    pub breakpoints: Breakpoints,
}
