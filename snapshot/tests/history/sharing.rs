//! Branches share pages, and nothing that happens to one snapshot or machine harms another.

use std::fs;

use ignite_snapshot::Error;
use ignite_vmm::{DiskImage, Region};

use crate::guest::{MIB, noise};
use crate::probe::{DISK, Vm, allocated, fingerprints, paged};

/// The sum of a field of `/proc/self/smaps` over the mappings of files in a VM's folder, in bytes.
fn mapped(vm: &Vm, field: &str) -> u64 {
    let (smaps, folder) = (fs::read_to_string("/proc/self/smaps").unwrap(), vm.path("history"));
    let mappings = smaps.split(folder.to_str().unwrap()).skip(1);
    let values = mappings.map(|text| text.split_once(field).unwrap().1.split_whitespace().next());
    values.map(|kib| kib.unwrap().parse::<u64>().unwrap() << 10).sum()
}

#[test]
fn branches_share_memory_and_disk_and_outlive_their_origin() {
    let vm = Vm::new();
    let machine = vm.boot();
    vm.take(&*machine);
    let snapshot = vm.take(&*machine);
    let branches: Vec<_> = (0..3).map(|_| vm.branch(&snapshot.id)).collect();
    drop((machine, vm));

    let lazy = &branches[0];
    let machine = lazy.history.restore(&snapshot.id, &crate::engine(), lazy.plan.config(), &[]);
    assert!(mapped(lazy, "\nSize:") >= 5 * MIB && mapped(lazy, "\nRss:") < MIB);
    drop(machine.unwrap());

    let machines: Vec<_> = branches.iter().map(|branch| branch.restore(&snapshot.id)).collect();
    for (number, (branch, machine)) in (0..).zip(branches.iter().zip(&machines)) {
        paged(&**machine).write(DISK, 0, &[number; 512]).unwrap();
        paged(&**machine).write(Region::Ram, 0, &[number]).unwrap();
        machine.resume().unwrap();
        // Enough for it to have read all of its cold memory.
        (0..3).for_each(|_| branch.run(&**machine));
        assert!(mapped(branch, "\nShared_Clean:") + mapped(branch, "\nShared_Dirty:") >= 4 * MIB);
        branch.history.verify(&snapshot.id).unwrap();
        branch.history.remove(&snapshot.id).unwrap();
        assert_eq!(allocated(&branch.path("history/layers")), 0);
        branch.run(&**machine);

        paged(&**machine).sync_disks().unwrap();
        let path = &branch.plan.disks[0].path;
        assert!(std::os::unix::fs::MetadataExt::blocks(&fs::metadata(path).unwrap()) < 64);
        let (mut read, mut expected) = (vec![0; MIB as usize], noise(MIB as usize));
        expected[..512].fill(number);
        DiskImage::open(path, true).unwrap().read(0, &mut read).unwrap();
        assert!(read == expected);
    }
    branches[0].check(&branches[0].take(&*machines[0]).id);
}

#[test]
fn removing_a_snapshot_frees_its_room_and_keeps_its_relatives() {
    let mut vm = Vm::new();
    vm.plan.cmdline += " probe.hot_mib=4 probe.cold_mib=1";
    let machine = vm.boot();
    let [first, second, third] = [(); 3].map(|()| vm.take(&*machine));
    drop(machine);
    let running = vm.restore(&first.id);
    vm.history.remove(&second.id).unwrap();
    assert_eq!(vm.history.get(&third.id).unwrap().parent, Some(first.id.clone()));
    vm.history.remove(&first.id).unwrap();
    assert!(matches!(vm.history.remove(&first.id), Err(Error::NotFound(_))));
    assert!(matches!(vm.history.remove("../head"), Err(Error::NotFound(_))));

    assert_eq!(vm.history.head().unwrap(), None);
    assert!(allocated(&vm.path("history/layers")) < third.total_bytes + MIB / 4);
    assert_eq!(fingerprints(&*running), first.note);
    vm.check(&third.id);
}

#[test]
fn a_hibernated_vm_moves_with_its_disk_and_history() {
    let (vm, other) = (Vm::new(), Vm::with_disk(b"replaced"));
    let machine = vm.boot();
    let [first, second] = [(); 2].map(|()| vm.take(&*machine));
    drop(machine);
    let machine = vm.restore(&second.id);
    paged(&*machine).write(DISK, 9 << 30, b"since the snapshot").unwrap();
    let saved = vm.history.hibernate(&*machine, || Ok(fingerprints(&*machine))).unwrap();
    drop(machine);

    // The first snapshot needs other pages of a layer that came with the second.
    let (mut one, mut rest) = (Vec::new(), Vec::new());
    vm.history.export(&second.id, &[], &mut one).unwrap();
    other.history.import(&one[..], &[]).unwrap();
    let known = other.history.ids().unwrap();
    vm.history.export_all(&known, Some(&vm.plan.disks), &mut rest).unwrap();
    assert!(one.len() < 7 << 20 && rest.len() < 3 << 20, "{} and {}", one.len(), rest.len());
    let lacking = Vm::new();
    let refusal = lacking.history.import(&rest[..], &lacking.plan.disks).unwrap_err();
    assert!(refusal.to_string().contains("lacks pages"), "{refusal}");
    let imported = other.history.import(&rest[..], &other.plan.disks).unwrap();
    assert_eq!((imported.snapshots, imported.is_hibernated), (vec![first.id.clone()], true));

    assert_eq!(other.history.list().unwrap(), vm.history.list().unwrap());
    drop(vm);
    let machine = other.history.wake(&crate::engine(), other.plan.config()).unwrap();
    assert_eq!(fingerprints(&*machine), saved.note);
    [first, second].iter().for_each(|snapshot| other.check(&snapshot.id));
}
