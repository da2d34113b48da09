//! Raft over gRPC. The caller owns addresses, TLS and the listener.

mod client;
mod outbox;
mod peers;
mod pipeline;
mod service;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tonic::transport::Channel;

pub(crate) use client::{Network, ask_for_vote};
pub(crate) use outbox::Outboxes;
pub(crate) use peers::{Lane, PeerError, Peers};
#[cfg(test)]
pub(crate) use pipeline::Pipeline;
pub(crate) use service::routes;

use crate::store::BATCH_BYTES;
use crate::{BoxError, MAX_COMMAND_BYTES, NodeId};

pub(crate) const PROTOCOL_VERSION: u32 = 1;

/// A batch that is nearly full may end with the largest command. The rest is room for framing.
const MAX_MESSAGE_BYTES: usize = MAX_COMMAND_BYTES + 2 * BATCH_BYTES;

/// The most messages of entries that a follower has yet to answer.
const MAX_IN_FLIGHT: usize = 16;

/// The most commands in one call to the leader.
const MAX_FORWARDED: usize = 1024;

/// Makes connections to other nodes.
pub trait Dialer: Send + Sync + 'static {
    /// Opens a fresh connection. Raft keeps it until it fails or falls silent, and bounds the time
    /// that dialling may take.
    fn dial(&self, node: NodeId) -> BoxFuture<'static, Result<Channel, BoxError>>;
}

/// Whether a caller is still a member. Whoever authenticates a call puts one in its extensions, since a
/// stream of entries lasts for as long as its leader likes.
#[derive(Clone)]
pub struct IsMember(pub Arc<dyn Fn() -> bool + Send + Sync>);
