//! Reads Compose files into the specification's long form, and from there into a request to deploy.
//!
//! Each file is parsed ([`yaml`]), has its variables filled in ([`interpolate`]), and is checked and
//! spelled out by the [`schema`]. The files are then merged, and the whole is completed and checked
//! for references that lead nowhere. Every value keeps its file, line and key throughout.

mod budget;
mod complete;
mod deploy;
mod dotenv;
mod find;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod interpolate;
mod load;
mod merge;
mod node;
mod print;
mod references;
mod scalar;
mod schema;
mod shape;
mod short;
mod source;
mod yaml;

pub use deploy::{Build, Deployment, deployment, drop_needless_volumes, unhonoured_keys};
pub use load::{Options, Project, load, read_env_file};
pub use node::Error;
pub use print::to_yaml;
pub use scalar::words;
pub use source::{read_text, resolve};

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::PROJECT, fuzz::VARIABLES];
