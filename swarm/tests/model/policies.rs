//! Modes, restart policies, placement and dependencies.

use ignite_proto::api::{
    Dependency, Placement, RestartPolicy, ServiceMode, dependency, restart_policy::Condition,
};
use ignite_proto::store::{control_vm::Action, request::Command, *};

use crate::sim::{Sim, node, refused};

#[test]
fn a_restart_policy_has_its_delay_its_attempts_and_its_window() {
    let mut sim = Sim::new(1);
    let restart = RestartPolicy {
        condition: Condition::OnFailure.into(),
        delay_ms: Some(100),
        max_attempts: 2,
        window_ms: 9000,
    };
    let web = sim.declare("web", 2, |_, policy| policy.restart = Some(restart));
    sim.settle();
    sim.succeed(&sim.vm("web.2"));
    for ran_ms in [0, 0, 9000, 0, 0] {
        assert!(sim.vm("web.1").is_running());
        sim.now += ran_ms;
        sim.report(&sim.vm("web.1"), Phase::Exited);
        sim.settle();
        sim.now += 100;
        sim.settle();
    }
    assert!(sim.vm("web.1").is_final() && sim.vm("web.2").is_final() && sim.plan().is_empty());
    sim.update("web", |spec| spec.argv = vec!["mended".into()]).unwrap();
    sim.settle();
    assert_eq!(sim.spread(&web), [1, 1]);
}

#[test]
fn a_job_runs_each_slot_to_success_once_even_if_its_node_is_removed() {
    let mut sim = Sim::new(2);
    let job = sim.declare("job", 3, |_, policy| {
        (policy.mode, policy.max_concurrent) = (ServiceMode::ReplicatedJob.into(), 2);
    });
    let depends_on = vec![Dependency {
        service: "job".into(),
        condition: dependency::Condition::Completed.into(),
    }];
    sim.declare("web", 1, |_, policy| policy.depends_on = depends_on);
    sim.settle();
    sim.report(&sim.vm("job.1"), Phase::Exited);
    for name in ["job.2", "job.1", "job.3"] {
        sim.settle();
        sim.now += 500;
        sim.settle();
        assert!(sim.spread(&job).len() <= 2 && sim.vm(name).is_running());
        assert_eq!(sim.vm("web.1").status.reason, "waiting for job to complete");
        sim.succeed(&sim.vm(name));
    }
    sim.settle();
    sim.must(Command::RemoveNode(RemoveNode { node_id: 2 }));
    sim.settle();
    assert!(sim.spread(&job).is_empty() && sim.vm("web.1").is_running());
    refused(sim.control(sim.vm("job.2").id(), Action::Remove), "its slot has finished");
}

#[test]
fn a_global_service_follows_the_nodes_that_suit_it() {
    let mut sim = Sim::new(3);
    let all = sim.declare("all", 0, |spec, policy| {
        policy.set_mode(ServiceMode::Global);
        spec.placement = Some(Placement {
            constraints: vec!["node.labels.zone != off".into()],
            ..Default::default()
        });
    });
    let after = |sim: &mut Sim| {
        sim.settle();
        sim.spread(&all)
    };
    assert_eq!(after(&mut sim), [1, 2, 3]);
    refused(sim.begin_teleport(&sim.vm("all.1"), 0), "its global service's replica");
    sim.join(node(4), "secret").unwrap();
    sim.label(1, "OFF");
    sim.set_availability(2, Availability::Drain);
    assert_eq!(after(&mut sim), [3, 4]);
    sim.set_availability(2, Availability::Active);
    sim.restart_node(3).unwrap();
    assert_eq!(after(&mut sim), [2, 3, 4]);
    sim.update("all", |spec| spec.argv = vec!["new".into()]).unwrap();
    assert_eq!(after(&mut sim), [2, 3, 4]);
    assert!(sim.state.vms().filter(|vm| vm.is_wanted()).all(|vm| vm.spec().argv == ["new"]));
}

#[test]
fn a_drain_lets_a_global_job_finish_and_frees_the_volumes_of_a_removed_global_service() {
    let mut sim = Sim::new(2);
    let service_id = sim.declare("job", 0, |spec, policy| {
        policy.set_mode(ServiceMode::GlobalJob);
        let volume = "data-{{.Node.Hostname}}".into();
        spec.mounts = vec![ignite_proto::api::Mount { volume, ..Default::default() }];
    });
    sim.settle();
    sim.set_availability(1, Availability::Drain);
    sim.settle();
    assert_eq!(sim.spread(&service_id), [1, 2]);
    sim.succeed(&sim.vm("job.1"));
    sim.settle();
    assert!(sim.vm("job.1").is_final());

    let is_kept =
        |sim: &Sim| sim.state.volume_keeper(sim.state.volume("data-n1").unwrap()).is_some();
    assert!(is_kept(&sim));
    sim.must(Command::RemoveService(RemoveService { service_id }));
    assert!(!is_kept(&sim));
}

#[test]
fn replicas_spread_over_labels_up_to_their_maximum() {
    let mut sim = Sim::new(4);
    [(1, "a"), (2, "a"), (3, "a"), (4, "b")].into_iter().for_each(|(id, zone)| sim.label(id, zone));
    let placement = |max_per_node| {
        Some(Placement {
            spread: vec!["node.labels.zone".into()],
            max_per_node,
            constraints: Vec::new(),
        })
    };
    let even = sim.declare("even", 6, |spec, _| spec.placement = placement(0));
    let thin = sim.declare("thin", 5, |spec, _| spec.placement = placement(1));
    sim.settle();
    assert_eq!((sim.spread(&even), sim.spread(&thin)), (vec![1, 2, 3, 4, 4, 4], vec![1, 2, 3, 4]));
    assert!(sim.vm("thin.5").status.reason.ends_with("has the maximum of 1 replicas per node"));
    refused(sim.begin_teleport(&sim.vm("thin.1"), 0), "the maximum of 1");
}
