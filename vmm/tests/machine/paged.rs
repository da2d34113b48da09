//! Copying running machines through [`Paged`], as a teleport does.

use std::ops::Range;
use std::process::Command;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, mem};

use ignite_proto::vmm::{Description, MachineState, SavedState};
use ignite_vmm::{Engine, Error, Exit, Extent, Machine, MachineConfig, Mobility, Paged, Region};
use prost::Message;

use crate::guest::{MIB, Plan, Shell, noise, wait_for_exit};

fn paged(machine: &dyn Machine) -> Arc<dyn Paged> {
    match machine.mobility() {
        Mobility::Paged(paged) => paged,
        _ => panic!("the kvm engine is paged"),
    }
}

/// A machine like the plan's, with empty writable disks.
fn prepare(plan: &mut Plan) -> Arc<dyn Machine> {
    for disk in mem::take(&mut plan.disks) {
        if disk.read_only {
            plan.disks.push(disk);
        } else {
            plan.add_disk(fs::metadata(&disk.path).unwrap().len(), &[], false);
        }
    }
    crate::engine().prepare(plan.config()).unwrap()
}

fn pieces(extent: Extent) -> impl Iterator<Item = (u64, usize)> {
    let end = extent.offset + extent.len;
    (extent.offset..end).step_by(MIB as usize).map(move |at| (at, MIB.min(end - at) as usize))
}

/// Returns how many bytes that took.
fn copy_dirty(from: &dyn Paged, to: &dyn Paged) -> u64 {
    let (mut buffer, mut copied) = (vec![0; MIB as usize], 0);
    for (region, _) in from.regions() {
        for (offset, len) in from.take_dirty(region).unwrap().into_iter().flat_map(pieces) {
            from.read(region, offset, &mut buffer[..len]).unwrap();
            to.write(region, offset, &buffer[..len]).unwrap();
            copied += len as u64;
        }
    }
    copied
}

/// Copies the RAM and disks of a machine while it runs, and leaves it paused. `meanwhile` is called
/// after the first round. Returns the copy, and the state to restore into it.
fn copy_live(
    plan: &mut Plan,
    source: &dyn Machine,
    meanwhile: impl FnOnce(&Plan),
) -> (Arc<dyn Machine>, Vec<u8>) {
    let target = prepare(plan);
    let (from, to) = (paged(source), paged(&*target));
    from.start_tracking().unwrap();
    copy_dirty(&*from, &*to);
    meanwhile(plan);
    copy_dirty(&*from, &*to);
    source.pause().unwrap();
    copy_dirty(&*from, &*to);
    to.sync_disks().unwrap();
    let state = from.save().unwrap();
    from.stop_tracking().unwrap();
    (target, state)
}

/// Returns a paused copy of a running probe.
fn copy_probe(plan: &mut Plan, source: &dyn Machine) -> Arc<dyn Machine> {
    let (target, state) = copy_live(plan, source, |plan| plan.wait_for_next_pass(source));
    paged(&*target).restore(&state).unwrap();
    target
}

/// Bounds on how many seconds the guest's monotonic clock is behind the host's wall clock.
fn clock_lag(shell: &mut Shell) -> Range<f64> {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let before = now();
    let uptime: f64 = shell.run("read uptime idle </proc/uptime; echo $uptime").parse().unwrap();
    before - uptime..now() - uptime
}

