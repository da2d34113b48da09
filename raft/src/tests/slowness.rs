//! Disks that are slow, stalled or full, and links that are long.

use std::task::Poll;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use openraft::async_runtime::WatchReceiver;
use openraft::raft::AppendEntriesRequest;

use super::cluster::{Cluster, impatient, lively, steady};
use super::durability::pass_heartbeats;
use super::kv::set;
use super::{eventually, until};
use crate::net::Pipeline;
use crate::{Error, Timing};

#[tokio::test]
async fn a_leader_is_elected_though_a_sync_takes_longer_than_any_timeout() {
    let timing = Timing::from_election_timeout(Duration::from_millis(200));
    let mut cluster = Cluster::new(3, timing).await;
    for node in cluster.nodes.values() {
        node.disk.set(|disk| disk.delay = timing.rpc_timeout(0) * 5 / 2);
    }
    let old = cluster.leader().await;
    cluster.stop(old).await;
    cluster.write(set("a", "1")).await;
    assert_ne!(cluster.leader().await, old);
}

#[tokio::test]
async fn stalled_disks_answer_heartbeats_and_reads_and_a_write_waits_for_them() {
    let cluster =
        Cluster::new(3, Timing { request_timeout: Duration::from_secs(3), ..steady() }).await;
    cluster.nodes.values().for_each(|node| node.disk.set(|disk| disk.held = true));
    let (leader, raft) = (&cluster[1].raft, cluster[2].raft.clone());
    let write = tokio::spawn(async move { raft.propose(set("a", "1")).await });
    until("the leader is told of stalls that outlast a request", || {
        let followers = leader.followers().unwrap();
        followers.values().all(|follower| follower.pace.sync_time > Duration::from_secs(4))
    })
    .await;
    pass_heartbeats(leader, 2).await;
    cluster[3].raft.barrier().await.unwrap();
    assert!(!write.is_finished());

    cluster.nodes.values().for_each(|node| node.disk.set(|disk| disk.held = false));
    write.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_voter_whose_vote_is_stalled_still_answers_and_knows_the_new_leader() {
    let mut cluster = Cluster::new(5, lively()).await;
    let old = cluster.leader().await;
    let stalled = cluster.others(old)[0];
    cluster[stalled].disk.set(|disk| disk.held = true);
    cluster.stop(old).await;
    cluster.write(set("a", "1")).await;
    eventually("a leader that it follows and answers", async || {
        let leader = cluster.leader().await;
        let follower = cluster[leader].raft.followers()?.remove(&stalled)?;
        let follows = cluster[stalled].raft.status().borrow().leader == Some(leader);
        (follows && follower.silent_for.is_some() && !follower.pace.sync_time.is_zero())
            .then_some(())
    })
    .await;
    cluster[stalled].disk.set(|disk| disk.held = false);
    cluster.converge().await;
}

#[tokio::test]
async fn links_of_five_heartbeats_keep_a_leader_and_elect_the_next() {
    let mut cluster = Cluster::new(3, Timing::default()).await;
    cluster.delay(Duration::from_millis(300));
    cluster.write(set("a", "1")).await;
    let old = cluster.leader().await;
    let far = cluster.others(old)[0];
    let is_measured = || cluster[far].raft.pace().round_trip > Duration::from_millis(500);
    until("the round trip is measured", is_measured).await;

    let old = cluster.leader().await;
    cluster.stop(old).await;
    cluster.write(set("b", "2")).await;
    cluster.converge().await;
}

#[tokio::test]
async fn a_leader_with_a_full_disk_gives_way_and_returns_once_there_is_room() {
    let cluster = Cluster::new(3, lively()).await;
    let full = cluster.leader().await;
    cluster[full].disk.set(|disk| disk.full = true);
    cluster[cluster.others(full)[0]].raft.propose(set("a", "1")).await.unwrap();
    cluster[full].raft.set_note("still here".into());
    eventually("the new leader to hear from it", async || {
        let leader = cluster[cluster.others(full)[0]].raft.status().borrow().leader?;
        let pace = cluster[leader].raft.followers()?.remove(&full)?.pace;
        (pace.is_full && pace.note == "still here").then_some(())
    })
    .await;
    assert_eq!(cluster[full].view.get("a"), None);

    cluster[full].disk.set(|disk| disk.full = false);
    cluster.converge().await;
    assert_eq!(cluster[full].view.get("a").as_deref(), Some("1"));
}

#[tokio::test]
async fn with_full_disks_reads_go_on_and_a_write_is_refused_with_the_cause() {
    let timing = Timing { request_timeout: impatient().request_timeout, ..steady() };
    for (nodes, full) in [(1, 1..=1), (3, 2..=3)] {
        let mut cluster = Cluster::new(nodes, timing).await;
        full.clone().for_each(|id| cluster[id].disk.set(|disk| disk.full = true));
        for id in 2..=nodes {
            pass_heartbeats(&cluster[1].raft, id).await;
        }
        let error = cluster[1].raft.propose(set("a", "1")).await.unwrap_err();
        assert!(
            matches!(&error, Error::NoQuorum { cause } if cause.contains("full disk")),
            "{error}"
        );
        cluster[nodes].raft.barrier().await.unwrap();

        full.for_each(|id| cluster[id].disk.set(|disk| disk.full = false));
        assert_eq!(cluster.write(set("a", "2")).await.response, "");
        cluster[nodes].disk.set(|disk| disk.full = true);
        cluster.stop(nodes).await;
    }
}

#[tokio::test]
async fn a_follower_is_sent_more_entries_before_it_has_answered() {
    let cluster = Cluster::new(3, steady()).await;
    cluster[3].disk.set(|disk| disk.held = true);
    for value in ["1", "2", "3"] {
        let index = cluster[1].raft.propose(set("a", value)).await.unwrap().index;
        let last = || cluster[3].raft.core().data_metrics().borrow_watched().last_log;
        until("it has the entry", || last().is_some_and(|last| last.index >= index)).await;
    }
    assert!(cluster[1].raft.followers().unwrap()[&3].lag >= Some(3));
    cluster[3].disk.set(|disk| disk.held = false);
    cluster.converge().await;
}

#[tokio::test]
async fn no_answer_can_be_taken_for_that_of_a_later_message() {
    let cluster = Cluster::new(3, steady()).await;
    let leader = &cluster[1].raft;
    cluster[3].disk.set(|disk| disk.held = true);
    let index = leader.propose(set("a", "1")).await.unwrap().index;
    let last = || cluster[3].raft.core().data_metrics().borrow_watched().last_log;
    until("it has the entry", || last().is_some_and(|last| last.index >= index)).await;

    let vote = leader.cores.ballot.borrow().vote;
    let empty = || AppendEntriesRequest {
        vote,
        prev_log_id: last(),
        entries: Vec::new(),
        leader_commit: None,
    };
    let pipeline = Pipeline::open(&leader.peers, 3, &empty()).await.unwrap().unwrap();
    let release = stream::poll_fn(|_| {
        cluster[3].disk.set(|disk| disk.held = false);
        Poll::Ready(None)
    });
    let answers = pipeline.carry(stream::iter([empty(), empty()]).chain(release));
    assert_eq!(answers.map(Result::unwrap).collect::<Vec<_>>().await, [Ok(last())]);
}
