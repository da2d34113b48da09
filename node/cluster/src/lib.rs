//! A node's place in its swarm: who it is, its copy of the replicated state, and its connections to
//! the other nodes. It knows nothing of VMs but their records.

mod admission;
mod cluster;
mod dial;
mod events;
pub mod health;
pub mod identity;
mod level;
mod listener;
mod roster;
mod samples;
pub mod server;
mod settings;
mod state_machine;
mod threads;
pub mod traces;

pub use cluster::{Cluster, Config, LEAVE_TIMEOUT, batch};
pub use dial::{ALPN_PEER, CONNECT_TIMEOUT, PeerChannel, Peers, connect};
pub use ignite_raft::{Follower, Pace};
pub use level::ask_members;
pub use listener::{ConnectionSender, Connections};
pub use settings::follow_settings;
pub use state_machine::{Published, SwarmMachine};
