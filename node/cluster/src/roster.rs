//! Whom this node talks to: each member's address and public key.
//!
//! The state is the authority, but a node that has just joined or was away needs to accept a leader
//! that its own log has not heard of yet. So it also takes a newer roster from a member that it
//! already trusts. Likewise, a member's new address cannot enter the log until the leader reaches it
//! there, so that goes round by word of mouth.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_proto::store::{self, Member};
use ignite_swarm::{NodeId, State};
use tokio::sync::Notify;

use crate::identity::Caller;

#[derive(Default)]
pub struct Roster {
    known: Mutex<Known>,
    doubt: Notify,
}

#[derive(Default)]
struct Known {
    index: u64,
    members: BTreeMap<NodeId, Member>,
    /// The state that `members` came from, if it did.
    source: Option<Arc<State>>,
    /// What has been heard of members' addresses. The entry with more moves is the newer.
    heard: BTreeMap<NodeId, Member>,
}

impl Known {
    fn is_news(&self, heard: &Member) -> bool {
        self.members.get(&heard.id).is_some_and(|member| member.moves < heard.moves)
    }
}

impl Roster {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the members from the state, once it has caught up with what is known.
    pub fn follow(&self, index: u64, state: &Arc<State>) {
        let mut known = self.known();
        // A roster that names a node which this state has removed is not ahead of it, whatever its
        // index: it is from before a forced new cluster.
        let is_ahead =
            index < known.index && !known.members.keys().any(|id| state.was_removed(*id));
        if is_ahead || state.cluster().is_none() {
            return;
        }
        if !known.source.as_ref().is_some_and(|source| source.has_same_nodes(state)) {
            let member = |node: &store::Node| Member {
                id: node.id,
                address: node.process.as_ref().map(|p| p.address.clone()).unwrap_or_default(),
                moves: node.process.as_ref().map_or(0, |process| process.moves),
                public_key: node.public_key.clone(),
            };
            known.members = state.nodes().map(|node| (node.id, member(node))).collect();
        }
        (known.index, known.source) = (index, Some(state.clone()));
    }

    /// Takes the members from a trusted node, if it knows better.
    pub fn adopt(&self, roster: store::Roster) {
        let mut known = self.known();
        if roster.index > known.index {
            let members = roster.members.into_iter().map(|member| (member.id, member)).collect();
            (known.index, known.members, known.source) = (roster.index, members, None);
        }
    }

    /// Takes addresses from a trusted node. Keys are never taken this way.
    pub fn hear(&self, moved: Vec<Member>) {
        let mut known = self.known();
        for member in moved {
            if known.is_news(&member)
                && known.heard.get(&member.id).is_none_or(|heard| heard.moves < member.moves)
            {
                known.heard.insert(member.id, member);
                self.doubt.notify_one();
            }
        }
    }

    /// The addresses that the log does not have yet.
    pub fn moved(&self) -> Vec<Member> {
        let known = self.known();
        known.heard.values().filter(|heard| known.is_news(heard)).cloned().collect()
    }

    pub fn index(&self) -> u64 {
        self.known().index
    }

    pub fn to_message(&self) -> store::Roster {
        let known = self.known();
        store::Roster { index: known.index, members: known.members.values().cloned().collect() }
    }

    pub fn member(&self, id: NodeId) -> Option<Member> {
        let known = self.known();
        let member = known.members.get(&id)?.clone();
        Some(match known.heard.get(&id).filter(|heard| known.is_news(heard)) {
            Some(heard) => Member { address: heard.address.clone(), ..member },
            None => member,
        })
    }

    pub fn admits(&self, caller: &Caller) -> bool {
        let is_member = self.member(caller.id).is_some_and(|m| m.public_key == caller.public_key);
        if !is_member {
            self.doubt.notify_one();
        }
        is_member
    }

    /// Resolves after a sign that this roster, or the others', may be old.
    pub async fn doubted(&self) {
        self.doubt.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(index: u64, id: NodeId) -> store::Roster {
        let members = vec![Member { id, public_key: "key".into(), ..Default::default() }];
        store::Roster { index, members }
    }

    #[test]
    fn only_the_newest_roster_admits_and_only_with_the_recorded_key() {
        let roster = Roster::default();
        roster.adopt(at(5, 1));
        let caller = |id, key: &'static str| Caller { id, public_key: key.into() };
        assert!(roster.admits(&caller(1, "key")) && !roster.admits(&caller(1, "forged")));
        roster.adopt(at(4, 2));
        assert!(!roster.admits(&caller(2, "key")));
        roster.adopt(at(6, 2));
        assert!(roster.admits(&caller(2, "key")) && !roster.admits(&caller(1, "key")));
    }
}
