use ignite_proto::store::{control_vm::Action, request::Command, *};
use ignite_swarm::Reject;

use crate::sim::{IMAGE, Sim, refused};

fn remove(sim: &mut Sim, tag: &str, force: bool) -> Result<(), Reject> {
    sim.send(Command::RemoveImage(RemoveImage { image_id: IMAGE.into(), tag: tag.into(), force }))
}

#[test]
fn an_image_goes_with_its_last_tag() {
    let mut sim = Sim::new(1);
    for name in ["app:2", "app@sha256:ff"] {
        sim.must(Command::TagImage(Tag { name: name.into(), image_id: IMAGE.into() }));
    }
    refused(remove(&mut sim, "", false), "has 2 tags");
    remove(&mut sim, "app:1", false).unwrap();
    assert_eq!(sim.state.find_image("abcd", None).unwrap().image.id, IMAGE);
    remove(&mut sim, "app:2", false).unwrap();
    assert_eq!((sim.state.images().count(), sim.state.tags_of(IMAGE).count()), (0, 0));
}

#[test]
fn an_image_in_use_stays_until_its_last_vm_goes() {
    let mut sim = Sim::new(1);
    let db = sim.run("db", 0, 64).unwrap();
    refused(remove(&mut sim, "app:1", false), "in use by the VM db");
    remove(&mut sim, "app:1", true).unwrap();
    sim.settle();
    assert!(sim.state.image(IMAGE).is_some());
    sim.control(&db, Action::ForceRemove).unwrap();
    sim.settle();
    assert!(sim.state.image(IMAGE).is_none());
}

#[test]
fn the_root_disk_of_an_image_in_use_never_changes() {
    let mut sim = Sim::new(2);
    sim.run("db", 0, 64).unwrap();
    let before = sim.state.image(IMAGE).unwrap().clone();
    let boot = Some(Blob { digest: "sha256:other".into(), size: 1 });
    let images = vec![Image { boot, holders: vec![2], ..before.clone() }];
    sim.must(Command::AddImages(AddImages { images, tags: Vec::new() }));
    assert_eq!(sim.state.image(IMAGE), Some(&before));
}
