//! `WatchDeploy`: shows each service to its [`Judge`] whenever the state changes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::Sink;
use ignite_proto::api::deploy_event::Event;
use ignite_proto::api::{
    DeployEvent, DeployOutcome, DeployProgress, DeployResult, DeployTarget, ErrorReason,
    ServiceInfo, VmInfo, WatchDeployRequest,
};
use ignite_proto::limits::MAX_DEPLOY_TARGETS;
use ignite_proto::store::Service;
use ignite_swarm::State;
use ignite_swarm::deploy::{Judge, summarize};
use tokio::time::{sleep, timeout};

use crate::view;

const NO_QUORUM: Duration = Duration::from_secs(20);
/// A node that is cut off sees no change, so a quiet state is read again this often.
const QUORUM_CHECK: Duration = Duration::from_secs(1);
/// The least and the most time between two looks, in which changes pile up.
const PAUSE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

struct Watched {
    id: String,
    judge: Judge,
    /// As the caller last heard of it.
    told: Option<ServiceInfo>,
}

pub async fn watch(
    cluster: &Cluster,
    request: WatchDeployRequest,
    sink: &Sink<DeployEvent>,
) -> Result<()> {
    let mut state = read(cluster, sink).await?;
    let (mut waiting, clock) = (begin(&state, &request)?, Instant::now());
    let mut outcome =
        DeployOutcome { result: DeployResult::Succeeded.into(), ..Default::default() };
    loop {
        let (now, mut news) = (clock.elapsed(), Vec::new());
        for mut watched in std::mem::take(&mut waiting) {
            let (service, vms) = look(&state, &watched.id)?;
            let judged = watched.judge.judge(&service, &vms, now);
            if watched.told.as_ref().map_or(judged.is_none(), |told| *told != service) {
                watched.told = Some(service.clone());
                news.push(DeployProgress { summary: summarize(&service), service: Some(service) });
            }
            match judged {
                None => waiting.push(watched),
                Some(next) if outcome.result() == DeployResult::Succeeded => outcome = next,
                Some(_) => {}
            }
        }
        // Describing a huge service is work for the node, so it is done less often.
        let pause = ((clock.elapsed() - now) * 3).clamp(PAUSE.0, PAUSE.1);
        for progress in news {
            sink.send(DeployEvent { event: Some(Event::Progress(progress)) }).await?;
        }
        if waiting.is_empty() || outcome.result() != DeployResult::Succeeded {
            return sink.send(DeployEvent { event: Some(Event::Outcome(outcome)) }).await;
        }
        sleep(pause).await;
        let deadlines = waiting.iter().filter_map(|watched| watched.judge.deadline(now));
        let deadline = deadlines.fold(now + QUORUM_CHECK, Duration::min);
        let change = cluster.watch(|new| (!Arc::ptr_eq(new, &state)).then_some(()));
        timeout(deadline.saturating_sub(clock.elapsed()), change).await.unwrap_or(Ok(()))?;
        state = read(cluster, sink).await?;
    }
}

fn begin(state: &State, request: &WatchDeployRequest) -> Result<Vec<Watched>> {
    let WatchDeployRequest { targets, stack } = request;
    if targets.len() > MAX_DEPLOY_TARGETS {
        return Err(Error::invalid(format!("at most {MAX_DEPLOY_TARGETS} services can be named")));
    }
    let by_id =
        |service: &Service| DeployTarget { service: service.id.clone(), ..Default::default() };
    let targets = match (&targets[..], stack.as_str()) {
        (_, "") => targets.clone(),
        ([], _) => state.find_stack(stack)?.into_iter().map(by_id).collect(),
        _ => return Err(Error::invalid("name services or a stack, and not both")),
    };
    let (mut seen, mut watched) = (HashSet::new(), Vec::new());
    for target in targets {
        // Each only once, so that a look costs no more than a list of all VMs does.
        if seen.insert(&state.find_service(&target.service)?.id) {
            let (service, vms) = look(state, &target.service)?;
            let judge = Judge::new(&service, &vms, &target, Duration::ZERO);
            watched.push(Watched { id: service.id, judge, told: None });
        }
    }
    Ok(watched)
}

fn look(state: &State, name: &str) -> Result<(ServiceInfo, Vec<VmInfo>)> {
    let service = state.find_service(name)?;
    let replicas = state.replicas(&service.id).filter(|replica| !replica.is_removed());
    Ok((view::service(state, service), replicas.map(|it| view::vm(state, it)).collect()))
}

/// A linearizable read, so that no outcome rests on what a node that is cut off believes.
async fn read(cluster: &Cluster, sink: &Sink<DeployEvent>) -> Result<Arc<State>> {
    let began = Instant::now();
    loop {
        match cluster.read().await {
            Ok(state) => return Ok(state),
            Err(error) if began.elapsed() > NO_QUORUM => {
                return Err(error.because(ErrorReason::NoQuorum));
            }
            Err(_) => {
                let progress =
                    DeployProgress { service: None, summary: "waiting for a leader".into() };
                sink.offer(DeployEvent { event: Some(Event::Progress(progress)) });
                sleep(QUORUM_CHECK).await;
            }
        }
    }
}
