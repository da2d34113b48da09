//! A snapshot holds what changed, and all that changed, whatever came between it and its parent.

use ignite_snapshot::{Afterwards, Error};
use ignite_vmm::{PAGE, Region};

use crate::guest::MIB;
use crate::probe::{DISK, Teleport, Vm, allocated, fingerprints, paged};

/// The probe's hot memory, and a little.
const INCREMENT: u64 = MIB + MIB / 8;

#[test]
fn snapshots_form_a_tree_of_increments() {
    let mut vm = Vm::new();
    vm.plan.memory_mib = 4096;
    let machine = vm.boot();
    let (first, second) = (vm.take(&*machine), vm.take(&*machine));
    assert!((6 * MIB..7 * MIB).contains(&first.added_bytes), "{first:?}");
    assert!((MIB..INCREMENT).contains(&second.added_bytes), "{second:?}");
    assert!(allocated(&vm.path("history/layers")) < 8 * MIB);
    assert_eq!((second.memory_bytes, &second.disks[..]), (4 << 30, &[(0, 10 << 30)][..]));
    drop(machine);

    let machine = vm.restore(&first.id);
    assert_eq!(vm.history.head().unwrap(), Some(first.id.clone()));
    // Across the hole in the guest's addresses, and a page that becomes zero.
    paged(&*machine).write(Region::Ram, (3 << 30) - PAGE, &[7; 8192]).unwrap();
    paged(&*machine).write(DISK, PAGE, &[0; 4096]).unwrap();
    paged(&*machine).write(DISK, 100, b"part of a page").unwrap();
    machine.resume().unwrap();
    let third = vm.take(&*machine);
    assert!(third.added_bytes < INCREMENT, "{third:?}");
    assert_eq!([&second.parent, &third.parent], [&Some(first.id.clone()); 2]);
    let all = [first, second, third];
    assert_eq!(vm.history.list().unwrap(), all);
    all.iter().for_each(|snapshot| vm.check(&snapshot.id));
}

#[test]
fn snapshots_and_teleports_take_no_pages_from_each_other() {
    let (vm, other) = (Vm::new(), Vm::with_disk(&[]));
    let first = vm.take(&*vm.boot());
    let machine = vm.history.restore(&first.id, &crate::engine(), vm.plan.config(), &[]).unwrap();
    let write = |page: u64| {
        paged(&*machine).write(Region::Ram, 15 * MIB + page * PAGE, b"once").unwrap();
        paged(&*machine).write(DISK, 15 * MIB + page * PAGE, b"once").unwrap();
    };
    // Its RAM is still in the store, and its disk a copy-on-write one.
    write(0);
    let teleport = Teleport::start(&*machine, &other);
    teleport.round();
    write(1);
    let during = vm.try_take(&*machine).unwrap();
    vm.run(&*machine);
    teleport.round();
    let arrived = teleport.finish();

    // The move is called off, and so is a second one part of the way.
    let unchanged = vm.try_take(&*machine).unwrap();
    vm.run(&*machine);
    Teleport::start(&*machine, &Vm::with_disk(&[])).round();
    paged(&*machine).stop_tracking().unwrap();
    let after = vm.take(&*machine);
    for snapshot in [during, unchanged, after] {
        assert!(snapshot.added_bytes < INCREMENT, "{snapshot:?}");
        vm.check(&snapshot.id);
    }

    // The copy has never been tracked, and still stores only what differs from the head.
    let mut stream = Vec::new();
    vm.history.export_all(&[], None, &mut stream).unwrap();
    other.history.import(&stream[..], &[]).unwrap();
    arrived.resume().unwrap();
    let moved = other.take(&*arrived);
    assert_eq!(moved.parent, vm.history.head().unwrap());
    assert!(moved.added_bytes < INCREMENT, "{moved:?}");
    other.check(&moved.id);
}

#[test]
fn a_last_round_of_any_size_is_stored() {
    let mut vm = Vm::new();
    vm.plan.memory_mib = 64;
    let machine = vm.restore(&vm.take(&*vm.boot()).id);
    let write_much = || {
        paged(&*machine).write(Region::Ram, 32 * MIB, &vec![1; 20 * MIB as usize]).unwrap();
        Ok(fingerprints(&*machine))
    };
    let taken = vm.history.take(&*machine, "", Afterwards::StayPaused, write_much).unwrap();
    vm.check(&taken.snapshot.id);
}

#[test]
fn a_machine_that_booted_afresh_forgets_its_parents_pages() {
    let mut vm = Vm::new();
    vm.take(&*vm.boot());
    vm.plan.cmdline += " probe.cold_mib=1";
    vm.plan.disks.clear();
    vm.plan.add_disk(10 << 30, b"another disk", false);
    vm.check(&vm.take(&*vm.boot()).id);
}

#[test]
fn hibernated_state_is_used_once_and_leaves_increments_right() {
    let vm = Vm::new();
    let first = vm.take(&*vm.boot());
    let mut machine = vm.restore(&first.id);
    paged(&*machine).write(Region::Ram, 15 * MIB, b"before hibernating").unwrap();
    paged(&*machine).write(DISK, 15 * MIB, b"before hibernating").unwrap();
    for _ in 0..2 {
        machine.resume().unwrap();
        vm.run(&*machine);
        let saved = vm.history.hibernate(&*machine, || Ok(fingerprints(&*machine))).unwrap();
        assert_eq!(fingerprints(&*machine), saved.note);
        drop(machine);
        assert!(saved.added_bytes < INCREMENT && saved.disks.is_empty(), "{saved:?}");

        let mut misfit = vm.plan.config();
        misfit.vcpus = 2;
        assert!(vm.history.wake(&crate::engine(), misfit).is_err());
        assert_eq!(vm.history.hibernated().unwrap().as_ref(), Some(&saved));
        machine = vm.history.wake(&crate::engine(), vm.plan.config()).unwrap();
        assert_eq!(fingerprints(&*machine), saved.note);
        let again = vm.history.wake(&crate::engine(), vm.plan.config());
        assert!(matches!(again, Err(Error::NotHibernated)));
    }
    let second = vm.try_take(&*machine).unwrap();
    assert!(second.added_bytes < INCREMENT && second.parent.as_ref() == Some(&first.id));
    vm.check(&second.id);

    vm.history.hibernate(&*machine, || Ok(Vec::new())).unwrap();
    drop(machine);
    vm.restore(&first.id);
    assert_eq!(vm.history.hibernated().unwrap(), None);
}

#[test]
fn a_long_and_scattered_chain_stays_exact_in_few_files() {
    let mut vm = Vm::new();
    vm.plan.memory_mib = 64;
    let mut id = vm.take(&*vm.boot()).id;
    let machine = vm.restore(&id);
    // More runs than a machine may map.
    for page in (0..5000).step_by(2) {
        paged(&*machine).write(Region::Ram, 32 * MIB + page * PAGE, b"scattered").unwrap();
    }
    paged(&*machine).write(Region::Ram, 16 * MIB, &vec![1; 12 * MIB as usize]).unwrap();
    for step in 0..20 {
        paged(&*machine).write(DISK, step * PAGE, b"a layer of its own").unwrap();
        let note = || Ok(if step == 19 { fingerprints(&*machine) } else { Vec::new() });
        let taken = vm.history.take(&*machine, "", Afterwards::StayPaused, note).unwrap();
        vm.history.remove(&std::mem::replace(&mut id, taken.snapshot.id)).unwrap();
    }
    assert!(std::fs::read_dir(vm.path("history/layers")).unwrap().count() <= 16 + 3);
    vm.check(&id);
}
