//! What this node serves to other nodes, on one TCP port that remote clients share.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ignite_node_common::error::Result;
use ignite_proto::peer::admission_server::AdmissionServer;
use ignite_proto::peer::health_server::HealthServer;
use ignite_proto::peer::peer_server::{Peer, PeerServer};
use ignite_raft::IsMember;
use tonic::service::interceptor::InterceptedService;
use tonic::service::{Interceptor, InterceptorLayer, Routes};
use tonic::transport::Server;
use tonic::{Request, Status};

use crate::Cluster;
use crate::admission::Admission;
use crate::health;
use crate::identity::Caller;
use crate::listener::{self, ConnectionSender};
use crate::roster::Roster;
use crate::traces::Follow;

const MAX_ADMISSION_BYTES: usize = 256 << 10;

/// The node-to-node API, which only members may call.
pub struct PeerRoutes(Routes);

impl PeerRoutes {
    pub fn new(cluster: &Cluster, peer: impl Peer) -> Self {
        let members_only = MembersOnly(cluster.peers.roster.clone());
        Self(Routes::new(InterceptedService::new(Follow(PeerServer::new(peer)), members_only)))
    }
}

/// Serves Raft's calls until the cluster is closed, and the rest for as long as the returned task
/// runs. Nodes that join are given `secrets_key`, and remote clients' connections go to `clients`.
pub fn serve(
    cluster: &Arc<Cluster>,
    tcp: TcpListener,
    PeerRoutes(routes): PeerRoutes,
    secrets_key: Bytes,
    clients: ConnectionSender,
) -> Result<BoxFuture<'static, ()>> {
    let threads = &cluster.raft_threads.handle;
    let sorted = listener::listen(tcp, cluster.clone(), clients, threads)?;
    let members_only = MembersOnly(cluster.peers.roster.clone());
    let raft = builder()
        .layer(InterceptorLayer::new(members_only.clone()))
        .add_routes(cluster.raft.routes());
    threads.spawn(raft.serve_with_incoming(sorted.raft));

    let admission = AdmissionServer::new(Admission::new(cluster.clone(), secrets_key));
    let health = HealthServer::with_interceptor(health::Service(cluster.clone()), members_only);
    let routes = routes
        .add_service(admission.max_decoding_message_size(MAX_ADMISSION_BYTES))
        .add_service(health);
    Ok(Box::pin(async {
        if let Err(error) = builder().add_routes(routes).serve_with_incoming(sorted.peer).await {
            tracing::error!("cannot serve other nodes: {error}");
        }
    }))
}

/// The settings for connections that cross the network.
pub fn builder() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(10)))
        .http2_keepalive_timeout(Some(Duration::from_secs(30)))
        .max_concurrent_streams(Some(4096))
        // Streams whose readers have stalled must not use up the window that all streams share.
        .initial_stream_window_size(1 << 20)
        .initial_connection_window_size(1 << 28)
}

/// Checked for each call, so that a removal also ends the use of open connections.
#[derive(Clone)]
struct MembersOnly(Arc<Roster>);

impl Interceptor for MembersOnly {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(caller) = Caller::of_request(&request).filter(|it| self.0.admits(it)).cloned() {
            let roster = self.0.clone();
            request.extensions_mut().insert(IsMember(Arc::new(move || roster.admits(&caller))));
            return Ok(request);
        }
        Err(Status::permission_denied("the caller is not a member of this swarm"))
    }
}
