//! What a node keeps on its disk beside the swarm's state: images, volumes, VMs' logs and histories,
//! and the key to the secrets. Also the files that carry those elsewhere: backups and exports.

mod archive;
pub mod backup;
pub mod export;
pub mod history;
pub mod host_paths;
pub mod images;
pub mod log;
pub mod secrets;
pub mod space;
pub mod usage;
pub mod volumes;
