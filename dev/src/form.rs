//! Turns freshly started daemons into a swarm, through the same API that an operator would use.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ignite_client::api::{
    InitSwarmRequest, JoinSwarmRequest, ListNodesRequest, NodeInfo, NodeRole, NodeStatus,
};
use ignite_client::{Builder, Client, ErrorKind};

use crate::layout::Node;
use crate::process::Process;

const POLL: Duration = Duration::from_millis(25);
const PATIENCE: Duration = Duration::from_secs(120);
const LOG_LINES: usize = 8;

/// Waits until a daemon answers on its socket.
pub async fn connect(client: &Builder, node: &Node, daemon: &Process) -> Result<Client> {
    let start = Instant::now();
    loop {
        let problem = match client.clone().hosts([node.host()]).connect().await {
            Ok(client) => return Ok(client),
            Err(_) if !daemon.is_alive() => "exited".to_owned(),
            Err(error) if start.elapsed() > PATIENCE => {
                format!("did not start: {:#}", anyhow::Error::from(error))
            }
            Err(_) => {
                tokio::time::sleep(POLL).await;
                continue;
            }
        };
        let log = fs::read(node.log()).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n  ");
        bail!("{} {problem}. Its log ends:\n  {tail}", node.name());
    }
}

/// Returns once every node is ready, and as many vote as can.
pub async fn form(nodes: &[(Node, Client)]) -> Result<()> {
    let Some(((first, founder), others)) = nodes.split_first() else { return Ok(()) };
    let request =
        InitSwarmRequest { advertise_addr: first.address().to_string(), ..Default::default() };
    let made = founder.init_swarm(request).await.context("cannot make the swarm")?;
    let join = made.join_token.unwrap_or_default();
    for (node, client) in others {
        let request = JoinSwarmRequest {
            token: join.token.clone(),
            address: join.address.clone(),
            advertise_addr: node.address().to_string(),
        };
        let joined = client.join_swarm(request).await;
        joined.with_context(|| format!("{} cannot join", node.name()))?;
    }

    let is_formed = |members: &[NodeInfo]| {
        let ready = members.iter().filter(|node| node.status() == NodeStatus::Ready);
        let votes = |node: &&NodeInfo| matches!(node.role(), NodeRole::Leader | NodeRole::Voter);
        ready.clone().count() == nodes.len()
            && ready.filter(votes).count() >= if nodes.len() < 5 { nodes.len().min(3) } else { 5 }
    };
    let start = Instant::now();
    // Every node is asked, so that whichever the user turns to next has heard the same.
    for (_, client) in nodes {
        loop {
            match client.list_nodes(ListNodesRequest::default()).await {
                Ok(list) if is_formed(&list) => break,
                Err(error) if error.kind() != ErrorKind::Answered => return Err(error.into()),
                _ if start.elapsed() > PATIENCE => bail!("the nodes did not all become ready"),
                _ => tokio::time::sleep(POLL).await,
            }
        }
    }
    Ok(())
}

/// Waits until the swarm counts a restarted node as ready. It may rightly never do so, with no
/// quorum or after the node's removal, so the first refusal ends the wait.
pub async fn await_return(client: &Client) {
    let start = Instant::now();
    while start.elapsed() < PATIENCE
        && let Ok(list) = client.list_nodes(ListNodesRequest::default()).await
        && list.iter().any(|node| node.is_self && node.status() != NodeStatus::Ready)
    {
        tokio::time::sleep(POLL).await;
    }
}
