//! What every engine must do.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, SystemTime};
use std::{fs, thread};

use ignite_vmm::{Disk, Engine, Error, Exit, Lease, MachineConfig};

use crate::guest::{MIB, PROCESS, Plan, Shell, noise, wait_for_exit, wait_until};

#[test]
fn linux_boots_with_a_console_a_clock_and_entropy_and_ends_by_rebooting() {
    let mut plan = Plan::linux(1);
    plan.cmdline += " greeting=hello";
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let started = now();
    let (machine, mut shell) = plan.boot_to_shell();
    assert_eq!(shell.run("nproc; echo $greeting"), "1\nhello");
    // Linux reads the time early, and on a slow host misses some ticks before its clock runs.
    let time = shell.run("date +%s").parse().unwrap();
    assert!((started - 1..=now() + 1).contains(&time), "{time} is not just after {started}");

    let draws = shell.run("for i in 1 2 3; do head -c 64 /dev/hwrng | md5sum; done");
    assert_eq!(draws.lines().collect::<HashSet<_>>().len(), 3, "{draws}");

    shell.run("seq -s , 300 >/dev/console");
    let numbers: Vec<_> = (1..=300).map(|n| n.to_string()).collect();
    plan.wait_for_console(&*machine, &numbers.join(","));

    assert_eq!(*machine.exit().borrow(), None);
    shell.send("echo bye; reboot -f");
    let mut last_words = String::new();
    shell.0.read_to_string(&mut last_words).unwrap();
    assert_eq!(last_words, "bye\n");
    assert_eq!(wait_for_exit(&*machine), Exit::Shutdown);
    assert!(matches!(machine.resume(), Err(Error::Stopped)));
    machine.destroy();
    assert_eq!(wait_for_exit(&*machine), Exit::Shutdown);
}

#[test]
fn two_vcpus_run_across_pauses_and_a_kernel_panic_ends_them() {
    let plan = Plan::linux(2);
    let (machine, mut shell) = plan.boot_to_shell();
    assert_eq!(shell.run("nproc"), "2");
    for _ in 0..5 {
        shell.send("taskset 1 usleep 20000 && taskset 2 usleep 20000 && echo woke");
        machine.pause().unwrap();
        machine.pause().unwrap();
        machine.resume().unwrap();
        machine.resume().unwrap();
        assert_eq!(shell.output(), "woke");
    }
    shell.send("exit");
    assert_eq!(wait_for_exit(&*machine), Exit::Shutdown);
    wait_until("the panic is shown", || plan.console.text().contains("Kernel panic"));
}

#[test]
fn disks_are_read_and_written_in_order_and_read_only_holds() {
    let mut plan = Plan::linux(1);
    let data = noise(3 * MIB as usize);
    let image = plan.add_disk(3 * MIB, &data, true);
    let scratch = plan.add_disk(8192 * MIB, &[], false);
    let (_machine, mut shell) = plan.boot_to_shell();
    assert_eq!(
        shell.run("cat /sys/block/vd[ab]/size /sys/block/vd[ab]/ro"),
        "6144\n16777216\n1\n0"
    );
    assert_eq!(shell.run("cat /sys/block/vdb/queue/write_cache"), "write back");
    assert_eq!(shell.run("(echo spoilt >/dev/vda) 2>/dev/null || echo refused"), "refused");

    let copy = "dd if=/dev/vda of=/dev/vdb bs=1M seek=5000 conv=fsync 2>/dev/null; echo $?";
    assert_eq!(shell.run(copy), "0");
    let mut written = vec![0; data.len()];
    let scratch = fs::File::open(scratch).unwrap();
    std::os::unix::fs::FileExt::read_exact_at(&scratch, &mut written, 5000 * MIB).unwrap();
    assert!(written == data);
    assert!(fs::read(image).unwrap() == data);
}

#[test]
fn the_channel_carries_every_byte_both_ways_and_can_be_replaced() {
    let plan = Plan::linux(1);
    let (machine, mut old) = plan.boot_to_shell();
    assert_eq!(old.run("echo first"), "first");
    let mut shell = Shell::connect(&*machine);
    assert_eq!(old.0.read(&mut [0]).unwrap(), 0);

    // More than the socket and the guest's queue hold together.
    let data = noise(2 * MIB as usize);
    shell.send(&format!("head -c {} >/tmp/data", data.len()));
    shell.0.get_mut().write_all(&data).unwrap();
    assert_eq!(shell.output(), "");
    // In pieces, as the agent's flow control has it: QEMU drops what a full socket will not take.
    for (index, piece) in data.chunks(64 << 10).enumerate().step_by(5) {
        shell.send(&format!("dd if=/tmp/data bs=64k skip={index} count=1 2>/dev/null"));
        let mut echoed = vec![0; piece.len()];
        shell.0.read_exact(&mut echoed).unwrap();
        assert!(echoed == piece, "piece {index} differs");
        assert_eq!(shell.output(), "");
    }
}

