//! Asks the members which level they support, to raise the swarm's or to say who holds it back.
//!
//! The answers are not in the state: a node of level 1 would drop them from its copy.

use std::borrow::Borrow;

use futures_util::future::join_all;
use ignite_proto::peer::{GetRosterRequest, GetRosterResponse};
use ignite_swarm::{NodeId, State};
use tokio::time::timeout;

use crate::dial::{CONNECT_TIMEOUT, Peers};

const MAX_NAMED: usize = 20;

/// A member's name, and its answer if it gave one.
pub type Answer = (String, Option<GetRosterResponse>);

/// Asks every member, this node too.
pub async fn ask_members(peers: &Peers, state: &State) -> Vec<Answer> {
    let (names, asked): (Vec<_>, Vec<_>) =
        state.nodes().map(|node| (node.name.clone(), ask_member(peers, node.id))).unzip();
    names.into_iter().zip(join_all(asked).await).collect()
}

pub async fn ask_member(peers: &Peers, node: NodeId) -> Option<GetRosterResponse> {
    let request = GetRosterRequest { known_index: u64::MAX, moved: Vec::new() };
    let mut peer = peers.admission(node).ok()?;
    let answer = timeout(CONNECT_TIMEOUT, peer.get_roster(request)).await.ok()?.ok()?;
    Some(answer.into_inner())
}

/// A list of nodes for a sentence, cut short if it is long.
pub fn name_some(names: &[impl Borrow<str>]) -> String {
    let (shown, rest) = names.split_at(names.len().min(MAX_NAMED));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    shown.join(", ") + &more
}

/// What an operator must do for the swarm to reach a level. Empty if every member supports it.
pub fn advice(mut answers: Vec<Answer>, level: u32) -> String {
    answers.sort_by(|a, b| a.0.cmp(&b.0));
    let named = |mend: &str, has_answered: bool| {
        let below = answers.iter().filter(|(_, answer)| {
            answer.is_some() == has_answered && answer.as_ref().is_none_or(|it| it.level < level)
        });
        let names: Vec<&str> = below.map(|(name, _)| name.as_str()).collect();
        (!names.is_empty()).then(|| format!("{mend} {}", name_some(&names)))
    };
    let mends = [named("upgrade", true), named("bring back or remove", false)];
    mends.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_names_those_that_are_old_and_those_that_are_silent() {
        let answer = |(name, level): (&str, Option<u32>)| {
            (name.to_owned(), level.map(|level| GetRosterResponse { level, ..Default::default() }))
        };
        let all = [("d", Some(0)), ("a", Some(3)), ("c", None), ("b", Some(2))].map(answer);
        assert_eq!(advice(all.to_vec(), 3), "upgrade b, d; bring back or remove c");
        assert_eq!(advice(vec![all[1].clone(), all[3].clone()], 2), "");
        assert!(advice(vec![all[0].clone(); 25], 2).ends_with("d, d and 5 more"));
    }
}
