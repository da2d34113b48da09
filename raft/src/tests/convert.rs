//! Properties of the protobuf forms.

use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteResponse};
use proptest::collection::{btree_set, vec};
use proptest::option::of;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;

use crate::convert::Wire;
use crate::types::{
    Command, Entry, LeaderId, LogId, Membership, Position, StoredMembership, Types, Vote,
};

type Payload = EntryPayload<Command, u64, openraft::EmptyNode>;

fn leader_id() -> impl Strategy<Value = LeaderId> {
    (0..1u64 << 60, any::<u64>()).prop_map(|(term, node_id)| LeaderId { term, node_id })
}

fn vote() -> impl Strategy<Value = Vote> {
    (leader_id(), any::<bool>()).prop_map(|(leader_id, committed)| Vote { leader_id, committed })
}

fn log_id() -> impl Strategy<Value = LogId> {
    (leader_id(), 0..1u64 << 60).prop_map(|(leader, index)| LogId::new(leader, index))
}

fn membership() -> impl Strategy<Value = Membership> {
    let node = || prop_oneof![0..6u64, any::<u64>()];
    (vec(btree_set(node(), 1..6), 0..3), btree_set(node(), 0..6))
        .prop_map(|(voters, nodes)| Membership::new_with_defaults(voters, nodes))
}

fn payload() -> impl Strategy<Value = Payload> {
    prop_oneof![
        Just(EntryPayload::Blank),
        vec(any::<u8>(), 0..4).prop_map(|bytes| EntryPayload::Normal(Command(bytes.into()))),
        membership().prop_map(EntryPayload::Membership),
    ]
}

fn append() -> impl Strategy<Value = AppendEntriesRequest<Types>> {
    (log_id(), any::<bool>(), vec(payload(), 0..5), of(log_id())).prop_map(
        |(base, from_start, payloads, leader_commit)| {
            let (leader_id, prev_log_id) = (base.leader_id, (!from_start).then_some(base));
            let indexes = prev_log_id.map_or(0, |id| id.index + 1)..;
            let entry = |(index, payload)| Entry { log_id: LogId::new(leader_id, index), payload };
            let entries = indexes.zip(payloads).map(entry).collect();
            let vote = Vote { leader_id, committed: true };
            AppendEntriesRequest { vote, prev_log_id, entries, leader_commit }
        },
    )
}

fn through_bytes<T: Wire>(value: &T) -> T {
    T::from_wire(T::Message::decode(&*value.to_wire().encode_to_vec()).unwrap()).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn positions_round_trip(last in of(log_id()), at in of(log_id()), members in membership()) {
        let last_membership = StoredMembership::new(at, members);
        let position = Position { last_log_id: last, last_membership };
        prop_assert_eq!(through_bytes(&position), position);
    }

    #[test]
    fn appends_round_trip(sent in append()) {
        let got = through_bytes(&sent);
        prop_assert_eq!(
            (got.vote, got.prev_log_id, got.entries, got.leader_commit),
            (sent.vote, sent.prev_log_id, sent.entries, sent.leader_commit)
        );
    }

    #[test]
    fn answers_round_trip(vote in vote(), last in of(log_id()), granted: bool) {
        let answer = VoteResponse::<Types>::new(vote, last, granted);
        prop_assert_eq!(through_bytes(&answer), answer);
        use AppendEntriesResponse::{Conflict, HigherVote, Success};
        for answer in [Success, Conflict, HigherVote::<Types>(vote)] {
            prop_assert_eq!(through_bytes(&answer), answer);
        }
    }

    #[test]
    fn an_append_with_a_gap_is_refused(mut sent in append(), at: usize, gap in 1..9u64) {
        prop_assume!(!sent.entries.is_empty());
        let at = at % sent.entries.len();
        sent.entries[at].log_id.index += gap;
        prop_assert!(AppendEntriesRequest::from_wire(sent.to_wire()).is_err());
    }

    #[test]
    fn a_damaged_append_is_refused_or_well_formed(sent in append(), at: usize, byte: u8) {
        let mut bytes = sent.to_wire().encode_to_vec();
        let at = at % bytes.len();
        bytes[at] = byte;
        let message = Message::decode(&*bytes).ok();
        if let Some(Ok(got)) = message.map(AppendEntriesRequest::<Types>::from_wire) {
            prop_assert!(got.vote.committed);
            prop_assert!(got.entries.is_sorted_by(|a, b| a.log_id.index + 1 == b.log_id.index));
        }
    }
}

/// Entries written by this release must stay readable by every later one.
#[test]
fn a_version_1_entry_is_readable() {
    let stored = b"\x0a\x0d\x08\x02\x11\x07\0\0\0\0\0\0\0\x18\x03\x1a\x02hi";
    let entry = Entry::from_wire(Message::decode(&stored[..]).unwrap()).unwrap();
    assert_eq!(entry.log_id, LogId::new(LeaderId { term: 2, node_id: 7 }, 3));
    assert_eq!(entry.payload, EntryPayload::Normal(Command("hi".into())));
}
