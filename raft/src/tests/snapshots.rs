//! Compaction, and catching up from a snapshot.

use openraft::async_runtime::WatchReceiver;

use super::cluster::{Cluster, lively, steady};
use super::kv::set;
use super::{eventually, until};
use crate::Raft;

async fn compacted_past(raft: &Raft, index: u64) {
    let purged = || raft.core().metrics().borrow_watched().purged.map(|id| id.index);
    until("the log is compacted", || purged() > Some(index)).await;
}

#[tokio::test]
async fn a_node_that_missed_the_compacted_log_is_restored_from_a_snapshot() {
    let mut cluster = Cluster::compacting(3, steady(), 5).await;
    let missed = cluster.write(set("doomed", "1")).await.index;
    cluster.converge().await;
    cluster.stop(3).await;
    cluster.write("doomed".into()).await;
    for n in 0..30 {
        cluster.write(set(&format!("key{n}"), "x")).await;
    }
    compacted_past(&cluster[1].raft, missed + 1).await;

    cluster.start(3).await;
    cluster.converge().await;
    assert!(cluster[3].view.now().restores >= 2);
    assert_eq!(cluster[3].view.get("doomed"), None);

    // What it installed is on its disk, and can be passed on.
    cluster.stop(3).await;
    cluster.start(3).await;
    assert_eq!(cluster[3].view.now().records.len(), 30);
    cluster[1].raft.transfer_leadership(3).await.unwrap();
    cluster.join(4).await;
    cluster.converge().await;
    assert!(cluster[4].view.now().restores >= 2);
}

#[tokio::test]
async fn a_new_node_installs_100_mb_while_writes_go_on() {
    let mut cluster = Cluster::compacting(1, steady(), 20).await;
    for n in 0..100 {
        cluster.write(set(&format!("big{n}"), vec![n; 1 << 20])).await;
    }
    compacted_past(&cluster[1].raft, 1).await;

    cluster.join(2).await;
    eventually("the snapshot is installed", async || {
        cluster[1].raft.propose(set("tick", "tock")).await.unwrap();
        (cluster[2].view.now().restores >= 2).then_some(())
    })
    .await;
    cluster.converge().await;
    assert_eq!(cluster[2].view.now().records.len(), 101);
}

#[tokio::test]
async fn a_stalled_transfer_does_not_hold_up_shutdown() {
    let mut cluster = Cluster::compacting(1, steady(), 2).await;
    for n in 0..12 {
        cluster.write(set(&format!("big{n}"), vec![n; 1 << 20])).await;
    }
    compacted_past(&cluster[1].raft, 1).await;
    cluster.start(2).await;
    cluster[1].raft.add_learner(2).await.unwrap();
    let dir = cluster.config(2).dir;
    let stored = || -> u64 {
        let files = dir.read_dir().unwrap().filter_map(|file| file.ok()?.metadata().ok());
        files.map(|file| file.len()).sum()
    };
    until("the transfer is under way", || stored() > 1 << 20).await;
    cluster.isolate(&[2]);

    // Starting again needs the databases to have been released.
    for id in [1, 2] {
        cluster.stop(id).await;
    }
    cluster.heal();
    for id in [2, 1] {
        cluster.start(id).await;
    }
    cluster.converge().await;
}

#[tokio::test]
async fn a_node_that_restarts_often_still_compacts() {
    let mut cluster = Cluster::compacting(1, lively(), 10).await;
    for _ in 0..5 {
        for _ in 0..4 {
            cluster.write(set("a", "1")).await;
        }
        cluster.stop(1).await;
        cluster.start(1).await;
    }
    compacted_past(&cluster[1].raft, 10).await;
}
