//! Hibernation, and nodes that come back with their VMs.

use ignite_proto::api::Mount;
use ignite_proto::store::{control_vm::Action, request::Command, *};

use crate::sim::{Sim, refused, spec};

fn run_on_volume(sim: &mut Sim, name: &str) -> Result<(), ignite_swarm::Reject> {
    let spec = spec(600).map(|spec| VmSpec {
        mounts: vec![Mount { volume: "data".into(), ..Default::default() }],
        ..spec
    });
    let create =
        CreateVm { id: sim.new_id(), name: name.into(), spec, node_id: 1, ..Default::default() };
    sim.send(Command::CreateVm(create))
}

#[test]
fn a_hibernated_vm_frees_its_memory_and_keeps_all_else() {
    let mut sim = Sim::new(2);
    run_on_volume(&mut sim, "db").unwrap();
    sim.settle();
    let db = sim.vm("db");
    sim.report(&db, Phase::Hibernated);
    assert_eq!((sim.state.load(1).memory_mib, sim.vm("db").address()), (0, db.address()));
    refused(run_on_volume(&mut sim, "rival"), "in use by db");
    refused(sim.control(db.id(), Action::Remove), "has not ended");
    sim.run("big", 1, 600).unwrap();
    refused(sim.control(db.id(), Action::Resume), "MiB free");

    let handover = sim.begin_teleport(&sim.vm("db"), 2).unwrap();
    sim.must(Command::EndTeleport(handover));
    sim.control(db.id(), Action::Resume).unwrap();
    assert!(sim.vm("db").vm.wakes && sim.state.volume("data").unwrap().node_id == 2);
}

#[test]
fn state_from_before_a_stop_is_never_woken() {
    let mut sim = Sim::new(1);
    let id = sim.run("db", 1, 64).unwrap();
    sim.report(&sim.vm("db"), Phase::Hibernated);
    sim.control(&id, Action::Stop).unwrap();
    sim.control(&id, Action::Start).unwrap();
    sim.restart_with(1, vec![id]).unwrap();
    assert_eq!(sim.vm("db").status.phase(), Phase::Failed);
}

#[test]
fn a_node_that_said_so_keeps_its_replicas_for_the_grace_and_its_own_vms_for_good() {
    for (away_ms, is_kept) in [(59_999, true), (60_000, false)] {
        let mut sim = Sim::new(2);
        let web = sim.create_service("web", 1, 64).unwrap();
        sim.settle();
        let (replica, db) = (sim.vm("web.1").vm.id.clone(), sim.run("db", 1, 64).unwrap());
        sim.settle();
        sim.must(Command::AnnounceRestart(AnnounceRestart { node_id: 1, process: "first".into() }));
        sim.set_down(1, false).unwrap();
        sim.now += away_ms;
        sim.settle();
        sim.restart_with(1, vec![replica.clone(), db]).unwrap();
        sim.settle();
        assert!(sim.vm("db").is_running() && sim.vm("db").vm.wakes);
        assert_eq!((sim.vm("web.1").id() == replica, sim.spread(&web).len()), (is_kept, 1));
    }
}
