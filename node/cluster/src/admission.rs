//! Lets a node with the join token in, and tells a removed one that it is out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::peer::{
    GetRosterRequest, GetRosterResponse, JoinRequest, JoinResponse, admission_server,
};
use ignite_proto::store::{AddNode, Node, request::Command};
use ignite_swarm::level::LEVEL;
use ignite_swarm::spec::check_name;
use subtle::ConstantTimeEq;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status};

use crate::identity::{self, Caller};
use crate::{CONNECT_TIMEOUT, Cluster};

const MAX_JOINS_AT_ONCE: usize = 64;
const PREDECESSOR_TIMEOUT: Duration = Duration::from_secs(12);

pub struct Admission {
    cluster: Arc<Cluster>,
    secrets_key: Bytes,
    joins: Semaphore,
}

impl Admission {
    pub fn new(cluster: Arc<Cluster>, secrets_key: Bytes) -> Self {
        Self { cluster, secrets_key, joins: Semaphore::new(MAX_JOINS_AT_ONCE) }
    }

    async fn admit(&self, request: JoinRequest) -> Result<JoinResponse> {
        let busy = |_| Error::unavailable("too many nodes are joining at once; try again");
        let _seat = self.joins.try_acquire().map_err(busy)?;
        let state = self.cluster.read().await?;
        let swarm = state.cluster().filter(|swarm| swarm.join_secret.ct_eq(&request.secret).into());
        let swarm = swarm.ok_or_else(|| {
            Error::denied(
                "the join token is wrong or has been rotated; get the current one with \
                 `ignite swarm join-token`",
            )
        })?;
        let node = request.node.unwrap_or_default();
        check_name("node", &node.name)?;
        let (level, supported) = (state.level(), request.level.max(1));
        if supported < level {
            return Err(Error::conflict(format!(
                "the swarm is at level {level}, and this node supports {supported}; upgrade it first"
            )));
        }
        let certificate = identity::issue(swarm, node.id, &node.public_key)?;
        check_reachable(&node).await?;
        // A wiped host may be back before its old self has been missed.
        let missed = self
            .cluster
            .watch(|now| now.predecessor_of(&node).is_none_or(|old| old.down).then_some(()));
        let _ = tokio::time::timeout(PREDECESSOR_TIMEOUT, missed).await;
        let level = if level > 1 { level } else { 0 };
        let add = AddNode { node: Some(node), join_secret: request.secret, level };
        self.cluster.propose(Command::AddNode(add)).await?;
        let roster = Some(self.cluster.peers.roster.to_message());
        Ok(JoinResponse {
            cluster_id: swarm.id.clone(),
            certificate,
            roster,
            secrets_key: self.secrets_key.clone(),
        })
    }
}

/// A node that nobody can reach would join and then never catch up.
async fn check_reachable(node: &Node) -> Result<()> {
    let text = node.process.as_ref().map_or("", |process| &process.address);
    let address: SocketAddr =
        text.parse().map_err(|_| Error::invalid("the node gave no address"))?;
    let connected = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
    connected.map_err(std::io::Error::from).flatten().map(drop).map_err(Error::unavailable).context(
        format!(
            "the swarm cannot reach this node at {address} (check --advertise-addr and firewalls)"
        ),
    )
}

#[tonic::async_trait]
impl admission_server::Admission for Admission {
    async fn join(&self, request: Request<JoinRequest>) -> Result<Response<JoinResponse>, Status> {
        Ok(self.admit(request.into_inner()).await?.into())
    }

    async fn get_roster(
        &self,
        request: Request<GetRosterRequest>,
    ) -> Result<Response<GetRosterResponse>, Status> {
        let caller = Caller::of_request(&request)
            .ok_or_else(|| Status::unauthenticated("no certificate"))?;
        let known = &self.cluster.peers.roster;
        let removed = self.cluster.state().was_removed(caller.id);
        if removed || !known.admits(caller) {
            return Ok(GetRosterResponse { removed, ..Default::default() }.into());
        }
        let GetRosterRequest { known_index, moved } = request.into_inner();
        known.hear(moved);
        let roster = (known.index() > known_index).then(|| known.to_message());
        let (moved, process) = (known.moved(), self.cluster.process_id.clone());
        Ok(GetRosterResponse { roster, removed, moved, level: LEVEL, process }.into())
    }
}
