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
    assert_eq!(converge(&mut sim, &mut raft), [1, 4, 5]);
    sim.set_down(4, true).unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 5, 6]);
    sim.set_down(5, true).unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 5, 6]);
    (2..=5).for_each(|id| sim.set_down(id, false).unwrap());
    assert_eq!(converge(&mut sim, &mut raft), [1, 2, 3, 5, 6]);
}

#[test]
fn voters_are_spread_over_zones() {
    let (mut sim, mut raft) = (Sim::new(4), first_node());
    assert_eq!(converge(&mut sim, &mut raft), [1, 2, 3]);
    for (node_id, zone) in [(1, "a"), (2, "a"), (3, "b"), (4, "c")] {
        let add_labels = [("zone".into(), zone.into())].into();
        let update = UpdateNode { node_id, add_labels, max_labels: 1, ..Default::default() };
        sim.must(Command::UpdateNode(update));
    }
    assert_eq!(converge(&mut sim, &mut raft), [1, 3, 4]);
}

#[test]
fn a_wiped_node_replaces_its_old_self_once_that_is_down() {
    let (mut sim, mut raft) = (Sim::new(3), first_node());
    converge(&mut sim, &mut raft);
    let wiped = Node { id: 9, public_key: "new".into(), ..node(2) };
    refused(sim.join(wiped.clone(), "secret"), "in use");
    sim.set_down(2, true).unwrap();
    sim.join(wiped, "secret").unwrap();
    assert_eq!(converge(&mut sim, &mut raft), [1, 3, 9]);
    assert!(sim.state.was_removed(2));
    assert_eq!(sim.state.find_node("n2").unwrap().id, 9);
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

#[test]
fn a_node_whose_disk_is_stuck_keeps_its_vms_and_gives_up_its_seat() {
    let (mut sim, mut raft) = (Sim::new(4), first_node());
    assert_eq!(converge(&mut sim, &mut raft), [1, 2, 3]);
    let service_id = sim.create_service("web", 4, 64).unwrap();
    sim.settle();
    sim.must(Command::SetDiskStuck(SetDiskStuck { node_id: 1, stuck: true }));
    assert_eq!((converge(&mut sim, &mut raft), raft.leader), (vec![2, 3, 4], 2));
    sim.must(Command::ScaleService(ScaleService { service_id: service_id.clone(), replicas: 7 }));
    sim.settle();
    assert_eq!(sim.spread(&service_id), [1, 2, 2, 3, 3, 4, 4]);
    refused(sim.run("db", 1, 64), "the disk of n1 is full or stalled");
    sim.restart_node(1).unwrap();
    sim.run("db", 1, 64).unwrap();
}