#[test]
fn the_probe_counts_on_across_pauses() {
    let plan = Plan::probe("probe.cycles=10000");
    let machine = plan.boot();
    for _ in 0..10 {
        plan.wait_for_next_pass(&*machine);
        machine.pause().unwrap();
        machine.resume().unwrap();
    }
    machine.pause().unwrap();
    machine.destroy();
    assert_eq!(wait_for_exit(&*machine), Exit::Destroyed);
    assert!(matches!(machine.pause(), Err(Error::Stopped)));
    assert!(matches!(machine.connect_channel(), Err(Error::Stopped)));
}

#[test]
fn a_machine_that_cannot_be_built_says_why() {
    let plan = Plan::probe("");
    let missing = plan.folder.path().join("missing");
    let refuses = |spoil: &dyn Fn(&mut ignite_vmm::MachineConfig), cause: &str| {
        let mut config = plan.config();
        spoil(&mut config);
        let error = crate::engine().boot(config).err().expect(cause).to_string();
        assert!(error.contains(cause), "{error}");
    };
    refuses(&|config| config.vcpus = 0, "vCPUs");
    refuses(&|config| config.vcpus = 1000, "vCPUs");
    refuses(&|config| config.memory_mib = 0, "MiB");
    refuses(&|config| config.memory_mib = u64::MAX, "MiB");
    refuses(&|config| config.cmdline = "x".repeat(4096), "command line");
    refuses(&|config| config.kernel = missing.clone(), "missing");
    refuses(&|config| config.initrd = Some(missing.clone()), "missing");
    refuses(
        &|config| config.disks.push(Disk { path: missing.clone(), read_only: true }),
        "missing",
    );
}

/// The process's descriptors, its mappings of guests, and its threads other than the other tests'.
fn holdings(memory_mib: u64) -> [usize; 3] {
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let is_of_a_guest = |line: &&str| {
        let bounds =
            line.split(['-', ' ']).take(2).map(|hex| u64::from_str_radix(hex, 16).unwrap());
        let bounds: Vec<_> = bounds.collect();
        line.contains("kvm-vcpu") || bounds[1] - bounds[0] == memory_mib * MIB
    };
    let this_test = fs::read_to_string("/proc/thread-self/comm").unwrap();
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = tasks.filter_map(|task| fs::read_to_string(task.path().join("comm")).ok());
    // The process has one, however many machines it has had.
    let names = names.filter(|name| name != "disk-starter\n");
    [
        fs::read_dir("/proc/self/fd").unwrap().count(),
        maps.lines().filter(is_of_a_guest).count(),
        names.filter(|name| *name == this_test || !name.contains("::")).count(),
    ]
}

#[test]
fn nothing_outlives_a_machine() {
    let _alone = PROCESS.write().unwrap_or_else(PoisonError::into_inner);
    let engine = crate::engine();
    let mut plan = Plan::lone_probe("");
    (plan.vcpus, plan.memory_mib) = (2, 77);
    plan.add_disk(MIB, &[], false);
    let before = holdings(77);
    // A thread stays listed for a moment after it has been joined.
    let is_clean = || holdings(77).iter().zip(before).all(|(&now, before)| now <= before);

    let destroyed = engine.boot(plan.config()).unwrap();
    drop(destroyed.connect_channel().unwrap());
    plan.wait_for_next_pass(&*destroyed);
    assert!(!is_clean());
    thread::scope(|scope| {
        scope.spawn(|| destroyed.destroy());
        destroyed.destroy();
    });
    wait_until("a destroyed machine holds nothing", is_clean);

    drop(engine.boot(plan.config()).unwrap());
    drop(engine.prepare(plan.config()).unwrap());
    plan.cmdline = "probe.passes=1".into();
    assert_eq!(wait_for_exit(&*engine.boot(plan.config()).unwrap()), Exit::Shutdown);
    plan.kernel.set_file_name("missing");
    assert!(engine.boot(plan.config()).is_err());
    wait_until("dropped machines hold nothing", is_clean);
}

#[test]
fn a_machine_ends_when_its_lease_lapses() {
    let plan = Plan::probe("");
    let lease = Arc::new(Lease::until(Lease::now() + Duration::from_secs(3600)).unwrap());
    let config = MachineConfig { lease: Some(lease.clone()), ..plan.config() };
    let machine = crate::engine().boot(config).unwrap();
    plan.wait_for_next_pass(&*machine);
    machine.pause().unwrap();
    machine.resume().unwrap();
    let end = Lease::now() + Duration::from_millis(200);
    lease.extend(end).unwrap();
    assert_eq!(wait_for_exit(&*machine), Exit::Failed("its lease lapsed".into()));
    assert!(Lease::now() >= end);
}
