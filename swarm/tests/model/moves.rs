//! Availability, the common processor, and the plans that even out the load.

use ignite_cpu::Features;
use ignite_proto::store::{request::Command, *};
use ignite_proto::vmm::CpuModel;
use ignite_swarm::plan::{Move, plan_cpu, plan_rebalance};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::sim::{NODE_MIB, Sim, node, refused};

fn carry_out(sim: &mut Sim, moves: Vec<Move>) {
    for Move { vm_id, to, .. } in moves {
        let handover = sim.begin_teleport(&sim.vm(&vm_id), to).unwrap();
        sim.must(Command::EndTeleport(handover));
    }
}

#[test]
fn a_node_that_is_not_active_keeps_its_vms_and_gets_no_more() {
    let mut sim = Sim::new(2);
    sim.run("db", 1, 64).unwrap();
    sim.set_availability(2, Availability::Pause);
    let web = sim.create_service("web", 2, 64).unwrap();
    sim.settle();
    assert_eq!(sim.spread(&web), [1, 1]);
    refused(sim.run("other", 2, 64), "n2 takes no more VMs");
    refused(sim.begin_teleport(&sim.vm("db"), 2), "n2 takes no more VMs");
    refused(sim.begin_teleport(&sim.vm("db"), 0), "db has nowhere to go");
    assert_eq!(plan_rebalance(&sim.state), []);
}

#[test]
fn a_reason_from_before_a_renewed_drain_is_dropped() {
    let mut sim = Sim::new(1);
    let vm_id = sim.run("db", 1, 64).unwrap();
    let hold = Command::HoldBackVm(HoldBackVm {
        vm_id,
        node_id: 1,
        node_version: 1,
        reason: "why".into(),
    });
    sim.set_availability(1, Availability::Drain);
    sim.must(hold.clone());
    assert_eq!(sim.vm("db").vm.held_back, "why");
    sim.set_availability(1, Availability::Drain);
    sim.must(hold);
    assert_eq!(sim.vm("db").vm.held_back, "");
}

#[test]
fn labels_change_only_at_the_version_that_was_read() {
    let mut sim = Sim::new(1);
    let update = |key: &str, if_version| {
        let add_labels = [(key.into(), "v".into())].into();
        Command::UpdateNode(UpdateNode {
            node_id: 1,
            add_labels,
            if_version,
            max_labels: 2,
            ..Default::default()
        })
    };
    sim.must(update("a", Some(0)));
    refused(sim.send(update("b", Some(0))), "at version 1, not 0");
    sim.must(update("c", None));
    refused(sim.send(update("d", None)), "at most 2 labels");
    assert!(sim.state.node(1).unwrap().labels.keys().eq(["a", "c"]));
}

#[test]
fn a_guest_goes_only_where_its_features_are() {
    let mut sim = Sim::new(3);
    let full = CpuModel { vendor: "AMD".into(), features: vec![u32::MAX; 4], address_bits: 48 };
    let lesser = full.clone().without("avx2").unwrap();
    for (node_id, cpu) in [(1, &full), (2, &lesser), (3, &full)] {
        let process = node(node_id).process.map(|p| NodeProcess { cpu: Some(cpu.clone()), ..p });
        sim.must(Command::StartNode(StartNode { saved: Vec::new(), node_id, process }));
    }
    assert_eq!(plan_cpu(&sim.state, 1), Some(lesser));

    let vm_id = sim.run("db", 1, 64).unwrap();
    let status = VmStatus {
        vm_id,
        run: 1,
        phase: Phase::Running.into(),
        cpu: Some(full),
        ..Default::default()
    };
    let report =
        ReportVms { node_id: 1, process: "first".into(), statuses: vec![status], gone: vec![] };
    sim.must(Command::ReportVms(report));
    refused(sim.begin_teleport(&sim.vm("db"), 2), "the processor of n2 lacks avx2");
    sim.set_down(3, true).unwrap();
    refused(sim.begin_teleport(&sim.vm("db"), 0), "nowhere to go: the processor of n2 lacks avx2");
    sim.set_down(3, false).unwrap();
    sim.begin_teleport(&sim.vm("db"), 0).unwrap();
    assert_eq!(sim.vm("db").target(), Some(3));
}

#[test]
fn a_new_node_gets_its_share_and_asks_for_it_only_if_told_to() {
    let mut sim = Sim::new(2);
    let web = sim.create_service("web", 6, 64).unwrap();
    sim.settle();
    sim.join(node(3), "secret").unwrap();
    let is_asked = |sim: &Sim| sim.state.cluster().unwrap().room_added_at != 0;
    assert!(!is_asked(&sim));
    let moves = plan_rebalance(&sim.state);
    assert_eq!(moves.len(), 2);
    carry_out(&mut sim, moves);
    assert_eq!(sim.spread(&web), [1, 1, 2, 2, 3, 3]);

    sim.must(Command::UpdateSettings(UpdateSettings {
        auto_rebalance: Some(true),
        ..Default::default()
    }));
    let done = Command::EndRebalance(EndRebalance { room_added_at: sim.now });
    sim.must(done.clone());
    assert!(!is_asked(&sim));
    sim.now += 1;
    sim.restart_node(3).unwrap();
    sim.must(done);
    assert!(is_asked(&sim));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn rebalancing_fits_ends_and_leaves_no_gap_that_a_vm_would_narrow(
        vms in prop::collection::vec((1..=3u64, 16..400u64), 0..14),
    ) {
        let mut sim = Sim::new(4);
        for (index, (node, mib)) in vms.iter().enumerate() {
            let _ = sim.run(&format!("vm{index}"), *node, *mib);
        }
        sim.settle();
        let mut plans = 0;
        while let moves = plan_rebalance(&sim.state) && !moves.is_empty() {
            carry_out(&mut sim, moves);
            plans += 1;
            prop_assert!(plans < 10);
        }
        let load = |node| sim.state.load(node).memory_mib;
        let least = (1..=4).map(load).min().unwrap();
        for view in sim.state.vms() {
            let here = load(view.vm.node_id);
            prop_assert!(here <= NODE_MIB && here - least <= view.spec().memory_mib);
        }
    }
}
