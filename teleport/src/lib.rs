//! Moving a running VM over QUIC.
//!
//! The source calls [`Endpoint::offer`], then [`Sender::send`]. The target calls
//! [`Endpoint::accept`], then [`Receiver::receive`]. When both return, each side holds a whole,
//! paused copy of the guest. Which of the two runs is for the caller to settle: this crate never
//! starts the target's copy, and restarts the source's only if the move has failed.

mod batch;
mod compression;
mod convergence;
mod endpoint;
mod error;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod gate;
mod handshake;
mod helpers;
mod lanes;
mod meter;
mod pages;
mod receive;
mod send;
mod socket;
mod vm;
mod window;
mod wire;

pub use endpoint::{Endpoint, Offer, Tuning};
pub use error::{Error, VmError};
pub use handshake::Connecting;
pub use receive::{Receiver, Target};
pub use send::{Observer, Options, Progress, Report, Sender, Source};
pub use vm::{Companion, CompanionSink, Contents};
pub use wire::MAX_CONNECTIONS;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::TARGET];
