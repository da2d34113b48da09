//! Looks for firewalls that drop the UDP ports. Raft runs over TCP, so the swarm would seem well
//! until a guest called another node or a VM had to move.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use ignite_proto::peer::{BlockedPort, BlockedPorts, ProbeCallerRequest};
use ignite_swarm::NodeId;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use super::describe::describe_ports;
use super::probe;
use crate::Cluster;
use crate::level::ask_member;

const CHECK_EVERY: Duration = Duration::from_secs(5);
const CONFIRM_AFTER: Duration = Duration::from_secs(1);
/// How long a join waits for a port that has not answered yet.
const JOIN_PATIENCE: Duration = Duration::from_secs(6);
/// And before that, for its own overlay to start.
const START_PATIENCE: Duration = Duration::from_secs(20);
const POLL_EVERY: Duration = Duration::from_millis(20);
/// The most that a node reports. It keeps the note within Raft's limit.
const MAX_REPORTED: usize = 128;

/// Keeps this node's list of blocked ports up to date. `overlay` gives the members whose WireGuard
/// port is silent. A port is reported once two checks in a row agree.
pub async fn watch(cluster: &Cluster, overlay: impl Fn() -> Vec<NodeId>) {
    let mut last = Vec::new();
    loop {
        let teleports = silent_for_teleports(cluster, others(cluster)).await;
        let found = blocked(cluster, teleports, overlay()).await;
        // A first sighting leaves alone what the join has reported.
        if found.is_empty() || !last.is_empty() {
            report(cluster, found.iter().filter(|port| last.contains(*port)).copied().collect());
        }
        sleep(if found == last { CHECK_EVERY } else { CONFIRM_AFTER }).await;
        last = found;
    }
}

/// Warnings for a node that has just joined. It returns at once if every port answers. `overlay`
/// gives the members whose WireGuard port has not answered yet, or `None` while it is starting.
pub async fn check_after_join(
    cluster: &Cluster,
    overlay: impl Fn() -> Option<Vec<NodeId>>,
) -> Vec<String> {
    let overlay_answers = async {
        poll(START_PATIENCE, || overlay().is_some()).await;
        poll(JOIN_PATIENCE, || overlay().is_none_or(|unheard| unheard.is_empty())).await;
    };
    // This host's own firewall may let answers in, and no calls.
    let is_reached = async {
        let mut leader = cluster.peers.health(cluster.other_leader()?).ok()?;
        let answer = timeout(JOIN_PATIENCE, leader.probe_caller(ProbeCallerRequest {})).await;
        Some(answer.ok()?.ok()?.into_inner().answered)
    };
    let (teleports, _, is_reached) =
        tokio::join!(silent_for_teleports(cluster, others(cluster)), overlay_answers, is_reached);
    let mut ports = blocked(cluster, teleports, overlay().unwrap_or_default()).await;
    report(cluster, ports.clone());
    if is_reached == Some(false) {
        let port = cluster.address.port().into();
        ports.push(BlockedPort { node_id: cluster.node_id, port, is_overlay: false });
    }
    let state = cluster.state();
    describe_ports(&ports, |node| state.node_name(node)).collect()
}

async fn poll(patience: Duration, is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + patience;
    while !is_done() && Instant::now() < deadline {
        sleep(POLL_EVERY).await;
    }
}

/// The ports that do not answer this node.
pub fn own(cluster: &Cluster) -> Vec<BlockedPort> {
    BlockedPorts::decode(cluster.raft.pace().note).unwrap_or_default().ports
}

fn report(cluster: &Cluster, ports: Vec<BlockedPort>) {
    if ports != own(cluster) {
        let state = cluster.state();
        describe_ports(&ports, |node| state.node_name(node)).for_each(|it| tracing::warn!("{it}"));
        cluster.raft.set_note(BlockedPorts { ports }.encode_to_vec().into());
    }
}

fn others(cluster: &Cluster) -> Vec<NodeId> {
    let state = cluster.state();
    let ready = state.nodes().map(|node| node.id).filter(|id| state.is_ready(*id));
    ready.filter(|id| *id != cluster.node_id).collect()
}

fn address(cluster: &Cluster, node: NodeId) -> Option<SocketAddr> {
    cluster.peers.roster.member(node)?.address.parse().ok()
}

pub(super) async fn silent_for_teleports(cluster: &Cluster, mut nodes: Vec<NodeId>) -> Vec<NodeId> {
    let targets = nodes.iter().filter_map(|node| address(cluster, *node)).collect();
    let silent = probe::silent(cluster.address.ip(), targets).await.unwrap_or_default();
    nodes.retain(|node| address(cluster, *node).is_some_and(|it| silent.contains(&it)));
    nodes
}

/// A node that is silent on TCP as well is dead or cut off, which is another matter.
async fn blocked(
    cluster: &Cluster,
    teleports: Vec<NodeId>,
    overlay: Vec<NodeId>,
) -> Vec<BlockedPort> {
    let check = async |node_id, is_overlay| {
        let address = address(cluster, node_id)?;
        let port = u32::from(address.port()) + u32::from(is_overlay);
        ask_member(&cluster.peers, node_id).await.map(|_| BlockedPort { node_id, port, is_overlay })
    };
    let mut checks = Vec::new();
    for (nodes, is_overlay) in [(teleports, false), (overlay, true)] {
        for node in nodes.into_iter().take(MAX_REPORTED / 2) {
            checks.push(check(node, is_overlay));
        }
    }
    join_all(checks).await.into_iter().flatten().collect()
}