#[test]
fn a_busy_linux_guest_survives_a_chain_of_live_copies() {
    let mut plan = Plan::linux(2);
    plan.memory_mib = 64;
    plan.add_disk(4 * MIB, &noise(4 * MIB as usize), true);
    plan.add_disk(8 * MIB, &[], false);
    let (mut machine, mut shell) = plan.boot_to_shell();
    // Direct reads land in pages that only the device writes.
    shell.run(
        "(i=0; while dd if=/dev/vda of=/dev/vdb bs=256k count=4 skip=$((i % 12)) seek=$((i % 27)) \
            iflag=direct oflag=direct && head -c 64 /dev/hwrng; do i=$((i + 1)); done; \
          touch /tmp/failed) >/dev/null 2>&1 </dev/null &",
    );
    shell.run(
        "for cpu in 1 2; do \
           taskset $cpu sh -c \"while usleep 50000; do : >/tmp/woke$cpu; done\" </dev/null & done",
    );
    let check = "rm -f /tmp/woke?; \
                 until [ -e /tmp/woke1 -a -e /tmp/woke2 ]; do usleep 20000; done; \
                 ls /tmp/failed 2>/dev/null";
    let first_lag = clock_lag(&mut shell);
    for hop in 0..5 {
        let (target, state) =
            copy_live(&mut plan, &*machine, |_| assert_eq!(shell.run("usleep 50000"), ""));
        assert_eq!(
            paged(&*machine).fingerprints().unwrap(),
            paged(&*target).fingerprints().unwrap()
        );
        paged(&*target).restore(&state).unwrap();
        // Once, the move is called off at the last moment.
        if hop != 1 {
            machine = target;
            shell = Shell::connect(&*machine);
        }
        machine.resume().unwrap();
        assert_eq!(shell.run(check), "");
        let lag = clock_lag(&mut shell);
        let has_kept_time = lag.start < first_lag.end + 0.25 && first_lag.start < lag.end + 0.25;
        assert!(has_kept_time, "the clock's lag went from {first_lag:?} to {lag:?}");
    }
    assert_eq!(shell.run("dmesg | grep -E 'BUG|WARNING|I/O error|stall'"), "");
}

#[test]
fn a_guest_keeps_the_disk_queues_that_it_booted_with_and_says_what_it_needs() {
    for (extended_disks, queues, version) in [(false, "0", 1), (true, "0\n1", 2)] {
        let mut plan = Plan::linux(2);
        plan.add_disk(MIB, &[], false);
        let source =
            crate::engine().boot(MachineConfig { extended_disks, ..plan.config() }).unwrap();
        plan.wait_for_console(&*source, "guest: ready");
        let (target, state) = copy_live(&mut plan, &*source, |_| ());
        paged(&*target).restore(&state).unwrap();
        target.resume().unwrap();

        let mut shell = Shell::connect(&*target);
        assert_eq!(shell.run("ls -1 /sys/block/vda/mq | cat"), queues);
        let write = "for cpu in 1 2; do echo -n $cpu | taskset $cpu \
                     dd of=/dev/vda bs=4k seek=$cpu conv=sync,fsync oflag=direct status=none; done";
        assert_eq!(shell.run(write), "");
        let written = fs::read(&plan.disks[0].path).unwrap();
        assert_eq!([written[4096], written[8192]], *b"12");
        // Release 0.1 reads version 1, and refuses a later one before the move begins.
        let described = Description::decode(&paged(&*target).describe().unwrap()[..]).unwrap();
        assert_eq!(described.versions.values().max(), Some(&version));
    }
}

#[test]
fn an_idle_guest_with_ram_beyond_the_hole_wakes_after_a_copy() {
    let mut plan = Plan::linux(2);
    plan.memory_mib = 3072 + 256;
    let (source, mut shell) = plan.boot_to_shell();
    // Linux hands out the highest memory first.
    let sum = shell.run("seq 50000 >/tmp/numbers; md5sum /tmp/numbers");
    assert_eq!(shell.run("grep -c '^100000000-10fffffff : System RAM' /proc/iomem"), "1");
    let target = prepare(&mut plan);
    let (from, to) = (paged(&*source), paged(&*target));
    from.start_tracking().unwrap();
    assert!(copy_dirty(&*from, &*to) < 1024 * MIB, "untouched memory was copied");
    shell.run("for cpu in 1 2; do (taskset $cpu sleep 2; echo woke $cpu >/dev/console) & done");
    source.pause().unwrap();
    copy_dirty(&*from, &*to);
    to.restore(&from.save().unwrap()).unwrap();
    target.resume().unwrap();
    plan.wait_for_console(&*target, "woke 1");
    plan.wait_for_console(&*target, "woke 2");
    assert_eq!(Shell::connect(&*target).run("md5sum /tmp/numbers"), sum);
}

/// At this rate the probe is often paused in the middle of a port access.
#[test]
fn the_probe_loses_and_repeats_nothing_over_many_copies() {
    let mut plan = Plan::probe("probe.cycles=0 probe.cold_mib=0");
    let mut machine = plan.boot();
    for _ in 0..100 {
        machine = copy_probe(&mut plan, &*machine);
        machine.resume().unwrap();
    }
    plan.wait_for_next_pass(&*machine);
}

