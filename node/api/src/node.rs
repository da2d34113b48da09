//! `NodeService`.

use std::sync::Arc;

use ignite_node_cluster::health::Degraded;
use ignite_node_cluster::{Cluster, LEAVE_TIMEOUT};
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::{Answers, answers};
use ignite_node_orchestrator::drain;
use ignite_proto::api::node_service_server::NodeService;
use ignite_proto::api::{
    DeleteNodeRequest, DeleteNodeResponse, DrainNodeRequest, GetNodeRequest, ListNodesRequest,
    ListNodesResponse, NodeAvailability, NodeInfo, UpdateNodeRequest, VmMove,
};
use ignite_proto::store::{Node, RemoveNode, request::Command};
use ignite_swarm::settings::resolve_node_update;
use ignite_swarm::{NodeId, State};
use tonic::Request;

use crate::handler::{Api, Reply};
use crate::page::{asked, filtered_page};
use crate::view;

/// As [`State::find_node`], and `self` is the node that answers.
pub fn find<'a>(cluster: &Cluster, state: &'a State, name: &str) -> Result<&'a Node> {
    let own = state.node(cluster.node_id).filter(|_| name == "self");
    Ok(state.find_node(name).or_else(|missing| own.ok_or(missing))?)
}

#[tonic::async_trait]
impl NodeService for Api {
    type DrainNodeStream = Answers<VmMove>;

    async fn list_nodes(&self, request: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        let cluster = &self.member()?.cluster;
        let request = request.get_ref();
        let (state, degraded) = read(cluster, request.stale).await?;
        let (nodes, next_page_token) = filtered_page(
            state.nodes(),
            &request.filters,
            asked!(request),
            |it| it.name.clone(),
            |it| view::node(cluster, &state, &degraded, it),
        )?;
        Ok(ListNodesResponse { nodes, next_page_token }.into())
    }

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<NodeInfo> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        let (state, degraded) = read(cluster, request.stale).await?;
        Ok(view::node(cluster, &state, &degraded, find(cluster, &state, &request.node)?).into())
    }

    async fn update_node(&self, request: Request<UpdateNodeRequest>) -> Reply<NodeInfo> {
        let cluster = &self.member()?.cluster;
        let (id, state) = update(cluster, request.into_inner()).await?;
        let node =
            state.node(id).ok_or_else(|| Error::conflict("the node has just been removed"))?;
        Ok(view::node(cluster, &state, &cluster.known_degraded(), node).into())
    }

    async fn drain_node(&self, request: Request<DrainNodeRequest>) -> Reply<Self::DrainNodeStream> {
        let (cluster, node) = (self.member()?.cluster.clone(), request.into_inner().node);
        let availability = NodeAvailability::Drain.into();
        let request = UpdateNodeRequest { node, availability, ..Default::default() };
        let before = cluster.state();
        let (id, _) = update(&cluster, request).await?;
        Ok(answers(|sink| async move { drain::follow(&cluster, &before, id, &sink).await }).into())
    }

    async fn delete_node(&self, request: Request<DeleteNodeRequest>) -> Reply<DeleteNodeResponse> {
        remove(&self.member()?.cluster, request.into_inner()).await?;
        Ok(DeleteNodeResponse {}.into())
    }
}

/// A stale read asks no other node, and so may know only this one's health.
async fn read(cluster: &Cluster, stale: bool) -> Result<(Arc<State>, Degraded)> {
    if stale {
        return Ok((cluster.state(), cluster.known_degraded()));
    }
    let (state, degraded) = tokio::join!(cluster.read(), cluster.degraded());
    Ok((state?, degraded))
}

async fn update(cluster: &Cluster, request: UpdateNodeRequest) -> Result<(NodeId, Arc<State>)> {
    // A name that this node knows is taken at its word, which saves a round of heartbeats. If that
    // node has since been removed, the log says so.
    let id = match find(cluster, &cluster.state(), &request.node) {
        Ok(node) => node.id,
        Err(_) => find(cluster, &*cluster.read().await?, &request.node)?.id,
    };
    Ok((id, cluster.propose(Command::UpdateNode(resolve_node_update(id, request)?)).await?))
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
    if let Some(volume) =
        state.volumes().find(|it| it.node_id == node.id && it.made && !request.force)
    {
        return Err(Error::conflict(format!(
            "the only copy of the volume {} is on {}; bring that back and drain it, or use --force",
            volume.name, node.name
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
