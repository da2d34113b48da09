use ignite_proto::api::SwarmSettings;
use ignite_proto::store::{request::Command, *};
use ignite_swarm::settings::resolve_settings;

use crate::sim::{Sim, refused};

fn fence(sim: &mut Sim) {
    let vm_ids = sim.state.vms().map(|view| view.vm.id.clone()).collect();
    sim.must(Command::FenceVms(FenceVms { vm_ids }));
    sim.settle();
}

#[test]
fn an_exclusive_slot_waits_for_the_fence_however_its_node_goes() {
    let losses = [
        Command::SetNodeDown(SetNodeDown { node_id: 1, down: true }),
        Command::RemoveNode(RemoveNode { node_id: 1 }),
        Command::ForceNewCluster(ForceNewCluster { survivor: 2 }),
    ];
    for loss in losses {
        let mut sim = Sim::new(2);
        let service = sim.create_service("exclusive", 1, 100).unwrap();
        sim.settle();
        fence(&mut sim);
        let old = sim.vm("exclusive.1");
        assert!(old.may_renew_lease(1) && !old.may_renew_lease(2));

        sim.must(loss);
        for replicas in [0, 1] {
            sim.must(Command::ScaleService(ScaleService { service_id: service.clone(), replicas }));
            sim.settle();
        }
        assert!(!sim.state.vm(old.id()).unwrap().may_renew_lease(1));
        assert!(sim.vm("exclusive.1").status.reason.contains("lease"));
        assert!(sim.spread(&service).is_empty());

        fence(&mut sim);
        assert_eq!(sim.spread(&service), [2]);
        assert!(sim.state.vm(old.id()).is_none());
    }
}

#[test]
fn a_service_cannot_be_made_again_while_its_old_replica_may_run() {
    let mut sim = Sim::new(2);
    let service_id = sim.create_service("exclusive", 1, 100).unwrap();
    sim.settle();
    let old = sim.vm("exclusive.1");
    let slower = SwarmSettings { election_timeout_ms: Some(10_000), ..Default::default() };
    refused(resolve_settings(&sim.state, &slower), "exclusive.1");

    sim.must(Command::RemoveService(RemoveService { service_id }));
    sim.must(Command::RemoveNode(RemoveNode { node_id: 1 }));
    refused(sim.create_service("exclusive", 1, 100), "may still be running");
    sim.report(&old, Phase::Exited);
    assert_eq!(sim.state.vms().count(), 0);
    sim.create_service("exclusive", 1, 100).unwrap();
}
