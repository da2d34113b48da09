//! `NodeService`.

use ignite_proto::api::node_service_server::NodeService;
use ignite_proto::api::{
    DeleteNodeRequest, DeleteNodeResponse, GetNodeRequest, ListNodesRequest, ListNodesResponse,
    NodeInfo,
};
use ignite_proto::store::{Node, RemoveNode, request::Command};
use ignite_swarm::State;
use tonic::Request;

use super::{Api, Reply, view};
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::membership::LEAVE_TIMEOUT;

/// As [`State::find_node`], and `self` is the node that answers.
pub fn find<'a>(cluster: &Cluster, state: &'a State, name: &str) -> Result<&'a Node> {
    let own = state.node(cluster.node_id).filter(|_| name == "self");
    Ok(state.find_node(name).or_else(|missing| own.ok_or(missing))?)
}

#[tonic::async_trait]
impl NodeService for Api {
    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        let cluster = &self.member()?.cluster;
        let state = cluster.read_unless(request.get_ref().stale).await?;
        let mut nodes: Vec<_> =
            state.nodes().map(|node| view::node(cluster, &state, node)).collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(ListNodesResponse { nodes }.into())
    }

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<NodeInfo> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        let state = cluster.read_unless(request.stale).await?;
        Ok(view::node(cluster, &state, find(cluster, &state, &request.node)?).into())
    }

    async fn delete_node(&self, request: Request<DeleteNodeRequest>) -> Reply<DeleteNodeResponse> {
        remove(&self.member()?.cluster, request.into_inner()).await?;
        Ok(DeleteNodeResponse {}.into())
    }
}

async fn remove(cluster: &Cluster, request: DeleteNodeRequest) -> Result<()> {
    let state = cluster.read().await?;
    let node = find(cluster, &state, &request.node)?;
    if state.is_ready(node.id) && !request.force {
        return Err(Error::conflict(format!(
            "{} is up; run `ignite swarm leave` there, or use --force",
            node.name
        )));
    }
    cluster.propose(Command::RemoveNode(RemoveNode { node_id: node.id })).await?;
    let removed = async {
        if node.id == cluster.node_id {
            // The log stops coming before this node's removal is in it.
            cluster.stop.cancelled().await;
            return Ok(());
        }
        cluster.wait(|state| state.was_removed(node.id).then_some(())).await
    };
    tokio::time::timeout(LEAVE_TIMEOUT, removed).await.map_err(|_| {
        Error::unavailable(format!(
            "{} still votes; it goes once enough other nodes are up",
            node.name
        ))
    })?
}
