//! Reads and writes on a healthy cluster, and on one without a quorum.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};

use super::cluster::{Cluster, impatient, steady};
use super::kv::set;
use super::until;
use crate::{Error, MAX_COMMAND_BYTES};

#[tokio::test]
async fn any_node_takes_a_write_and_shows_it_at_once() {
    let mut cluster = Cluster::new(3, steady()).await;
    cluster.join(4).await;
    let mut previous = String::new();
    for (id, node) in &cluster.nodes {
        let applied = node.raft.propose(set("writer", id.to_string())).await.unwrap();
        assert_eq!(applied.response, previous);
        previous = id.to_string();
        assert_eq!(node.view.get("writer"), Some(previous.clone()));
        assert!(node.view.now().index >= applied.index && node.raft.applied() >= applied.index);
    }
}

#[tokio::test]
async fn a_barrier_shows_every_earlier_write() {
    let cluster = Cluster::new(3, steady()).await;
    for round in 0..40 {
        let (writer, reader) = (&cluster[round % 3 + 1], &cluster[(round + 1) % 3 + 1]);
        let written = writer.raft.propose(set("round", round.to_string())).await.unwrap();
        assert!(reader.raft.barrier().await.unwrap() >= written.index);
        assert_eq!(reader.view.get("round"), Some(round.to_string()));
    }
}

#[tokio::test]
async fn concurrent_writes_each_get_an_index() {
    let cluster = Cluster::new(3, steady()).await;
    let writes = (0..300).map(|n| cluster[n % 3 + 1].raft.propose(set(&n.to_string(), "x")));
    let applied = try_join_all(writes).await.unwrap();
    assert_eq!(applied.iter().map(|applied| applied.index).collect::<BTreeSet<_>>().len(), 300);
    cluster.converge().await;
    assert_eq!(cluster[3].view.now().records.len(), 300);
}

#[tokio::test]
async fn a_follower_does_not_forward_what_is_for_the_leader_only() {
    let cluster = Cluster::new(2, steady()).await;
    let not_leader = Error::NotLeader { leader: Some(1) };
    assert_eq!(cluster[2].raft.propose_as_leader(set("a", "1")).await, Err(not_leader.clone()));
    assert_eq!(cluster[2].raft.add_learner(3).await, Err(not_leader.clone()));
    assert_eq!(cluster[2].raft.transfer_leadership(2).await, Err(not_leader));
    assert_eq!(cluster[2].raft.followers(), None);
    assert_eq!(cluster[1].raft.propose_as_leader(set("a", "2")).await.unwrap().response, "");
}

#[tokio::test]
async fn the_largest_commands_replicate_and_a_larger_one_is_refused() {
    let mut cluster = Cluster::new(2, steady()).await;
    let largest = set("k", vec![7; MAX_COMMAND_BYTES - 2]);
    for _ in 0..3 {
        cluster[2].raft.propose(largest.clone()).await.unwrap();
    }
    // Together they would not fit in one message.
    cluster.join(3).await;
    cluster.converge().await;

    let size = MAX_COMMAND_BYTES + 1;
    let refused = cluster[2].raft.propose(Bytes::from(vec![7; size])).await;
    assert_eq!(refused, Err(Error::TooLarge { size }));
}

#[tokio::test]
async fn a_write_refused_for_want_of_a_quorum_never_appears() {
    for leader_survives in [true, false] {
        let mut cluster = Cluster::new(3, impatient()).await;
        let leader = cluster.leader().await;
        let survivor = if leader_survives { leader } else { cluster.others(leader)[0] };
        let lost = cluster.others(survivor);
        for &id in &lost {
            cluster.stop(id).await;
        }

        let raft = &cluster[survivor].raft;
        // The read comes first. A write sent on a connection not yet seen to be dead is in doubt.
        let read = raft.barrier().await;
        let write = raft.propose(set("ghost", "boo")).await;
        assert!(matches!(write, Err(Error::NoQuorum { .. })), "{write:?}");
        assert!(matches!(read, Err(Error::NoQuorum { .. })), "{read:?}");
        let message = write.unwrap_err().to_string();
        assert!(message.contains("leader"), "{message}");

        // With one node back, the survivor is part of every quorum.
        cluster.start(lost[0]).await;
        cluster.write(set("after", "1")).await;
        cluster.converge().await;
        assert_eq!(cluster[survivor].view.get("ghost"), None);
    }
}

#[tokio::test]
async fn a_write_that_was_appended_but_not_committed_is_in_doubt() {
    let cluster = Cluster::new(2, impatient()).await;
    let leader = cluster.leader().await;
    let follower = cluster.others(leader)[0];
    let (disk, syncs) = (&cluster[follower].disk, cluster[follower].disk.syncs());
    disk.set(|disk| disk.held = true);
    let cut_off = async {
        until("the follower has the entry", || disk.syncs() > syncs).await;
        cluster.isolate(&[follower]);
    };
    let (write, ()) = tokio::join!(cluster[leader].raft.propose(set("late", "1")), cut_off);
    assert!(matches!(write, Err(Error::OutcomeUnknown { .. })), "{write:?}");

    disk.set(|disk| disk.held = false);
    cluster.heal();
    until("the write takes effect", || cluster[1].view.get("late").is_some()).await;
}

#[tokio::test]
async fn shutdown_ends_requests_and_frees_the_folder() {
    let mut cluster = Cluster::new(2, steady()).await;
    cluster.stop(2).await;
    let raft = cluster[1].raft.clone();
    let waits = join_all([raft.wait_applied(1_000), raft.wait_applied(2_000)]);
    let (write, waits, ()) = tokio::join!(raft.propose(set("a", "1")), waits, cluster.stop(1));
    assert_eq!(write, Err(Error::Stopped));
    assert_eq!(waits, [Err(Error::Stopped), Err(Error::Stopped)]);
    assert_eq!(raft.followers(), None);

    // `raft` is still held, and RocksDB would refuse a second opening.
    cluster.start(1).await;
    assert_eq!(raft.barrier().await, Err(Error::Stopped));
}