#[test]
fn the_probe_notices_a_wrong_page() {
    let mut plan = Plan::probe("");
    let source = plan.boot();
    let target = copy_probe(&mut plan, &*source);
    paged(&*target).write(Region::Ram, 4 * MIB, &[0; 4096]).unwrap();
    target.resume().unwrap();
    assert_eq!(wait_for_exit(&*target), Exit::Shutdown);
    assert!(plan.console.text().contains("probe: CORRUPT memory"));
}

#[test]
fn tracking_starts_with_a_disks_data_and_skips_its_holes() {
    let mut plan = Plan::probe("");
    plan.add_disk(MIB, &[1], true);
    plan.add_disk(64 << 30, &[1; 5000], false);
    let machine = crate::engine().prepare(plan.config()).unwrap();
    let (paged, disk) = (paged(&*machine), Region::Disk(1));
    assert_eq!(paged.regions(), [(Region::Ram, 16 * MIB), (disk, 64 << 30)]);
    assert!(paged.take_dirty(disk).is_err() && paged.take_dirty(Region::Ram).is_err());

    let (first, last) = (Extent { offset: 0, len: 8192 }, Extent { offset: 32 << 30, len: 4096 });
    paged.start_tracking().unwrap();
    assert_eq!(paged.take_dirty(disk).unwrap(), [first]);
    paged.write(disk, last.offset + 1, &[2]).unwrap();
    assert_eq!(paged.take_dirty(disk).unwrap(), [last]);
    assert_eq!(paged.take_dirty(disk).unwrap(), []);
    paged.start_tracking().unwrap();
    assert_eq!(paged.take_dirty(disk).unwrap(), [first, last]);

    for (region, offset) in [
        (Region::Ram, 16 * MIB - 1),
        (Region::Ram, u64::MAX),
        (disk, (64 << 30) - 1),
        (Region::Disk(0), 0),
        (Region::Disk(2), 0),
    ] {
        assert!(paged.write(region, offset, &[0; 2]).is_err(), "{region:?} at {offset}");
        assert!(paged.read(region, offset, &mut [0; 2]).is_err(), "{region:?} at {offset}");
    }
}

#[test]
fn state_that_is_damaged_newer_or_for_another_machine_is_refused() {
    let mut plan = Plan::probe("");
    plan.add_disk(MIB, &[], false);
    let source = plan.boot();
    let target = prepare(&mut plan);
    let (from, to) = (paged(&*source), paged(&*target));
    plan.wait_for_next_pass(&*source);
    assert!(from.save().is_err() && to.save().is_err() && target.resume().is_err());
    source.pause().unwrap();
    let state = from.save().unwrap();
    assert!(from.restore(&state).is_err() && from.write(Region::Ram, 0, &[0]).is_err());

    let refuses = |state: &[u8], cause: &str| match to.restore(state) {
        Err(Error::Restore(why)) => assert!(why.contains(cause), "{why}"),
        other => panic!("{cause}: {other:?}"),
    };
    refuses(&[], "damaged");
    refuses(&state[..state.len() / 2], "damaged");
    refuses(&vec![0; 4 << 20], "is over");
    for index in (0..state.len()).step_by(97) {
        let mut flipped = state.clone();
        flipped[index] ^= 0x10;
        refuses(&flipped, "");
    }
    let sealed = SavedState::decode(&state[..]).unwrap();
    refuses(&SavedState { version: 2, ..sealed.clone() }.encode_to_vec(), "upgrade this node");

    let refuses_edit = |edit: fn(&mut MachineState), cause: &str| {
        let mut machine = MachineState::decode(sealed.machine.clone()).unwrap();
        edit(&mut machine);
        let machine = machine.encode_to_vec();
        let checksum = crc32fast::hash(&machine);
        refuses(
            &SavedState { version: 1, checksum, machine: machine.into() }.encode_to_vec(),
            cause,
        );
    };
    refuses_edit(|m| m.memory_bytes *= 2, "bytes of memory");
    refuses_edit(|m| m.vcpus.push(m.vcpus[0].clone()), "2 vCPUs");
    refuses_edit(|m| m.devices.truncate(2), "2 devices");
    refuses_edit(|m| m.devices.swap(1, 2), "damaged");
    refuses_edit(|m| m.devices[2].version = 3, "disk device has version 3");
    refuses_edit(|m| m.devices[0].queues[0].size = 3, "damaged");
    refuses_edit(|m| m.serial.as_mut().unwrap().version = 2, "serial port has version 2");
    refuses_edit(|m| m.vcpus[0].regs.truncate(8), "damaged");
    refuses_edit(|m| m.vcpus[0].xsave = vec![0; 64 << 10].into(), "do not fit");
    refuses_edit(|m| m.vcpus[0].cpuid.clear(), "another make");
    refuses_edit(|m| m.vcpus[0].tsc_khz = 0, "TSC");
    // The system call entry point must be a canonical address.
    refuses_edit(|m| m.vcpus[0].msrs.extend([(0xc000_0082, 1 << 63)]), "MSR 0xc0000082");

    // None of that has spoilt the target.
    from.start_tracking().unwrap();
    copy_dirty(&*from, &*to);
    to.restore(&state).unwrap();
    target.resume().unwrap();
    plan.wait_for_next_pass(&*target);
}

