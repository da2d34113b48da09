//! The public API, `ignite.v1`.
//!
//! A call becomes a command in the log, or a call to the node that has the VM, even if that is this
//! one. This crate cannot reach a VM in any other way.

mod authority;
mod build;
mod caller;
mod client_cert;
mod control;
mod daemon;
mod deploy;
mod ending;
mod event;
mod guard;
mod guest;
mod handler;
mod health;
mod history;
mod image;
mod logs;
mod network;
mod node;
mod page;
mod process;
mod pull;
mod secret;
mod server;
mod service;
mod spec;
mod stack;
mod swarm;
mod upload;
mod usage;
mod view;
mod vm;
mod volume;

pub use daemon::{Daemon, Member};
pub use health::READINESS;
pub use server::serve;
pub use view::vm_state;
