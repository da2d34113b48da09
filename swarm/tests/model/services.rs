use ignite_proto::store::{request::Command, *};

use crate::sim::{Sim, node, refused};

#[test]
fn replicas_spread_even_when_other_vms_are_uneven() {
    let mut sim = Sim::new(3);
    (0..4).for_each(|n| drop(sim.run(&format!("vm{n}"), 1, 64).unwrap()));
    let web = sim.create_service("web", 6, 64).unwrap();
    sim.settle();
    assert_eq!(sim.spread(&web), [1, 1, 2, 2, 3, 3]);
}

#[test]
fn a_replica_without_room_says_why_and_starts_when_a_node_joins() {
    let mut sim = Sim::new(1);
    let web = sim.create_service("web", 2, 600).unwrap();
    sim.settle();
    assert!(sim.vm("web.2").status.reason.starts_with("no ready, active node has 600 MiB"));
    sim.join(node(2), "secret").unwrap();
    sim.settle();
    assert_eq!(sim.spread(&web), [1, 2]);
    assert_eq!(sim.vm("web.2").status.reason, "");
}

#[test]
fn the_back_off_doubles_to_a_minute_and_a_long_run_resets_it() {
    let mut sim = Sim::new(1);
    let web = sim.create_service("web", 1, 64).unwrap();
    sim.settle();
    let mut crash_after = |ran_ms| {
        sim.now += ran_ms;
        sim.report(&sim.vm("web.1"), Phase::Exited);
        sim.settle();
        let waiting = sim.vm("web.1");
        assert!(waiting.status.reason.ends_with("exited with code 1"), "{:?}", waiting.status);
        let delay = waiting.vm.replica.as_ref().unwrap().not_before - sim.now;
        sim.now += delay;
        sim.settle();
        delay
    };
    let delays: Vec<_> = (0..9).map(|_| crash_after(10)).collect();
    assert_eq!(delays, [500, 1000, 2000, 4000, 8000, 16000, 32000, 60000, 60000]);
    assert_eq!(crash_after(10_000), 500);
    assert_eq!(sim.state.replicas(&web).count(), 5, "history is bounded");
}

#[test]
fn a_dead_nodes_replicas_move_at_once_and_its_own_vms_wait_for_it() {
    let mut sim = Sim::new(3);
    let web = sim.create_service("web", 3, 64).unwrap();
    sim.run("db", 3, 64).unwrap();
    sim.settle();
    sim.set_down(3, true).unwrap();
    sim.settle();
    assert_eq!(sim.spread(&web), [1, 1, 2]);
    assert!(sim.state.is_lost(&sim.vm("db")));

    sim.set_down(3, false).unwrap();
    sim.settle();
    assert!(sim.vm("db").is_running() && !sim.state.is_lost(&sim.vm("db")));
    assert_eq!(sim.state.replicas(&web).filter(|vm| !vm.has_ended()).count(), 3);
}

#[test]
fn a_node_that_cannot_start_vms_comes_last_for_a_while() {
    let mut sim = Sim::new(2);
    let web = sim.create_service("web", 2, 64).unwrap();
    let steps = sim.plan();
    sim.must(Command::Plan(Plan { steps }));
    sim.report(&sim.vm("web.1"), Phase::Failed);
    sim.settle();
    sim.now += 500;
    sim.settle();
    assert_eq!(sim.spread(&web), [2, 2]);
    sim.run("soon", 0, 64).unwrap();
    sim.now += 300_000;
    sim.run("later", 0, 64).unwrap();
    assert_eq!(["soon", "later"].map(|name| sim.vm(name).vm.node_id), [2, 1]);
}

#[test]
fn a_plan_applied_twice_or_after_a_scale_adds_nothing() {
    let mut sim = Sim::new(2);
    let service_id = sim.create_service("web", 3, 64).unwrap();
    let (first, second) = (sim.plan(), sim.plan());
    sim.must(Command::ScaleService(ScaleService { service_id, replicas: 2 }));
    sim.must(Command::Plan(Plan { steps: first }));
    sim.must(Command::Plan(Plan { steps: second }));
    assert_eq!(sim.state.vms().count(), 2);
}

#[test]
fn a_big_service_is_placed_in_bounded_plans() {
    let mut sim = Sim::new(4);
    sim.create_service("web", 5000, 1).unwrap();
    assert!(sim.plan().len() <= 8194);
    sim.settle();
    assert_eq!(sim.state.vms().count(), 5000);
}

#[test]
fn services_and_vms_share_one_set_of_names() {
    let mut sim = Sim::new(1);
    sim.create_service("web", 0, 64).unwrap();
    sim.run("db.1", 0, 64).unwrap();
    refused(sim.create_service("web", 1, 64), "in use by a service");
    refused(sim.create_service("db", 1, 64), "in use by the VM db.1");
    refused(sim.run("web", 0, 64), "in use by the service web");
    refused(sim.run("web.7", 0, 64), "in use by the service web");
    refused(sim.run("db.1", 0, 64), "in use by a VM");
}
