//! The Ignite daemon: its settings and data folder, and the wiring of its layers.
//!
//! The layers are the crates in the folders beside this one; `docs/architecture.md` shows them.

mod config;
mod daemon;
mod data_dir;
mod host;
mod layers;
mod membership;
mod monitor;
mod socket;

pub use config::{Config, DEFAULT_PORT};
pub use daemon::run;
pub use ignite_guest::kernel;
pub use ignite_node_api::READINESS;
pub use ignite_node_cluster::identity::{SERVER_NAME, provider as tls_provider};
pub use ignite_teleport::MAX_CONNECTIONS as MAX_TELEPORT_CONNECTIONS;
pub use ignite_vmm::{EngineKind, choose_engine};

/// What a client needs of registries: image names, and the credentials to pull them with.
pub mod registry {
    pub use ignite_image::{Credentials, Error, Reference, check_login, docker_config};
}
