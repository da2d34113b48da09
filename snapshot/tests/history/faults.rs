//! Full disks, kills and damage.

use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::{env, fs};

use ignite_snapshot::{Afterwards, History};
use ignite_vmm::{EngineKind, PAGE, Region};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_change, unmount,
};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::guest::{MIB, noise};
use crate::probe::{DISK, Vm, allocated, paged};

#[test]
fn a_full_disk_leaves_no_snapshot_and_forgets_no_page() {
    let mut vm = Vm::new();
    let small = vm.path("small");
    fs::create_dir(&small).unwrap();
    // SAFETY: a new mount namespace changes nothing about descriptors or memory.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.expect("this test needs root");
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
    mount("small", &small, "tmpfs", MountFlags::empty(), c"size=10m").unwrap();
    vm.history = History::open(&small).unwrap();
    let first = vm.take(&*vm.boot());

    // The disk is on another file system, so it is copied.
    let machine = vm.restore(&first.id);
    paged(&*machine).write(Region::Ram, 15 * MIB, b"written once").unwrap();
    paged(&*machine).write(DISK, 0, b"written once").unwrap();
    let filler = fs::File::create(small.join("filler")).unwrap();
    io::copy(&mut io::repeat(1), &mut &filler).unwrap_err();
    // Each attempt has one more page of room, so each step gets its turn to fail.
    let mut failures = 0;
    let second = loop {
        let note = || Ok(crate::probe::fingerprints(&*machine));
        match vm.history.take(&*machine, "", Afterwards::StayPaused, note) {
            Ok(taken) => break taken.snapshot,
            Err(error) => assert!(error.to_string().contains("No space left"), "{error}"),
        }
        assert_eq!(vm.history.list().unwrap(), std::slice::from_ref(&first));
        assert_eq!(vm.history.head().unwrap().as_ref(), Some(&first.id));
        machine.pause().unwrap();
        // Once the guest has run, there is its hot memory to store.
        let step = if failures == 8 { MIB - 16 * PAGE } else { PAGE };
        filler.set_len(filler.metadata().unwrap().len() - step).unwrap();
        failures += 1;
    };
    assert!(failures > 3);
    drop(machine);
    io::copy(&mut io::repeat(1), &mut &filler).unwrap_err();
    vm.history.remove(&first.id).unwrap();
    filler.set_len(0).unwrap();
    let machine = vm.restore(&second.id);
    machine.resume().unwrap();
    vm.run(&*machine);
    unmount(&small, UnmountFlags::DETACH).unwrap();
}

#[test]
fn a_failed_hook_leaves_the_guest_running_and_nothing_behind() {
    let vm = Vm::new();
    let machine = vm.boot();
    let fail = || Err(io::Error::other("the hook failed"));
    let error = vm.history.take(&*machine, "", Afterwards::StayPaused, fail).unwrap_err();
    assert!(error.to_string().contains("the hook failed"));
    vm.run(&*machine);
    vm.history.hibernate(&*machine, fail).unwrap_err();
    vm.run(&*machine);
    assert_eq!((vm.history.list().unwrap(), vm.history.hibernated().unwrap()), (vec![], None));
    assert_eq!(allocated(&vm.path("history/staging")) + allocated(&vm.path("history/layers")), 0);
}

#[test]
fn a_killed_process_leaves_only_whole_snapshots() {
    const FOLDER: &str = "IGNITE_TEST_HISTORY";
    let mut vm = Vm::new();
    // The test runs itself as the process to be killed.
    if let Some(folder) = env::var_os(FOLDER) {
        vm.history = History::open(folder.as_ref()).unwrap();
        let machine = vm.boot();
        loop {
            println!("took {}", vm.try_take(&*machine).unwrap().id);
        }
    }
    let count = |name: &str| fs::read_dir(vm.path("history").join(name)).unwrap().count();
    // It dies as it stages files, as it moves layers in, and as it records a manifest.
    for sign in ["staging", "layers", "snapshots"].repeat(2) {
        let mut child = Command::new(env::current_exe().unwrap())
            .args(["--nocapture", "a_killed_process_leaves_only_whole_snapshots"])
            .env(FOLDER, vm.path("history"))
            .env("TMPDIR", vm.path(""))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let reported = lines.find_map(|line| Some(line.split_once("took ")?.1.to_owned())).unwrap();
        let before = if sign == "staging" { 0 } else { count(sign) };
        while count(sign) == before {
            assert_eq!(child.try_wait().unwrap(), None);
        }
        child.kill().unwrap();
        child.wait().unwrap();

        let history = History::open(&vm.path("history")).unwrap();
        assert_eq!(count("staging"), 0);
        assert!(history.ids().unwrap().contains(&reported) && history.head().unwrap().is_some());
        vm.check(&history.list().unwrap().last().unwrap().id);
    }
    for id in vm.history.ids().unwrap() {
        vm.history.verify(&id).unwrap();
        vm.history.remove(&id).unwrap();
    }
    assert_eq!(count("layers"), 0);
}

#[test]
fn damage_and_misfits_are_named_and_leave_the_disk_alone() {
    let vm = Vm::new();
    let snapshot = vm.take(&*vm.boot());
    assert_eq!(snapshot.engine, EngineKind::Kvm);
    let refuses = |spoil: fn(&mut ignite_vmm::MachineConfig), cause: &str| {
        let mut config = vm.plan.config();
        spoil(&mut config);
        let error = vm.history.restore(&snapshot.id, &crate::engine(), config, &[0]).err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
        let mut start = vec![0; MIB as usize];
        fs::File::open(&vm.plan.disks[0].path).unwrap().read_exact_at(&mut start, 0).unwrap();
        assert!(start == noise(MIB as usize));
    };
    refuses(|config| config.memory_mib = 32, "16 MiB of memory, not 32");
    refuses(|config| config.disks.clear(), "writable disks [0]");

    let layers = fs::read_dir(vm.path("history/layers")).unwrap().map(|file| file.unwrap().path());
    let disk = layers.max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap();
    let disk = fs::File::options().write(true).open(disk).unwrap();
    disk.write_all_at(b"rot", 5000).unwrap();
    refuses(|_| (), "wrong checksum");
    assert!(vm.history.verify(&snapshot.id).unwrap_err().to_string().contains("wrong checksum"));
    assert!(vm.history.export(&snapshot.id, &[], io::sink()).is_err());
    disk.set_len(PAGE).unwrap();
    refuses(|_| (), "length is wrong");
    fs::write(vm.path("history/snapshots").join(&snapshot.id), b"IGNITSNP\x02\0\0\0").unwrap();
    refuses(|_| (), "has version 2");
    vm.history.remove(&snapshot.id).unwrap();
    assert_eq!(allocated(&vm.path("history/layers")), 0);
}
