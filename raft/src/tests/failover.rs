//! Dead, frozen and cut-off nodes.

use std::time::Duration;

use futures_util::future::join_all;

use super::cluster::{Cluster, impatient, lively, steady};
use super::kv::set;
use super::until;
use crate::{Error, Timing};

#[tokio::test]
async fn a_write_waits_through_the_death_of_the_leader() {
    let mut cluster = Cluster::new(3, lively()).await;
    cluster.write(set("before", "1")).await;
    let old = cluster.leader().await;
    let follower = cluster.others(old)[0];
    cluster.stop(old).await;

    cluster[follower].raft.propose(set("during", "2")).await.unwrap();
    assert_eq!(cluster[follower].view.get("before").as_deref(), Some("1"));
    assert_ne!(cluster.leader().await, old);

    cluster.start(old).await;
    cluster[old].raft.barrier().await.unwrap();
    assert_eq!(cluster[old].view.get("during").as_deref(), Some("2"));
}

#[tokio::test]
async fn a_write_does_not_wait_for_a_frozen_leader() {
    let cluster = Cluster::new(3, lively()).await;
    let old = cluster.leader().await;
    cluster.isolate(&[old]);
    cluster[cluster.others(old)[0]].raft.propose(set("a", "1")).await.unwrap();
    cluster.heal();
    cluster.converge().await;
}

#[tokio::test]
async fn a_cut_off_leader_neither_reads_nor_writes_even_after_a_restart() {
    let mut cluster = Cluster::new(3, impatient()).await;
    cluster.write(set("value", "old")).await;
    let old = cluster.leader().await;
    cluster.isolate(&[old]);
    cluster.write(set("value", "new")).await;

    let raft = &cluster[old].raft;
    let (read, write) = tokio::join!(raft.barrier(), raft.propose(set("value", "stale")));
    assert!(matches!(read, Err(Error::NoQuorum { .. })), "{read:?}");
    assert!(matches!(write, Err(Error::NoQuorum { .. })), "{write:?}");

    cluster.stop(old).await;
    cluster.start(old).await;
    assert_ne!(cluster[old].raft.status().borrow().leader, Some(old));
    assert!(matches!(cluster[old].raft.barrier().await, Err(Error::NoQuorum { .. })));

    cluster.heal();
    cluster.converge().await;
    assert_eq!(cluster[old].view.get("value").as_deref(), Some("new"));
}

#[tokio::test]
async fn an_isolated_follower_returns_without_an_election() {
    let cluster = Cluster::new(3, Timing::from_election_timeout(Duration::from_secs(3))).await;
    let leader = cluster.leader().await;
    let (away, term) = (cluster.others(leader)[0], cluster[leader].raft.status().borrow().term);
    cluster.isolate(&[away]);
    cluster.write(set("missed", "1")).await;

    until("the follower has had time to stand for election", || {
        let follower = cluster[leader].raft.followers().unwrap()[&away].clone();
        assert!(follower.lag >= Some(1));
        follower.silent_for > Some(Duration::from_secs(5))
    })
    .await;
    assert_eq!(cluster[away].raft.status().borrow().term, term);

    // Its old connections stay dark, so this needs new ones.
    cluster.heal();
    cluster.converge().await;
    for node in cluster.nodes.values() {
        let status = node.raft.status().borrow().clone();
        assert_eq!((status.leader, status.term), (Some(leader), term));
    }
}

#[tokio::test]
async fn five_voters_with_uneven_lag_lose_no_acknowledged_write() {
    let mut cluster = Cluster::new(5, lively()).await;
    let mut keys = Vec::new();
    for round in 0..2 {
        let leader = cluster.leader().await;
        let others = cluster.others(leader);
        for (n, &id) in others.iter().enumerate() {
            cluster[id].disk.set(|disk| disk.delay = Duration::from_millis(10 * n as u64));
        }
        let batch: Vec<_> = (0..30).map(|n| format!("{round}.{n}")).collect();
        cluster.isolate(&others[3..]);
        join_all(batch.iter().map(|key| cluster.write(set(key, "x")))).await;
        keys.extend(batch);

        // The leader and the quickest follower go, so that the laggards make up the quorum.
        cluster.stop(leader).await;
        cluster.stop(others[0]).await;
        cluster.heal();
        cluster.converge().await;
        assert!(keys.iter().all(|key| cluster[others[3]].view.get(key).is_some()));
        cluster.start(leader).await;
        cluster.start(others[0]).await;
    }
    cluster.converge().await;
}

#[tokio::test]
async fn a_follower_that_lost_its_log_does_not_stop_the_leader() {
    let mut cluster = Cluster::new(3, steady()).await;
    cluster.write(set("a", "1")).await;
    cluster.converge().await;
    cluster.stop(3).await;
    std::fs::remove_dir_all(cluster.config(3).dir).unwrap();
    cluster.start(3).await;
    cluster.converge().await;
    assert_eq!(cluster[3].view.get("a").as_deref(), Some("1"));
}

#[tokio::test]
async fn timing_changes_under_writes_and_none_is_lost() {
    let cluster = Cluster::new(3, lively()).await;
    let slower = Timing { election_timeout: Duration::from_secs(1), ..lively() };
    let writes = async {
        for n in 0..60 {
            cluster[n % 3 + 1].raft.propose(set(&n.to_string(), "x")).await.unwrap();
        }
    };
    let changes = async {
        cluster[1].raft.barrier().await.unwrap();
        cluster.nodes.values().for_each(|node| node.raft.set_timing(slower).unwrap());
    };
    tokio::join!(writes, changes);
    cluster.converge().await;
    assert_eq!((cluster[2].view.now().records.len(), cluster[2].raft.timing()), (60, slower));
}

#[tokio::test]
async fn a_lone_survivor_can_go_on_and_grow_again() {
    let mut cluster = Cluster::new(3, lively()).await;
    cluster.write(set("before", "1")).await;
    cluster.converge().await;
    cluster.stop(1).await;
    cluster.stop(2).await;
    cluster[3].raft.force_new_cluster(set("decree", "2")).await.unwrap();
    cluster.stop(3).await;
    cluster.start(3).await;
    cluster.join(4).await;
    cluster.converge().await;
    assert_eq!(cluster[4].raft.status().borrow().voters, [3].into());
    assert_eq!(cluster[4].view.now().records.len(), 2);
}

#[tokio::test]
async fn a_leader_that_keeps_one_follower_of_four_does_not_hold_it_back() {
    let mut cluster = Cluster::new(5, lively()).await;
    let old = cluster.leader().await;
    let [kept, far, farther, dead] = cluster.others(old)[..] else { panic!() };
    cluster.stop(dead).await;
    cluster.cut(old, far);
    cluster.cut(old, farther);
    // The only majority that can talk needs the follower that still hears the old leader.
    cluster[far].raft.propose(set("a", "1")).await.unwrap();
    cluster[kept].raft.barrier().await.unwrap();
    assert_eq!(cluster[kept].view.get("a").as_deref(), Some("1"));
    cluster.heal();
    cluster.converge().await;
}
