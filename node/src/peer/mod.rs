//! What this node serves to other nodes, on one TCP port that remote clients share.

mod admission;
mod exec;
mod history;
mod listener;
mod service;

use std::sync::Arc;
use std::time::Duration;

use ignite_proto::peer::{admission_server::AdmissionServer, peer_server::PeerServer};
use tokio::runtime::Handle;
use tonic::service::{Interceptor, InterceptorLayer};
use tonic::transport::Server;
use tonic::{Request, Status};

use self::admission::Admission;
pub use self::listener::{Incoming, Server as ApiServer};
use self::service::PeerApi;
use crate::cluster::Roster;
use crate::error::Result;
use crate::identity::{Caller, Visitor};
use crate::member::Member;

/// Serves until the member stops. Raft's calls are served on `raft_threads`, until those stop.
pub fn serve(
    member: &Arc<Member>,
    tcp: std::net::TcpListener,
    raft_threads: &Handle,
) -> Result<()> {
    let cluster = &member.cluster;
    let api = member.worker.host.remote_clients.clone();
    let connections = listener::listen(tcp, cluster.clone(), api, raft_threads)?;
    let members_only = MembersOnly(cluster.peers.roster.clone());

    let raft = server()
        .layer(InterceptorLayer::new(members_only.clone()))
        .add_routes(cluster.raft.routes());
    raft_threads.spawn(raft.serve_with_incoming(connections.raft));

    let peer = server()
        .add_service(
            AdmissionServer::new(Admission::new(
                cluster.clone(),
                member.worker.secrets.text.clone(),
            ))
            .max_decoding_message_size(256 << 10),
        )
        .add_service(PeerServer::with_interceptor(PeerApi(member.clone()), members_only));
    member.spawn(async {
        if let Err(error) = peer.serve_with_incoming(connections.peer).await {
            tracing::error!("cannot serve other nodes: {error}");
        }
    });
    Ok(())
}

/// The settings for connections that cross the network.
pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(10)))
        .http2_keepalive_timeout(Some(Duration::from_secs(30)))
        .max_concurrent_streams(Some(4096))
        // Streams whose readers have stalled must not use up the window that all streams share.
        .initial_stream_window_size(1 << 20)
        .initial_connection_window_size(1 << 28)
}

fn caller<T>(request: &Request<T>) -> Option<&Caller> {
    match request.extensions().get()? {
        Visitor::Node(caller) => Some(caller),
        _ => None,
    }
}

/// Checked for each call, so that a removal also ends the use of open connections.
#[derive(Clone)]
struct MembersOnly(Arc<Roster>);

impl Interceptor for MembersOnly {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        if caller(&request).is_some_and(|caller| self.0.admits(caller)) {
            return Ok(request);
        }
        Err(Status::permission_denied("the caller is not a member of this swarm"))
    }
}
