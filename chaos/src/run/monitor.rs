//! Asks each node, all through the run, who leads and what its state's hash is.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use ignite_client::api::{HashStateRequest, StateHash};
use tokio::time::{sleep, timeout};

use super::Run;
use super::clients::call_limit;
use super::journal::Checker;
use crate::swarm::Node;

const ASK_EVERY: Duration = Duration::from_millis(100);
const ASKS_A_HASH: u32 = 20;

pub async fn watch(run: &Run<'_>) {
    let watch_node = async |node: &Node| {
        for round in (0_u32..).take_while(|_| !run.is_over.get()) {
            if let Some(term) = term_led_by(node).await {
                let mut leaders = run.journal.leaders.borrow_mut();
                if leaders.last().is_none_or(|(_, last, _)| *last < term) {
                    leaders.push((run.journal.now(), term, node.index));
                    run.journal.tally("leaders");
                }
            }
            if round.is_multiple_of(ASKS_A_HASH) {
                let _ = compare_hashes(run, node).await;
            }
            sleep(ASK_EVERY).await;
        }
    };
    join_all(run.swarm.nodes.iter().map(watch_node)).await;
}

/// By its own account.
pub async fn term_led_by(node: &Node) -> Option<u64> {
    let swarm = timeout(call_limit() / 10, node.info()).await.ok()?.ok()?.swarm?;
    (swarm.leader == node.name).then_some(swarm.term)
}

/// Returns the node's newest index.
pub async fn compare_hashes(run: &Run<'_>, node: &Node) -> Result<u64> {
    let answer = timeout(call_limit(), node.client.hash_state(HashStateRequest {})).await??;
    for StateHash { index, sha256 } in answer.newest.iter().chain(&answer.checkpoint) {
        let mut hashes = run.journal.hashes.borrow_mut();
        let (first, from) = hashes.entry(*index).or_insert((sha256.clone(), node.index));
        if first != sha256 {
            let other = &run.swarm.nodes[*from].name;
            let what = format!("{} and {other} have different states at index {index}", node.name);
            run.journal.violate(Checker::StateHash, what);
        } else if *from != node.index {
            run.journal.tally("hashes compared");
        }
    }
    Ok(answer.newest.context("it has no state")?.index)
}
