//! `WatchDeploy`. The `swarm` crate's tests have its rules in full.

use ignite_client::api::rollout_policy::FailureAction;
use ignite_client::api::*;
use ignite_client::{Client, Code, IntoRequest};

use super::{client, running, service, wait, words};
use crate::harness::shared;

fn outcome(client: &Client, watched: impl IntoRequest<WatchDeployRequest>) -> DeployOutcome {
    wait(wait(client.watch_deploy(watched)).unwrap().finish()).unwrap()
}

#[test]
fn a_deploy_ends_in_a_typed_outcome() {
    let swarm = shared();
    let (client, other) = (client(&swarm, "node1"), client(&swarm, "node2"));
    let member = |name: &str, replicas, spec| StackMember {
        name: name.into(),
        spec: Some(spec),
        replicas: Some(replicas),
        policy: None,
    };
    let services =
        vec![member("s_web", 1, running("sleep 999")), member("s_idle", 0, running("true"))];
    let stack = DeployStackRequest { name: "s".into(), services, ..Default::default() };
    let targets = wait(client.deploy_stack(stack.clone())).unwrap().targets;
    let mut watch = wait(other.watch_deploy(targets)).unwrap();
    let mut said = Vec::from_iter(std::iter::from_fn(|| wait(watch.progress()).unwrap()));
    assert_eq!(said.pop().unwrap().summary, "s_web: 1 of 1 replicas ready");
    assert_eq!(wait(watch.finish()).unwrap().result(), DeployResult::Succeeded);

    let update = RolloutPolicy {
        failure_action: FailureAction::Rollback.into(),
        monitor_ms: Some(60_000),
        ..Default::default()
    };
    let rollback = RolloutPolicy { monitor_ms: Some(0), ..Default::default() };
    let add = ServiceDescription {
        spec: Some(VmSpec { command: words("false"), ..Default::default() }),
        policy: Some(ServicePolicy {
            update: Some(update),
            rollback: Some(rollback),
            ..Default::default()
        }),
    };
    let change = Some(ServiceChange { add: Some(add), ..Default::default() });
    let patch = PatchServiceRequest { service: "s_web".into(), change, ..Default::default() };
    wait(client.patch_service(patch)).unwrap();
    let whole = WatchDeployRequest { stack: "s".into(), ..Default::default() };
    let failed = outcome(&other, whole);
    assert_eq!(failed.result(), DeployResult::RolledBack, "{failed:?}");
    assert_eq!(failed.service.unwrap().name, "s_web");
    // The failure is not held against a deploy that changes nothing.
    let again = wait(client.deploy_stack(stack)).unwrap();
    assert!(again.changes.is_empty() && again.targets.len() == 2, "{again:?}");
    assert_eq!(outcome(&other, again.targets).result(), DeployResult::Succeeded);

    let huge = VmSpec { memory_mb: 1 << 20, ..running("true") };
    wait(client.create_service(service("huge", 1, huge))).unwrap();
    let failed = outcome(&other, "huge");
    assert_eq!(failed.result(), DeployResult::Unplaced);
    assert_eq!(failed.replica.unwrap().name, "huge.1");
    let same = vec![DeployTarget { service: "huge".into(), ..Default::default() }; 1000];
    let mut watch = wait(client.watch_deploy(same)).unwrap();
    let told = std::iter::from_fn(|| wait(watch.progress()).unwrap()).count();
    assert!((1..1000).contains(&told), "one service was told of {told} times");
    let refusal = |request| wait(wait(client.watch_deploy(request)).unwrap().finish()).unwrap_err();
    assert!(refusal("none2".into_request()).is_missing(ObjectKind::Service));
    let targets = vec![DeployTarget::default(); 1001];
    let too_many = refusal(WatchDeployRequest { targets, ..Default::default() });
    assert_eq!(too_many.code(), Some(Code::InvalidArgument));
}

#[test]
fn a_watch_outlasts_an_election_and_its_own_nodes_restart() {
    let swarm = shared();
    let leader = swarm.leader();
    let follower = swarm.other_than(&[&leader]);
    let third = swarm.other_than(&[&leader, &follower]);
    // It is not ready until the test says so.
    let (test, interval_ms) = (words("CMD test -e /well"), 200);
    let health = HealthCheck { test, interval_ms, start_period_ms: 600_000, ..Default::default() };
    let constraints = vec![format!("node.hostname=={third}")];
    let spec = VmSpec {
        health: Some(health),
        placement: Some(Placement { constraints, ..Default::default() }),
        ..running("sleep 999")
    };
    wait(client(&swarm, &third).create_service(service("web", 1, spec))).unwrap();
    swarm.await_replicas("web", 1);
    let watches = [&leader, &follower].map(|node| {
        let mut watch = wait(client(&swarm, node).watch_deploy("web")).unwrap();
        assert_eq!(wait(watch.progress()).unwrap().unwrap().summary, "web: 0 of 1 replicas ready");
        watch
    });

    swarm.any("dev kill").arg(&leader).ok();
    assert_ne!(swarm.leader(), leader);
    std::thread::scope(|scope| {
        let ends = watches.map(|watch| scope.spawn(|| wait(watch.finish()).unwrap().result()));
        swarm.any("dev start").arg(&leader).ok();
        swarm.on(&third, "exec web.1 touch /well").ok();
        assert_eq!(ends.map(|end| end.join().unwrap()), [DeployResult::Succeeded; 2]);
    });
}
