//! Volumes, secrets, batches and garbage.

use ignite_proto::api::{FileGrant, Mount, RolloutPolicy};
use ignite_proto::store::{request::Command, *};
use ignite_swarm::plan::plan_garbage;

use crate::sim::{IMAGE, Sim, refused};

fn with_volume(sim: &mut Sim, name: &str, replicas: u32, volume: &str) -> String {
    sim.declare(name, replicas, |spec, policy| {
        spec.mounts.push(Mount { volume: volume.into(), ..Default::default() });
        policy.update = Some(RolloutPolicy { start_first: true, ..Default::default() });
    })
}

#[test]
fn a_replica_goes_where_its_volume_is_or_says_why_not() {
    let mut sim = Sim::new(2);
    let db = with_volume(&mut sim, "db", 1, "data");
    with_volume(&mut sim, "rival", 1, "data");
    sim.settle();
    assert!(sim.vm("rival.1").status.reason.contains("data is in use by db.1"));
    let service_id = sim.state.find_service("rival").unwrap().id.clone();
    sim.must(Command::RemoveService(RemoveService { service_id }));

    let handover = sim.begin_teleport(&sim.vm("db.1"), 2).unwrap();
    sim.must(Command::EndTeleport(handover));
    sim.update("db", |spec| spec.argv = vec!["new".into()]).unwrap();
    sim.settle();
    assert_eq!((sim.spread(&db), &*sim.vm("db.1").spec().argv[0]), (vec![2], "new"));

    sim.set_down(2, true).unwrap();
    sim.settle();
    assert_eq!(sim.vm("db.1").status.reason, "waiting: the volume data is on n2, which is down");
    sim.must(Command::RemoveNode(RemoveNode { node_id: 2 }));
    sim.settle();
    assert!(sim.vm("db.1").status.reason.contains("no longer in the swarm"));
    let remove = |force| Command::RemoveVolume(RemoveVolume { name: "data".into(), force });
    refused(sim.send(remove(false)), "in use by db");
    sim.must(remove(true));
    sim.settle();
    assert_eq!(sim.spread(&db), [1]);
}

#[test]
fn a_copy_holds_its_replica_back_and_dies_with_either_node() {
    let mut sim = Sim::new(2);
    let service_id = with_volume(&mut sim, "db", 2, "data-{{.Task.Slot}}");
    let scale = |sim: &mut Sim, replicas| {
        sim.must(Command::ScaleService(ScaleService { service_id: service_id.clone(), replicas }));
        sim.settle();
    };
    scale(&mut sim, 2);
    let (name, volume_id) = ("data-2".to_owned(), sim.state.volume("data-2").unwrap().id.clone());
    sim.must(Command::MarkVolumeMade(MarkVolumeMade {
        name: name.clone(),
        volume_id,
        generation: 0,
    }));
    let copy = Some(VolumeMove { id: "m".into(), target: 1 });
    let begin = Command::BeginVolumeMove(BeginVolumeMove { name: name.clone(), r#move: copy });
    let end =
        Command::EndVolumeMove(EndVolumeMove { name, move_id: "m".into(), problem: String::new() });
    refused(sim.send(begin.clone()), "in use by db.2");
    scale(&mut sim, 1);
    sim.must(begin.clone());
    sim.restart_node(2).unwrap();
    refused(sim.send(end.clone()), "called off");
    sim.must(begin);
    scale(&mut sim, 2);
    assert!(sim.vm("db.2").status.reason.contains("on its way to n1"));
    sim.must(end);
    sim.settle();
    assert_eq!(sim.spread(&service_id), [1, 1]);
}

#[test]
fn only_its_node_sizes_a_volume_that_has_a_file() {
    let mut sim = Sim::new(2);
    sim.raise_level();
    let service_id = with_volume(&mut sim, "db", 1, "data");
    sim.settle();
    let Volume { name, id, node_id, .. } = sim.state.volume("data").unwrap().clone();
    let size = |size_mib, node_id| {
        Command::SizeVolume(SizeVolume {
            name: name.clone(),
            volume_id: id.clone(),
            size_mib,
            node_id,
        })
    };
    refused(sim.send(size(64, 0)), "in use by db.1");
    sim.must(Command::ScaleService(ScaleService { service_id, replicas: 0 }));
    sim.settle();
    let seen = |sim: &Sim| sim.state.volume("data").map(|it| (it.size_mib, it.made));
    sim.must(size(64, 0));
    assert_eq!(seen(&sim), Some((64, false)));
    refused(sim.send(size(96, 3 - node_id)), "used or moved");
    sim.must(size(96, node_id));
    refused(sim.send(size(128, 0)), "used or moved");
    assert_eq!(seen(&sim), Some((96, true)));
}

#[test]
fn a_batch_that_fails_leaves_nothing() {
    let mut sim = Sim::new(1);
    let create = Command::CreateVolume(Volume { name: "data".into(), ..Default::default() });
    let (before, request) =
        (sim.state.clone(), Request { command: Some(create), ..Default::default() });
    refused(sim.send(Command::Batch(Batch { requests: vec![request; 2] })), "exists");
    assert_eq!(sim.state, before);
}

#[test]
fn garbage_is_what_no_vm_and_no_rollback_needs() {
    let mut sim = Sim::new(1);
    let give = |version| {
        move |spec: &mut VmSpec| {
            spec.files = vec![FileGrant { value: format!("s.{version}"), ..Default::default() }]
        }
    };
    for version in 1..=3 {
        sim.must(Command::PutSecret(Secret {
            id: "s".into(),
            name: "key".into(),
            version,
            ..Default::default()
        }));
        match version {
            1 => drop(sim.declare("web", 1, |spec, _| give(1)(spec))),
            _ => sim.update("web", give(version)).unwrap(),
        }
        for _ in 0..2 {
            sim.settle();
            sim.now += 5000;
        }
    }
    let images = vec![Image {
        id: "sha256:loose".into(),
        oci: Some(OciImage::default()),
        ..Default::default()
    }];
    sim.must(Command::AddImages(AddImages { images, tags: Vec::new() }));
    let mut collect = |after_ms| {
        sim.now += after_ms;
        sim.must(Command::Plan(Plan { steps: plan_garbage(&sim.state, sim.now) }));
        sim.settle();
        let values = ["s.1", "s.2", "s.3"].map(|key| sim.state.secret_value(key).is_some());
        assert!(sim.state.image(IMAGE).is_some());
        (values, sim.state.images().count(), sim.state.vms().count())
    };
    assert_eq!(collect(0), ([false, true, true], 2, 3));
    assert_eq!(collect(8 * 24 * 3_600_000), ([false, true, true], 1, 1));
}
