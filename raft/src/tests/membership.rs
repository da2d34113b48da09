//! Changes of members and of leader.

use std::collections::BTreeSet;

use openraft::{EntryPayload, Precondition};

use super::cluster::{Cluster, impatient, lively, steady};
use super::kv::set;
use super::{eventually, until};
use crate::types::{Membership, Types};
use crate::{Error, Follower};

#[tokio::test]
async fn a_node_is_added_promoted_demoted_and_removed() {
    let mut cluster = Cluster::new(1, steady()).await;
    let raft = cluster[1].raft.clone();
    let members = || {
        let status = raft.status().borrow().clone();
        assert!(!status.joint);
        (Vec::from_iter(status.voters), Vec::from_iter(status.learners))
    };

    raft.add_learner(2).await.unwrap();
    assert_eq!(members(), (vec![1], vec![2]));
    let unheard = Follower { silent_for: None, lag: None, pace: Default::default() };
    assert_eq!(raft.followers(), Some([(2, unheard)].into()));
    cluster.start(2).await;
    until("the learner is heard and up to date", || {
        let learner = raft.followers().unwrap()[&2].clone();
        learner.silent_for.is_some() && learner.lag == Some(0)
    })
    .await;

    raft.set_voters([1, 2].into()).await.unwrap();
    assert_eq!(members(), (vec![1, 2], vec![]));
    raft.set_voters([1].into()).await.unwrap();
    assert_eq!(members(), (vec![1], vec![2]));
    raft.remove_learner(2).await.unwrap();
    assert_eq!(members(), (vec![1], vec![]));
    assert_eq!(raft.followers(), Some([].into()));
}

#[tokio::test]
async fn needless_and_impossible_changes_write_nothing() {
    let cluster = Cluster::new(2, steady()).await;
    let raft = &cluster[1].raft;
    raft.add_learner(3).await.unwrap();
    let applied = raft.applied();

    raft.initialize().await.unwrap();
    raft.add_learner(2).await.unwrap();
    raft.remove_learner(9).await.unwrap();
    raft.set_voters([1, 2].into()).await.unwrap();
    raft.transfer_leadership(1).await.unwrap();
    for refused in [
        raft.remove_learner(2).await,
        raft.set_voters(BTreeSet::new()).await,
        raft.set_voters([1, 9].into()).await,
        raft.transfer_leadership(3).await,
    ] {
        assert!(matches!(refused, Err(Error::Membership(_))), "{refused:?}");
    }
    assert_eq!(raft.barrier().await.unwrap(), applied);
}

#[tokio::test]
async fn the_cluster_is_not_entrusted_to_a_dead_node() {
    let mut cluster = Cluster::new(3, impatient()).await;
    let leader = cluster.leader().await;
    let dead = cluster.others(leader)[0];
    cluster.stop(dead).await;

    let raft = &cluster[leader].raft;
    let (voters, transfer) =
        tokio::join!(raft.set_voters([leader, dead].into()), raft.transfer_leadership(dead));
    assert!(voters.is_err() && transfer.is_err());
    cluster.write(set("still", "alive")).await;
    assert_eq!(raft.status().borrow().voters, [1, 2, 3].into());
}

#[tokio::test]
async fn leadership_moves_to_the_chosen_voter() {
    let cluster = Cluster::new(3, steady()).await;
    for (from, to) in [(1, 3), (3, 2), (2, 1)] {
        cluster[from].raft.transfer_leadership(to).await.unwrap();
        assert_eq!(cluster.leader().await, to);
        cluster[from].raft.propose(set("leader", to.to_string())).await.unwrap();
    }
}

#[tokio::test]
async fn the_founder_can_leave() {
    let mut cluster = Cluster::new(2, steady()).await;
    cluster[1].raft.set_voters([2].into()).await.unwrap();
    assert_eq!(cluster.leader().await, 2);
    cluster[2].raft.remove_learner(1).await.unwrap();
    cluster.stop(1).await;
    cluster[2].raft.propose(set("a", "1")).await.unwrap();
}

#[tokio::test]
async fn a_removed_node_gets_its_answer_though_it_never_sees_the_write() {
    let mut cluster = Cluster::new(1, impatient()).await;
    cluster.join(2).await;
    cluster.converge().await;
    cluster.on_leader(async |raft| raft.remove_learner(2).await).await;

    let raft = &cluster[2].raft;
    let written = eventually("a write", async || raft.propose(set("bye", "1")).await.ok()).await;
    assert!(raft.applied() < written.index);
    assert_eq!(cluster[1].view.get("bye").as_deref(), Some("1"));
    eventually("it is told that it is behind", async || {
        let read = raft.barrier().await;
        matches!(read.unwrap_err(), Error::Behind { .. }).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_new_leader_finishes_a_half_done_change_of_voters() {
    let mut cluster = Cluster::new(3, lively()).await;
    cluster.join(4).await;
    let old = cluster.leader().await;
    let goal = BTreeSet::from_iter(cluster.others(old));
    let joint = Membership::new_with_defaults(vec![[1, 2, 3].into(), goal.clone()], []);
    let always: [Precondition<Types>; 0] = [];
    cluster[old].raft.core().append_membership(joint, EntryPayload::Blank, always).await.unwrap();
    cluster.stop(old).await;

    let raft = &cluster[cluster.leader().await].raft;
    assert!(raft.status().borrow().joint);
    cluster.on_leader(async |raft| raft.set_voters(goal.clone()).await).await;
    cluster.converge().await;
    until("the change is whole", || {
        let status = raft.status().borrow().clone();
        !status.joint && status.voters == goal && status.learners == [old].into()
    })
    .await;
}
