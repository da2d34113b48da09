//! Restarts, and disks that are slow or broken.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::try_join_all;

use super::cluster::{Cluster, Port, lively, steady};
use super::kv::{FROM_THE_FUTURE, View, set};
use super::until;
use crate::{Config, Error, Raft, Timing};

async fn open(config: Config) -> Result<Raft, Error> {
    let dialer = Arc::new(Port(config.node_id, Default::default()));
    Raft::open(config, View::default().machine(), dialer).await
}

/// Waits for a few heartbeats to be answered.
pub async fn pass_heartbeats(raft: &Raft, follower: u64) {
    for _ in 0..2 {
        let began = tokio::time::Instant::now();
        until("a heartbeat", || {
            let window = began.elapsed();
            raft.followers().unwrap()[&follower].silent_for.is_some_and(|age| age < window)
        })
        .await;
    }
}

#[tokio::test]
async fn stopping_every_node_loses_nothing() {
    let mut cluster = Cluster::compacting(3, lively(), 8).await;
    for n in 0..30 {
        cluster.write(set(&format!("key{n}"), n.to_string())).await;
    }
    cluster.write("key7".into()).await;
    for id in 1..=3 {
        cluster.stop(id).await;
    }
    for id in 1..=3 {
        cluster.start(id).await;
        cluster[id].raft.initialize().await.unwrap();
        assert_eq!(cluster[id].raft.status().borrow().voters, [1, 2, 3].into());
    }
    cluster.converge().await;
    assert_eq!(cluster[2].view.now().records.len(), 29);
    assert_eq!(cluster[2].view.get("key29").as_deref(), Some("29"));
    assert_eq!(cluster[2].view.get("key7"), None);
}

#[tokio::test]
async fn a_lone_node_has_its_state_at_open_and_leads_again() {
    let mut cluster = Cluster::new(1, lively()).await;
    let written = cluster.write(set("a", "1")).await;
    cluster.stop(1).await;
    cluster.start(1).await;
    assert!(cluster[1].raft.applied() >= written.index);
    assert_eq!(cluster[1].view.get("a").as_deref(), Some("1"));
    assert_eq!(cluster[1].raft.propose(set("a", "2")).await.unwrap().response, "1");
}

#[tokio::test]
async fn a_write_is_not_acknowledged_until_a_majority_has_synced_it() {
    let cluster = Cluster::new(3, steady()).await;
    let before = [2, 3].map(|id| {
        cluster[id].disk.set(|disk| disk.held = true);
        cluster[id].disk.syncs()
    });
    let raft = cluster[1].raft.clone();
    let write = tokio::spawn(async move { raft.propose(set("a", "1")).await });
    until("both followers are syncing", || {
        cluster[2].disk.syncs() > before[0] && cluster[3].disk.syncs() > before[1]
    })
    .await;
    // An early acknowledgement would have arrived before these, which vouch for no entry.
    pass_heartbeats(&cluster[1].raft, 2).await;
    pass_heartbeats(&cluster[1].raft, 3).await;
    assert!(!write.is_finished());
    assert_eq!(cluster[1].view.get("a"), None);

    cluster[3].disk.set(|disk| disk.held = false);
    write.await.unwrap().unwrap();
}

#[tokio::test]
async fn slow_syncs_are_shared_and_cause_no_election() {
    let timing = Timing { election_timeout: Duration::from_secs(5), ..lively() };
    let cluster = Cluster::new(3, timing).await;
    let (status, syncs) = (cluster[1].raft.status().borrow().clone(), cluster[1].disk.syncs());
    for node in cluster.nodes.values() {
        node.disk.set(|disk| disk.delay = timing.heartbeat * 2);
    }
    let writes = (0..200).map(|n| cluster[n % 3 + 1].raft.propose(set(&n.to_string(), "x")));
    try_join_all(writes).await.unwrap();
    assert!(cluster[1].disk.syncs() - syncs < 100);
    assert_eq!(*cluster[1].raft.status().borrow(), status);
}

#[tokio::test]
async fn an_idle_cluster_writes_nothing() {
    fn files(dir: &Path) -> Vec<(u64, SystemTime)> {
        let entries = dir.read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap());
        entries.map(|file| (file.len(), file.modified().unwrap())).collect()
    }
    let cluster = Cluster::new(2, steady()).await;
    cluster.write(set("a", "1")).await;
    cluster.converge().await;
    let traces = || [1, 2].map(|id| (cluster[id].disk.syncs(), files(&cluster.config(id).dir)));
    let (before, status) = (traces(), cluster[2].raft.status());

    cluster[2].raft.barrier().await.unwrap();
    pass_heartbeats(&cluster[1].raft, 2).await;
    assert_eq!(traces(), before);
    assert!(!status.has_changed().unwrap());
}

#[tokio::test]
async fn a_failed_sync_stops_the_node_and_names_the_cause() {
    let cluster = Cluster::new(1, steady()).await;
    let raft = &cluster[1].raft;
    cluster[1].disk.set(|disk| disk.broken = true);
    let error = raft.propose(set("a", "1")).await.unwrap_err();
    assert!(error.to_string().contains("the disk is on fire"), "{error}");
    assert_eq!(raft.failed().await, error);
    assert_eq!(cluster[1].view.get("a"), None);
    until("it stops claiming to lead", || raft.status().borrow().leader.is_none()).await;
}

#[tokio::test]
async fn a_command_from_a_newer_release_stops_the_node_and_is_not_skipped() {
    let mut cluster = Cluster::new(1, steady()).await;
    let error = cluster[1].raft.propose(FROM_THE_FUTURE).await.unwrap_err();
    assert!(error.to_string().contains("unknown command"), "{error}");
    assert_eq!(cluster[1].raft.failed().await, error);

    cluster.stop(1).await;
    // Twice, since a failed opening must release the database too.
    for _ in 0..2 {
        let error = open(cluster.config(1)).await.unwrap_err();
        assert!(error.to_string().contains("unknown command"), "{error}");
    }
}

#[tokio::test]
async fn a_folder_in_use_or_of_another_owner_is_refused() {
    let mut cluster = Cluster::new(1, steady()).await;
    let config = cluster.config(1);
    let in_use = open(config.clone()).await.unwrap_err().to_string();
    assert!(in_use.contains("lock"), "{in_use}");

    cluster.stop(1).await;
    let other_node = Config { node_id: 2, ..config.clone() };
    let other_cluster = Config { cluster_id: "other".into(), ..config.clone() };
    for config in [other_node, other_cluster] {
        assert!(matches!(open(config).await, Err(Error::WrongOwner { node_id: 1, .. })));
    }
    open(config).await.unwrap().shutdown().await;
}

#[tokio::test]
async fn unworkable_settings_are_refused() {
    let dir = tempfile::TempDir::new().unwrap();
    let config = |timing, snapshot_every| Config {
        node_id: 1,
        cluster_id: "test".into(),
        dir: dir.path().join("raft"),
        timing,
        snapshot_every,
        commit_span: |_| Default::default(),
    };
    let usual = Timing::default();
    for config in [
        config(usual, 0),
        config(Timing::from_election_timeout(Duration::ZERO), 1),
        config(Timing::from_election_timeout(Duration::MAX), 1),
        config(Timing { heartbeat: usual.election_timeout, ..usual }, 1),
    ] {
        assert!(matches!(open(config).await, Err(Error::Config(_))));
    }
    assert!(!dir.path().join("raft").exists());
}
