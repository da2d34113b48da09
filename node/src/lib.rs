//! The Ignite daemon.
//!
//! A request comes in through [`api`] on any node and becomes a command in the Raft log
//! ([`cluster`]). The [`leader`]'s loops add what follows from it. Each node's [`worker`] then makes
//! its own VMs match the state and reports what it saw, and nodes reach each other's VMs and images
//! through [`peer`].

// The layout of the worker's futures is deeper than the default allows.
#![recursion_limit = "256"]

mod api;
mod backup;
mod breakpoints;
mod cluster;
mod config;
mod daemon;
mod data_dir;
mod error;
mod files;
mod history;
mod host;
mod identity;
mod images;
mod leader;
mod log;
mod member;
mod membership;
mod monitor;
mod network;
mod parts;
mod peer;
mod secrets;
mod socket;
mod stream;
mod system;
mod teleport;
mod transfer;
mod turns;
mod volumes;
mod worker;

pub use api::READINESS;
pub use config::{Config, DEFAULT_PORT};
pub use daemon::run;
pub use identity::{SERVER_NAME, provider as tls_provider};
pub use ignite_guest::kernel;
pub use ignite_teleport::MAX_CONNECTIONS as MAX_TELEPORT_CONNECTIONS;
pub use ignite_vmm::{EngineKind, choose_engine};

/// What a client needs of registries: image names, and the credentials to pull them with.
pub mod registry {
    pub use ignite_image::{Credentials, Error, Reference, check_login, docker_config};
}
