use ignite_proto::store::{request::Command, *};
use ignite_swarm::NodeId;
use ignite_swarm::plan::{Membership, MembershipStep, plan_membership};

use crate::sim::{Sim, node, refused};

/// Carries out the leader's steps until it has none, and returns the voters.
fn converge(sim: &mut Sim, raft: &mut Membership) -> Vec<NodeId> {
    for _ in 0..50 {
        raft.caught_up = sim.state.nodes().filter(|node| !node.down).map(|node| node.id).collect();
        match plan_membership(&sim.state, raft) {
            None => return raft.voters.iter().copied().collect(),
            Some(MembershipStep::AddLearner(id)) => assert!(raft.learners.insert(id)),
            Some(MembershipStep::RemoveLearner(id)) => assert!(raft.learners.remove(&id)),
            Some(MembershipStep::TransferLeadership(id)) => raft.leader = id,
            Some(MembershipStep::SetVoters(voters)) => {
                assert!(voters.contains(&raft.leader));
                raft.learners = &(&raft.learners | &raft.voters) - &voters;
                raft.voters = voters;
            }
            Some(MembershipStep::Forget(node_id)) => {
                assert!(!raft.voters.contains(&node_id));
                sim.must(Command::ForgetNode(ForgetNode { node_id }));
            }
        }
    }
    panic!("membership never settles");
}

fn first_node() -> Membership {
    Membership { leader: 1, voters: [1].into(), ..Default::default() }
}

#[test]
fn five_nodes_vote_and_a_learner_takes_a_dead_voters_seat() {
    let (mut sim, mut raft) = (Sim::new(6), first_node());
    assert_eq!(converge(&mut sim, &mut raft), [1, 2, 3, 4, 5]);
    sim.set_down(2, true).unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 3, 4, 5, 6]);
    sim.set_down(3, true).unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 3, 4, 5, 6]);
}

#[test]
fn a_learner_votes_only_once_it_has_caught_up() {
    let raft = Membership { learners: [2].into(), ..first_node() };
    assert_eq!(plan_membership(&Sim::new(2).state, &raft), None);
}

#[test]
fn a_leaving_leader_hands_over_and_its_id_is_never_used_again() {
    let (mut sim, mut raft) = (Sim::new(2), first_node());
    converge(&mut sim, &mut raft);
    sim.must(Command::RemoveNode(RemoveNode { node_id: 1 }));
    assert_eq!(converge(&mut sim, &mut raft), [2]);
    assert!(raft.learners.is_empty() && sim.state.was_removed(1));
    refused(sim.join(node(1), "secret"), "cannot be used again");
    refused(sim.send(Command::RemoveNode(RemoveNode { node_id: 2 })), "last node");
}

#[test]
fn a_node_can_leave_while_another_voter_is_down() {
    let (mut sim, mut raft) = (Sim::new(3), first_node());
    converge(&mut sim, &mut raft);
    sim.set_down(3, true).unwrap();
    sim.must(Command::RemoveNode(RemoveNode { node_id: 2 }));
    assert_eq!(converge(&mut sim, &mut raft), [1]);
    assert!(sim.state.was_removed(2));
    sim.set_down(3, false).unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 3]);
}

#[test]
fn a_join_needs_the_current_secret_and_a_free_name() {
    let mut sim = Sim::new(1);
    sim.must(Command::RotateJoinSecret(RotateJoinSecret { secret: "new".into() }));
    refused(sim.join(node(2), "secret"), "rotated");
    refused(sim.join(Node { name: "n1".into(), ..node(2) }, "new"), "the name n1 is in use");
    sim.join(node(2), "new").unwrap();
    sim.join(node(2), "new").unwrap();
    assert_eq!(sim.state.nodes().count(), 2);
}
