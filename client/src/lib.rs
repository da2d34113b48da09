//! The Rust SDK for Ignite.
//!
//! A [`Client`] has one method for each call of the gRPC package `ignite.v1`, under the same name.
//! Its requests and answers are the messages in [`api`]. Any node serves any call, for the whole
//! swarm.
//!
//! ```no_run
//! use ignite_client::Client;
//! use ignite_client::api::{CreateVmRequest, VmSpec};
//!
//! # async fn example() -> ignite_client::Result<()> {
//! let client = Client::connect().await?;
//! let spec = VmSpec { image: "redis:7".into(), ..Default::default() };
//! let request = CreateVmRequest { name: "db".into(), spec: Some(spec), ..Default::default() };
//! client.create_vm(request).await?;
//!
//! for vm in client.list_vms(Default::default()).await? {
//!     println!("{} is on {}", vm.name, vm.node);
//! }
//! client.stop_vm("db").await?;
//! # Ok(())
//! # }
//! ```
//!
//! [`Builder`] chooses the nodes, the credentials and the retries. [`Error`] says why a call failed,
//! in terms that a program can act on. Everything runs on Tokio.
//!
//! Later releases add fields to messages and values to enums. End each message that you build with
//! `..Default::default()`, and each `match` with a `_` arm.

#![warn(missing_docs)]

mod builder;
mod calls;
mod client;
mod connection;
mod credentials;
pub mod defaults;
mod deploy;
mod error;
mod events;
mod host;
mod list;
mod operation;
mod process;
mod request;
mod revision;
mod settings;
mod streaming;
mod upload;

pub use ignite_proto::api;
pub use tonic::Code;

pub use self::builder::Builder;
pub use self::client::Client;
pub use self::credentials::Credentials;
pub use self::error::{Error, ErrorKind, Result};
pub use self::events::Events;
pub use self::host::Host;
pub use self::list::List;
pub use self::operation::Operation;
pub use self::process::{Finished, Input, Output, Process};
pub use self::request::IntoRequest;
pub use self::streaming::Streaming;
