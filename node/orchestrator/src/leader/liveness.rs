//! Decides which nodes are down. Silence counts against a node only for as long as the leader was
//! itself in a position to hear it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ignite_swarm::NodeId;

pub struct Seen {
    pub id: NodeId,
    /// As the state has it.
    pub down: bool,
    pub votes: bool,
    /// `None` if it has never answered this leader.
    pub silent_for: Option<Duration>,
}

pub struct Liveness {
    pub down_after: Duration,
    last_check: Instant,
    listening_since: BTreeMap<NodeId, Instant>,
}

impl Liveness {
    pub fn new(down_after: Duration, now: Instant) -> Self {
        Self { down_after, last_check: now, listening_since: BTreeMap::new() }
    }

    /// The nodes whose status should change, and whether each is now down.
    pub fn plan_changes(&mut self, nodes: Vec<Seen>, now: Instant) -> Vec<(NodeId, bool)> {
        let answers = |node: &Seen| node.silent_for.is_some_and(|time| time < self.down_after / 2);
        let voters = || nodes.iter().filter(|node| node.votes);
        let has_quorum = voters().filter(|node| answers(node)).count() > voters().count() / 2;
        let was_stalled = now - self.last_check > self.down_after / 2;
        self.last_check = now;
        if was_stalled || !has_quorum {
            self.listening_since.clear();
        }

        let since = |id| self.listening_since.get(&id).copied().unwrap_or(now);
        self.listening_since = nodes.iter().map(|node| (node.id, since(node.id))).collect();
        let changes = nodes.iter().filter(|node| {
            let listened = now - self.listening_since[&node.id];
            let silence = node.silent_for.map_or(listened, |silence| silence.min(listened));
            if node.down { answers(node) } else { silence >= self.down_after }
        });
        changes.map(|node| (node.id, !node.down)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks at each of these seconds, with three voters that last answered at the given second,
    /// and returns the first change with its time.
    fn first_change(
        seconds: impl IntoIterator<Item = u64>,
        last_heard: impl Fn(NodeId, u64) -> Option<u64>,
    ) -> Option<(u64, NodeId)> {
        let start = Instant::now();
        let mut liveness = Liveness::new(Duration::from_secs(5), start);
        seconds.into_iter().find_map(|second| {
            let seen = (1..=3).map(|id| {
                let silent_for = last_heard(id, second).map(|at| Duration::from_secs(second - at));
                Seen { id, down: false, votes: true, silent_for }
            });
            let changes =
                liveness.plan_changes(seen.collect(), start + Duration::from_secs(second));
            changes.first().map(|(id, _)| (second, *id))
        })
    }

    #[test]
    fn a_node_is_down_after_the_grace_period() {
        assert_eq!(first_change(0..60, |id, now| (id != 3).then_some(now)), Some((5, 3)));
        let dies_at_ten = |id, now: u64| Some(if id == 3 { now.min(10) } else { now });
        assert_eq!(first_change(0..60, dies_at_ten), Some((15, 3)));
    }

    #[test]
    fn a_leader_that_was_frozen_blames_nobody() {
        let slow_to_answer =
            |id, now| Some(if id == 3 && (3..33).contains(&now) { 2 } else { now });
        assert_eq!(first_change((0..3).chain(30..60), slow_to_answer), None);
    }

    #[test]
    fn a_leader_that_was_cut_off_blames_nobody() {
        let returns_at = |id| [0, 0, 30, 32][id as usize];
        let cut = |id, now| Some(if now < returns_at(id) { 0 } else { now });
        assert_eq!(first_change(0..60, cut), None);
    }
}
