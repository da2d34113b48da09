//! Lets a replica come into service, and go out of it, without a request being lost.

use std::time::Duration;

use futures_util::future::join_all;
use ignite_agent_client::{Agent, run_to_end, tool};
use ignite_node_cluster::Cluster;
use ignite_proto::peer::AwaitIndexRequest;
use ignite_swarm::{State, VmView};
use ignite_trace::Traced;
use tokio::time::{sleep, timeout};

/// For each node's balancers to follow its state, and for what they had just sent to arrive.
const SETTLE: Duration = Duration::from_millis(300);
const LISTEN_TIMEOUT: Duration = Duration::from_secs(30);

/// A successor with no health check is not called running until it listens on its published ports,
/// since its predecessor is then stopped.
pub async fn await_listening(state: &State, view: &VmView, agent: &Agent) {
    let (replica, spec) = (view.replica(), view.spec());
    let mut siblings =
        state.replicas(&replica.service_id).filter(|it| it.replica().slot == replica.slot);
    if spec.health.is_none() && siblings.any(|other| other.id() != view.id() && other.is_wanted()) {
        let ports = spec.ports.iter().filter(|port| !port.udp).map(|port| port.target.to_string());
        let words = ["await-ports".to_owned()].into_iter().chain(ports);
        let _ = timeout(LISTEN_TIMEOUT, run_to_end(agent, tool(words))).traced("ports").await;
    }
}

/// Waits until every node has taken a replica out of its balancers, and then until its connections
/// have ended. The caller bounds this.
pub async fn drain(cluster: &Cluster, agent: &Agent) {
    await_balancers(cluster).await;
    let _ = run_to_end(agent, tool(["await-idle"])).await;
}

/// Waits until no node sends new connections by an older state than this node's.
pub async fn await_balancers(cluster: &Cluster) {
    let (state, request) = (cluster.state(), AwaitIndexRequest { index: cluster.raft.applied() });
    let peers = state.nodes().filter(|node| node.id != cluster.node_id && state.is_ready(node.id));
    let told = peers.filter_map(|node| cluster.peers.client(node.id).ok());
    join_all(told.map(|mut peer| async move { peer.await_index(request).await })).await;
    sleep(SETTLE).await;
}
