//! QEMU as a child process: when it ends, and what is said about it.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use ignite_vmm::{Engine, Error, Exit, Machine, MachineConfig, QemuEngine};
use rustix::process::{Pid, Signal, getpgid, kill_process};
use tempfile::NamedTempFile;

/// The machine is labelled with the kernel's path, by which its process can be found.
fn boot(kernel: &Path) -> Result<Arc<dyn Machine>, Error> {
    QemuEngine::new()?.boot(MachineConfig {
        ceiling_mib: None,
        extended_disks: true,
        shared_disks: Vec::new(),
        ports: 0,
        label: kernel.display().to_string(),
        cpu: None,
        lease: None,
        vcpus: 1,
        memory_mib: 32,
        kernel: kernel.to_owned(),
        initrd: None,
        cmdline: String::new(),
        disks: Vec::new(),
        nic: None,
        console: Box::new(io::sink()),
    })
}

fn kernel(contents: &[u8]) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

fn find_qemu(kernel: &Path) -> Option<Pid> {
    let name = format!("guest={}", kernel.display());
    fs::read_dir("/proc").unwrap().flatten().find_map(|entry| {
        let arguments = fs::read(entry.path().join("cmdline")).ok()?;
        arguments.split(|byte| *byte == 0).find(|argument| *argument == name.as_bytes())?;
        Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)
    })
}

fn wait_until(done: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !done() {
        assert!(Instant::now() < deadline, "timed out");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn it_outlives_the_thread_that_started_it_and_is_reaped_when_dropped() {
    let probe = kernel(ignite_guest::PROBE);
    let machine =
        thread::scope(|scope| scope.spawn(|| boot(probe.path())).join()).unwrap().unwrap();
    machine.pause().unwrap();
    let pid = find_qemu(probe.path()).unwrap();
    assert_eq!(getpgid(Some(pid)).unwrap(), pid, "the terminal's Ctrl-C would reach it");

    let exit = machine.exit();
    drop(machine);
    assert_eq!(*exit.borrow(), Some(Exit::Destroyed));
    assert!(!Path::new(&format!("/proc/{}", pid.as_raw_nonzero())).exists());
}

#[test]
fn it_dies_with_a_parent_that_is_killed() {
    const KERNEL: &str = "IGNITE_TEST_PARENT_OF";
    // The test runs a copy of itself as that parent.
    if let Some(kernel) = env::var_os(KERNEL) {
        let _machine = boot(&PathBuf::from(kernel)).unwrap();
        println!("booted");
        io::stdin().read_to_end(&mut Vec::new()).unwrap();
        return;
    }
    let probe = kernel(ignite_guest::PROBE);
    let mut parent = Command::new(env::current_exe().unwrap())
        .args(["--exact", "it_dies_with_a_parent_that_is_killed", "--nocapture"])
        .env(KERNEL, probe.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(parent.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("booted")));
    assert!(find_qemu(probe.path()).is_some());
    parent.kill().unwrap();
    parent.wait().unwrap();
    wait_until(|| find_qemu(probe.path()).is_none());
}

#[test]
fn a_signal_from_elsewhere_is_a_failure_and_not_a_shutdown() {
    for (signal, cause) in [(Signal::KILL, "SIGKILL"), (Signal::TERM, "signal 15")] {
        let probe = kernel(ignite_guest::PROBE);
        let machine = boot(probe.path()).unwrap();
        kill_process(find_qemu(probe.path()).unwrap(), signal).unwrap();
        wait_until(|| machine.exit().borrow().is_some());
        let exit = machine.exit().borrow().clone();
        assert!(matches!(&exit, Some(Exit::Failed(why)) if why.contains(cause)), "{exit:?}");
        assert!(machine.pause().is_err());
    }
}

#[test]
fn a_failure_to_start_is_explained() {
    let refusal = |contents: &[u8]| boot(kernel(contents).path()).err().unwrap().to_string();
    let error = refusal(&[7; 16384]);
    assert!(error.contains("not an ELF file"), "{error}");

    // Only QEMU looks for the note that gives the entry point.
    let mut no_note = ignite_guest::PROBE.to_vec();
    let owner = no_note.windows(4).position(|bytes| bytes == b"Xen\0").unwrap();
    no_note[owner - 4] = 0;
    let error = refusal(&no_note);
    assert!(error.contains("QEMU ended") && error.contains("PVH"), "{error}");
}
