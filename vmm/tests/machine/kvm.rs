//! What only the kvm engine promises.

use std::fs;
use std::io::Read;

use ignite_vmm::{Engine, EngineKind, choose_engine};

use crate::guest::{Plan, Shell, wait_until};

#[test]
fn auto_picks_kvm_here_and_remembers() {
    let plan = Plan::linux(1);
    let memory = plan.folder.path().join("trial");
    let asked = choose_engine(Some(EngineKind::Kvm), None, &memory).unwrap();
    assert_eq!(asked.engine.kind(), EngineKind::Kvm);
    for no_kernel in [None, Some(plan.folder.path())] {
        assert_eq!(choose_engine(None, no_kernel, &memory).unwrap().engine.kind(), EngineKind::Kvm);
    }
    assert!(!memory.exists());

    let tried = choose_engine(None, Some(&plan.kernel), &memory).unwrap();
    assert_eq!(tried.engine.kind(), EngineKind::Kvm, "{}", tried.reason);
    let kept = fs::read_to_string(&memory).unwrap();
    fs::write(&memory, kept.replace(&tried.reason, "it was remembered")).unwrap();
    assert_eq!(choose_engine(None, None, &memory).unwrap().reason, "it was remembered");
}

#[test]
fn a_quiet_kernel_prints_nothing() {
    let plan = Plan::linux(2);
    let _running = plan.boot_to_shell();
    assert_eq!(plan.console.text().trim(), "guest: ready");
}

#[test]
fn a_slow_reader_holds_the_guest_back_and_an_absent_one_does_not() {
    let plan = Plan::linux(1);
    let (machine, mut shell) = plan.boot_to_shell();
    shell.send("seq 100000 >/tmp/numbers; cat /tmp/numbers");
    // The socket is full when two looks in a row find the same amount, far short of the whole.
    let mut last = 0;
    wait_until("the socket fills", || {
        let queued = rustix::io::ioctl_fionread(shell.0.get_ref()).unwrap();
        std::mem::replace(&mut last, queued) == queued && queued > 50_000
    });
    machine.pause().unwrap();
    machine.resume().unwrap();
    assert!(shell.output().lines().map(|line| line.parse::<u32>().unwrap()).eq(1..=100_000));

    shell.send("cat /tmp/numbers; echo unheard >/dev/console");
    shell.0.read_exact(&mut [0]).unwrap();
    drop(shell);
    plan.wait_for_console(&*machine, "unheard");
    let mut shell = Shell::connect(&*machine);
    shell.send("echo again");
    // The end of the last command's output may come first.
    assert!((0..2).any(|_| shell.output() == "again"));
}

#[test]
fn the_most_vcpus_and_disks_can_be_used() {
    let mut plan = Plan::probe("");
    plan.vcpus = 32;
    let machine = plan.boot();
    plan.wait_for_next_pass(&*machine);
    machine.pause().unwrap();
    drop((machine, plan));

    let mut plan = Plan::linux(3);
    for letter in b'a'..=b'p' {
        plan.add_disk(4096, &[letter], true);
    }
    let (_machine, mut shell) = plan.boot_to_shell();
    assert_eq!(shell.run("nproc; head -q -c 1 /dev/vd?"), "3\nabcdefghijklmnop");
    plan.add_disk(4096, &[], true);
    let error = crate::engine().boot(plan.config()).err().unwrap();
    assert!(error.to_string().contains("at most 16 disks"), "{error}");
}

#[test]
fn a_kernel_that_cannot_be_loaded_says_why() {
    let mut plan = Plan::linux(1);
    let refuses = |plan: &Plan, cause: &str| {
        let error = crate::engine().boot(plan.config()).err().expect(cause).to_string();
        assert!(error.contains(cause), "{error}");
    };
    plan.memory_mib = 16;
    refuses(&plan, "does not fit in 16 MiB");
    plan.kernel = plan.folder.path().join("busybox");
    refuses(&plan, "no PVH entry point");
    plan.kernel = plan.folder.path().join("init");
    refuses(&plan, "not an uncompressed 64-bit ELF");
    plan.kernel = plan.folder.path().to_owned();
    refuses(&plan, "not a file");
    plan.kernel = plan.folder.path().join("probe");
    plan.initrd = Some(plan.add_disk(16 << 20, &[], true));
    refuses(&plan, "do not fit in 16 MiB");
}
