//! Volumes in several VMs and in the shared directory, and hosts' paths.

use ignite_proto::api::{Bind, Grant, Mount, VolumeRoute};
use ignite_proto::store::{request::Command, *};

use crate::sim::{Sim, refused};

fn volume(name: &str, options: &[(&str, &str)]) -> Mount {
    let volume_options =
        options.iter().map(|(key, value)| ((*key).into(), (*value).into())).collect();
    Mount { volume: name.into(), volume_options, ..Default::default() }
}

fn declare(sim: &mut Sim, name: &str, replicas: u32, mount: Mount) -> String {
    let id = sim.declare(name, replicas, |spec, _| spec.mounts.push(mount));
    sim.settle();
    id
}

fn route(sim: &Sim, vm: &str) -> VolumeRoute {
    sim.vm(vm).spec().mounts[0].route()
}

fn offer(sim: &mut Sim, node_id: u64, allowed_binds: &[&str], has_shared_dir: bool) {
    let allowed_binds = allowed_binds.iter().map(ToString::to_string).collect();
    sim.must(Command::SetNodeFiles(SetNodeFiles { node_id, allowed_binds, has_shared_dir }));
}

#[test]
fn a_volume_of_the_first_release_keeps_one_writer_unless_a_mount_opts_in() {
    let mut sim = Sim::new(2);
    declare(&mut sim, "db", 1, volume("old", &[]));
    sim.raise_level();
    let rival = declare(&mut sim, "rival", 1, volume("old", &[]));
    assert!(sim.vm("rival.1").status.reason.contains("in use by db.1, and has one writer"));
    declare(&mut sim, "reader", 1, Mount { read_only: true, ..volume("old", &[]) });
    assert!(sim.vm("reader.1").status.reason.contains("must be restarted"));
    sim.must(Command::RemoveService(RemoveService { service_id: rival }));
    sim.update("db", |spec| spec.argv = vec!["new".into()]).unwrap();
    sim.settle();
    declare(&mut sim, "willing", 1, volume("old", &[("writers", "many")]));
    declare(&mut sim, "first", 1, volume("new", &[]));
    declare(&mut sim, "second", 1, volume("new", &[]));
    assert!(["db.1", "reader.1", "willing.1", "second.1"].iter().all(|vm| sim.vm(vm).is_running()));
    let routes = ["first.1", "second.1", "willing.1"].map(|vm| route(&sim, vm));
    assert_eq!(routes, [VolumeRoute::Disk, VolumeRoute::Served, VolumeRoute::Served]);
}

#[test]
fn a_served_replica_is_turned_away_before_another_takes_its_place() {
    let mut sim = Sim::new(3);
    sim.raise_level();
    declare(&mut sim, "backup", 1, volume("data", &[]));
    declare(&mut sim, "db", 1, volume("data", &[]));
    let (home, old) = (sim.vm("backup.1").vm.node_id, sim.vm("db.1"));
    let away = home % 3 + 1;
    if old.vm.node_id != away {
        let handover = sim.begin_teleport(&old, away).unwrap();
        sim.must(Command::EndTeleport(handover));
    }
    sim.set_down(away, true).unwrap();
    sim.settle();
    let old = sim.state.vm(&old.vm.id).unwrap().clone();
    assert!(old.vm.revoked && !old.may_be_served());
    sim.must(Command::FenceVms(FenceVms { vm_ids: vec![old.vm.id.clone()] }));
    sim.now += 60_000;
    sim.settle();
    assert!(sim.vm("db.1").is_running() && sim.vm("db.1").vm.id != old.vm.id);
}

#[test]
fn a_volume_in_the_shared_directory_is_taken_over_only_after_its_fence() {
    let mut sim = Sim::new(3);
    sim.raise_level();
    let db = declare(&mut sim, "db", 1, volume("data", &[("shared", "true")]));
    assert!(
        sim.vm("db.1").status.reason.contains("--shared-dir"),
        "{}",
        sim.vm("db.1").status.reason
    );
    offer(&mut sim, 1, &[], true);
    sim.settle();
    offer(&mut sim, 3, &[], true);
    let (old, first) = (sim.vm("db.1"), sim.state.volume("data").unwrap().clone());
    let made = |generation| {
        Command::MarkVolumeMade(MarkVolumeMade {
            name: "data".into(),
            volume_id: first.id.clone(),
            generation,
        })
    };
    sim.must(made(first.generation));

    sim.set_down(1, true).unwrap();
    sim.now += 60_000;
    sim.settle();
    assert_eq!(sim.state.replicas(&db).filter(|it| it.vm.node_id == 3).count(), 0);
    sim.must(Command::FenceVms(FenceVms { vm_ids: vec![old.vm.id.clone()] }));
    sim.now += 60_000;
    sim.settle();
    let now = sim.state.volume("data").unwrap().clone();
    assert_eq!((sim.spread(&db), now.node_id, now.made_generation), (vec![3], 3, first.generation));
    refused(sim.send(made(first.generation)), "taken over");
    sim.must(made(now.generation));
}

#[test]
fn a_path_is_served_with_its_askers_rights_there_and_by_allowance_elsewhere() {
    let mut sim = Sim::new(2);
    sim.raise_level();
    let mount = |path: &str, on_client_node| {
        let grant =
            Some(Grant { node: format!("{:016x}", 2), uid: Some(1000), ..Default::default() });
        Mount {
            bind: Some(Bind { path: path.into(), on_client_node, grant, create: false }),
            ..Default::default()
        }
    };
    let dev = declare(&mut sim, "dev", 1, mount("/home/a", true));
    let web = declare(&mut sim, "web", 2, mount("/srv/www", false));
    assert_eq!((sim.spread(&dev), sim.spread(&web)), (vec![2], vec![2, 2]));
    let share = |sim: &Sim, path, node| sim.state.share_for(&mount(path, false), &[], node);
    refused(share(&sim, "/srv/www", 1), "--allow-bind");
    offer(&mut sim, 1, &["/srv"], false);
    refused(share(&sim, "/srv2", 1), "--allow-bind");
    refused(share(&sim, "/srv/../etc", 1), "no \"..\"");
    let (allowed, own) =
        (share(&sim, "/srv/www/x", 1).unwrap(), share(&sim, "/home/a/x", 2).unwrap());
    assert_eq!((allowed.user, allowed.bounds), (None, vec!["/srv".into(), "/srv/www".into()]));
    assert_eq!((own.user.unwrap().uid, own.bounds), (1000, vec!["/home/a".into()]));
    refused(sim.begin_teleport(&sim.vm("web.1"), 1), "afresh");
    sim.begin_teleport(&sim.vm("dev.1"), 1).unwrap();
}