#[test]
fn a_guest_that_could_not_be_restored_is_refused_by_its_description() {
    let mut plan = Plan::probe("");
    let (source, target) = (plan.boot(), prepare(&mut plan));
    let described = paged(&*source).describe().unwrap();
    paged(&*target).admit(&described).unwrap();
    let refuses = |edit: fn(&mut Description), cause: &str| {
        let mut description = Description::decode(&described[..]).unwrap();
        edit(&mut description);
        let error = paged(&*target).admit(&description.encode_to_vec()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    };
    refuses(|d| d.versions.extend([("disk device".into(), 2)]), "disk device has version 2");
    // Guests are never given nested virtualization.
    refuses(|d| d.cpu.as_mut().unwrap().features[0] |= 1 << 5, "lacks vmx");
    refuses(|d| d.xsave_bytes += 8192, "vector registers do not fit");
    refuses(|d| d.tsc_khz = 0, "TSC");
    refuses(|d| d.devices += 1, "devices");
    // No host takes this memory type in the page attribute table.
    refuses(|d| d.msrs.extend([(0x277, 2)]), "refuses 0x2 in MSR 0x277");
    let msrs = Description::decode(&described[..]).unwrap().msrs;
    assert!(msrs.contains_key(&0x277) && !msrs.contains_key(&0xc000_0104), "{msrs:x?}");
}

#[test]
fn a_young_guests_counter_never_goes_back() {
    let tsc = |state: &[u8]| {
        let machine = MachineState::decode(SavedState::decode(state).unwrap().machine).unwrap();
        machine.vcpus.iter().map(|vcpu| vcpu.msrs[&0x10]).min().unwrap()
    };
    let mut plan = Plan::probe("");
    plan.vcpus = 2;
    let source = plan.boot();
    source.pause().unwrap();
    let saved = paged(&*source).save().unwrap();
    let later = paged(&*source).save().unwrap();
    // The target is younger than the guest, by less than the second in which KVM sees no difference.
    let target = prepare(&mut plan);
    paged(&*target).restore(&saved).unwrap();
    assert!(tsc(&paged(&*target).save().unwrap()) >= tsc(&later));
}

#[test]
fn a_kick_that_came_just_before_a_pause_is_not_lost() {
    const FLAG: u64 = 0x8_0000;
    let mut plan = Plan::probe("");
    plan.kernel = plan.folder.path().join("kicked");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/machine/kicked.s");
    let flags = "-nostdlib -static -no-pie -Wl,-N,-Ttext=0x200000,--build-id=none,--section-start=.note.pvh=0x201000 -o";
    let built =
        Command::new("cc").args(flags.split(' ')).arg(&plan.kernel).arg(source).output().unwrap();
    assert!(built.status.success(), "{built:?}");

    let source = plan.boot();
    plan.wait_for_console(&*source, "K");
    let (target, state) = copy_live(&mut plan, &*source, |_| {});
    paged(&*target).write(Region::Ram, FLAG, &[1]).unwrap();
    paged(&*target).restore(&state).unwrap();
    target.resume().unwrap();
    plan.wait_for_console(&*target, "KW");
}
