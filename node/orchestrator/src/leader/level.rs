//! Raises the swarm's level, once every member supports a higher one.

use std::time::Duration;

use ignite_node_cluster::{Cluster, ask_members};
use ignite_proto::store::{RaiseLevel, request::Command};
use ignite_swarm::State;
use ignite_swarm::level::LEVEL;
use tokio::time::sleep;

const ASK_EVERY: Duration = Duration::from_secs(1);

/// Returns once the swarm is at this release's level.
pub async fn run(cluster: &Cluster) {
    while cluster.state().level() < LEVEL {
        let answers = ask_members(&cluster.peers, &cluster.state())
            .await
            .into_iter()
            .map(|(_, answer)| answer.unwrap_or_default());
        let (levels, processes): (Vec<_>, _) = answers.map(|it| (it.level, it.process)).unzip();
        let level = levels.into_iter().min().unwrap_or(0);
        let raise = Command::RaiseLevel(RaiseLevel { level, processes });
        // An old node would stop at the entry even if it were rejected, so it is tried on a copy first.
        let mut state = State::clone(&cluster.state());
        if level > state.level() && state.rehearse(0, raise.clone()).is_ok() {
            match cluster.propose_as_leader(raise).await {
                Ok(_) => tracing::info!("the swarm is now at level {level}"),
                Err(error) => tracing::debug!("cannot raise the swarm's level: {error}"),
            }
        }
        sleep(ASK_EVERY).await;
    }
}
