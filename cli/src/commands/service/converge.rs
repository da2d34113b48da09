//! Shows a deploy's progress, and what to do about its failure.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail};
use ignite_client::api::{
    DeployProgress, DeployResult, ErrorReason, ServiceInfo, WatchDeployRequest,
};
use ignite_client::{Client, ErrorKind, IntoRequest};

use crate::output;
use crate::output::progress::Spinner;

/// Waits for services that have just been changed. Gives the last of them to succeed.
pub async fn converge(
    client: &Client,
    watched: impl IntoRequest<WatchDeployRequest>,
    quiet: bool,
) -> Result<ServiceInfo> {
    let spinner = Spinner::new("Waiting for replicas", quiet);
    let (mut name, mut held_up) = (None, BTreeSet::new());
    let outcome = async {
        let mut watch = client.watch_deploy(watched).await?;
        while let Some(DeployProgress { service, summary }) = watch.progress().await? {
            spinner.say(&summary);
            let Some(service) = service else { continue };
            let is_held_up = service.rollout.is_some_and(|it| !it.waiting.is_empty());
            if is_held_up && spinner.is_hidden() && held_up.insert(service.id) {
                output::note(&summary);
            }
            name = Some(service.name);
        }
        watch.finish().await
    };
    let outcome = outcome.await.map_err(|error| match name {
        Some(name) if error.reason() == ErrorReason::NoQuorum => {
            anyhow!("{error}\n{}", still_trying(&name))
        }
        _ if error.kind() == ErrorKind::NodeTooOld => {
            anyhow!("the change is committed, but {error}")
        }
        _ => error.into(),
    })?;
    let (result, service) = (outcome.result(), outcome.service.unwrap_or_default());
    let name = &service.name;
    let mend = match result {
        DeployResult::Succeeded => return Ok(service),
        DeployResult::RolloutPaused => {
            format!("Update it again, or run `ignite service rollback {name}`.")
        }
        DeployResult::RolloutContinued => format!("See `ignite service ps {name}`."),
        DeployResult::RolledBack => format!("See `ignite service logs {name}`."),
        DeployResult::RollbackPaused => "Update it again.".into(),
        DeployResult::CrashLoop | DeployResult::Unplaced | DeployResult::Stalled => {
            still_trying(name)
        }
        DeployResult::ReplicaFailed | DeployResult::Unspecified => bail!(outcome.message),
    };
    bail!("{}\n{mend}", outcome.message)
}

fn still_trying(name: &str) -> String {
    format!(
        "The service stays, and the swarm keeps trying: see `ignite service ps {name}` and \
         `ignite service logs {name}`, or run `ignite service rm {name}`."
    )
}
