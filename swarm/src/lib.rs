//! The swarm's state and decisions, as pure code.
//!
//! Nothing here reads a clock, randomness or the order of a hash map, so every node that applies
//! the same requests holds the same [`State`]. [`State::apply`] changes it; the functions in
//! [`plan`] decide what the leader should ask for next.

pub mod address;
mod apply;
pub mod bind;
pub mod blocked;
mod build_cache;
pub mod confinement;
pub mod constraint;
pub mod deploy;
pub mod dns;
mod events;
pub mod filter;
pub mod growth;
pub mod handover;
mod index;
pub mod level;
mod lookup;
pub mod patch;
pub mod plan;
pub mod ports;
pub mod pull;
mod record;
mod reject;
pub mod restart;
pub mod secret;
pub mod service;
pub mod settings;
pub mod spec;
mod state;
pub mod template;
mod vm;
pub mod volume;
pub mod words;
pub mod workload;

pub use index::Load;
pub use lookup::NamedImage;
pub use record::{Change, FormatError};
pub use reject::{Reject, noun};
pub use state::{NetworkId, NodeId, State, format_node_id};
pub use vm::{VmView, images_of};
