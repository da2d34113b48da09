//! Marks the nodes whose disks keep them from following the log, so that they are given no VMs that
//! they would not hear of, and a healthy node takes their seat.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ignite_node_cluster::{Cluster, Pace};
use ignite_proto::store::{SetDiskStuck, request::Command};
use ignite_swarm::NodeId;
use tokio::time::sleep;

const CHECK_EVERY: Duration = Duration::from_millis(250);

pub async fn run(cluster: &Cluster) {
    loop {
        sleep(CHECK_EVERY).await;
        let state = cluster.state();
        let Some(followers) = cluster.raft.followers().filter(|_| state.level() >= 2) else {
            continue;
        };
        let down_after = state.timings().down_after;
        let answering = followers.into_iter().filter(|(_, follower)| {
            super::overdue(follower).is_some_and(|silence| silence < down_after / 2)
        });
        let others = answering.map(|(id, follower)| (id, follower.pace));
        let paces: BTreeMap<_, _> =
            others.chain([(cluster.node_id, cluster.raft.pace())]).collect();
        let stuck = plan_stuck(&paces, down_after);
        for node in paces.keys().filter_map(|id| state.node(*id)) {
            let change = SetDiskStuck { node_id: node.id, stuck: stuck.contains(&node.id) };
            if change.stuck != node.disk_stuck
                && cluster.propose_as_leader(Command::SetDiskStuck(change)).await.is_err()
            {
                break;
            }
        }
    }
}

/// A slow disk counts only if most others are much faster, or no node would be left to take a VM.
fn plan_stuck(paces: &BTreeMap<NodeId, Pace>, down_after: Duration) -> BTreeSet<NodeId> {
    let mut times: Vec<_> = paces.values().map(|pace| pace.sync_time).collect();
    times.sort();
    let limit = times.get(times.len() / 2).map_or(down_after, |median| down_after.max(*median * 2));
    let stuck = paces.iter().filter(|(_, pace)| pace.is_full || pace.sync_time > limit);
    stuck.map(|(id, _)| *id).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_stuck_if_it_is_full_or_far_slower_than_the_rest() {
        let stuck = |seconds: &[u64], full: NodeId| {
            let pace = |(id, seconds): (NodeId, &u64)| {
                let sync_time = Duration::from_secs(*seconds);
                (id, Pace { sync_time, is_full: id == full, ..Pace::default() })
            };
            let paces = (1..).zip(seconds).map(pace).collect();
            Vec::from_iter(plan_stuck(&paces, Duration::from_secs(4)))
        };
        assert_eq!(stuck(&[0, 3, 5], 0), [] as [NodeId; 0]);
        assert_eq!(stuck(&[0, 0, 5], 0), [3]);
        assert_eq!(stuck(&[9, 10, 11], 0), [] as [NodeId; 0]);
        assert_eq!(stuck(&[30], 0), [] as [NodeId; 0]);
        assert_eq!(stuck(&[0, 0, 0], 2), [2]);
    }
}
