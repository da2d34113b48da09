use ignite_proto::api::{
    RestartPolicy, RolloutPolicy, RolloutState, restart_policy, rollout_policy::FailureAction,
};
use ignite_proto::store::{request::Command, *};
use ignite_swarm::State;

use crate::sim::{Sim, refused};

fn rolling(replicas: u32, update: RolloutPolicy) -> (Sim, String) {
    let mut sim = Sim::new(2);
    let web = sim.declare("web", replicas, |_, policy| policy.update = Some(update));
    sim.settle();
    (sim, web)
}

fn set_command(sim: &mut Sim, word: &str) {
    sim.update("web", |spec| spec.argv = vec![word.into()]).unwrap();
}

/// The command of each slot's ready replica.
fn commands(sim: &Sim, web: &str) -> Vec<String> {
    sim.state.replicas(web).filter(|vm| vm.is_ready()).map(|vm| vm.spec().argv.concat()).collect()
}

fn rollout(sim: &Sim) -> Rollout {
    sim.state.find_service("web").unwrap().rollout.clone().unwrap()
}

fn pass(sim: &mut Sim, ms: i64) {
    sim.settle();
    sim.now += ms;
    sim.settle();
}

#[test]
fn batches_keep_their_size_their_delay_and_their_order() {
    for (start_first, fewest_ready, most_alive) in [(false, 3, 5), (true, 5, 7)] {
        let policy = RolloutPolicy {
            parallelism: Some(2),
            delay_ms: 1000,
            start_first,
            ..Default::default()
        };
        let (mut sim, web) = rolling(5, policy);
        set_command(&mut sim, "new");
        let (mut ready, mut alive, mut done) = (5, 5, Vec::new());
        for _ in 0..3 {
            sim.settle_watching(|state| {
                ready = state.vms().filter(|vm| vm.is_ready()).count().min(ready);
                alive = state
                    .vms()
                    .filter(|vm| vm.node().is_some() && !vm.has_ended())
                    .count()
                    .max(alive);
            });
            done.push(commands(&sim, &web).concat().len() / "new".len());
            // As a new leader would find it.
            sim.state = State::restore(sim.store.values()).unwrap();
            sim.now += 1000;
        }
        assert_eq!((done, ready, alive), (vec![2, 4, 5], fewest_ready, most_alive));
        assert_eq!(rollout(&sim).state(), RolloutState::Updating);
        pass(&mut sim, 4000);
        assert_eq!((rollout(&sim).state(), rollout(&sim).failed), (RolloutState::Completed, false));
    }
}

#[test]
fn a_failure_pauses_rolls_back_or_is_passed_over() {
    for (action, ratio, state, failed, serving) in [
        (FailureAction::Pause, 0.0, RolloutState::Paused, true, 3),
        (FailureAction::Pause, 0.5, RolloutState::Paused, true, 1),
        (FailureAction::Pause, 1.0, RolloutState::Completed, false, 0),
        (FailureAction::Continue, 0.0, RolloutState::Completed, true, 0),
        (FailureAction::Rollback, 0.0, RolloutState::RollbackCompleted, true, 4),
    ] {
        let policy = RolloutPolicy {
            failure_action: action.into(),
            max_failure_ratio: ratio,
            ..Default::default()
        };
        let (mut sim, web) = rolling(4, policy);
        set_command(&mut sim, "bad");
        pass(&mut sim, 5000);
        let seen = rollout(&sim);
        assert_eq!(
            (seen.state(), seen.failed, commands(&sim, &web).len()),
            (state, failed, serving),
            "{action:?}"
        );
        assert!(
            seen.message.starts_with("web.") && seen.message.ends_with("exited with code 1"),
            "{seen:?}"
        );
    }
}

#[test]
fn a_failure_counts_only_within_the_monitor_time() {
    for (ran_ms, state) in [(5000, RolloutState::Paused), (5001, RolloutState::Updating)] {
        let (mut sim, _) = rolling(2, RolloutPolicy { delay_ms: 60_000, ..Default::default() });
        set_command(&mut sim, "new");
        pass(&mut sim, ran_ms);
        sim.report(&sim.vm("web.1"), Phase::Exited);
        sim.settle();
        assert_eq!(rollout(&sim).state(), state);
    }
}

#[test]
fn a_successor_with_no_room_fails_and_the_old_replica_serves_on() {
    let (mut sim, web) = rolling(1, RolloutPolicy { start_first: true, ..Default::default() });
    let old = sim.vm("web.1");
    sim.update("web", |spec| spec.memory_mib = 4096).unwrap();
    pass(&mut sim, 10_000);
    assert!(rollout(&sim).message.starts_with("web.1 found no node: no node has 4096 MiB"));
    sim.must(Command::RollBackService(RollBackService { service_id: web }));
    pass(&mut sim, 5000);
    assert_eq!(
        (rollout(&sim).state(), rollout(&sim).failed),
        (RolloutState::RollbackCompleted, false)
    );
    assert_eq!(sim.state.vms().filter(|vm| vm.is_wanted()).collect::<Vec<_>>(), [&old]);
}

#[test]
fn a_rollback_skips_what_never_finished_and_no_change_is_no_rollout() {
    let (mut sim, web) = rolling(2, RolloutPolicy::default());
    let roll_back = Command::RollBackService(RollBackService { service_id: web.clone() });
    let before = sim.state.clone();
    sim.update("web", |_| {}).unwrap();
    assert_eq!(sim.state, before);
    refused(sim.send(roll_back.clone()), "no earlier description");
    for word in ["good", "bad", "other"] {
        set_command(&mut sim, word);
        pass(&mut sim, 5000);
    }
    sim.must(roll_back);
    pass(&mut sim, 5000);
    assert_eq!(commands(&sim, &web), ["good", "good"]);
}

#[test]
fn a_retry_of_a_rollout_that_was_given_up_fails_again_and_is_nothing_to_return_to() {
    let mut sim = Sim::new(1);
    let restart =
        RestartPolicy { condition: restart_policy::Condition::None.into(), ..Default::default() };
    let service_id = sim.declare("web", 1, |_, policy| policy.restart = Some(restart));
    for attempt in 2..4 {
        sim.settle();
        set_command(&mut sim, "bad");
        pass(&mut sim, 5000);
        assert_eq!(
            (rollout(&sim).state(), sim.state.vms().count()),
            (RolloutState::Paused, attempt)
        );
    }
    let roll_back = Command::RollBackService(RollBackService { service_id });
    sim.must(roll_back.clone());
    refused(sim.send(roll_back), "no earlier description");
}
