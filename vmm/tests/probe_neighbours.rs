//! What one guest can do to its node, and to the guests beside it.

#[allow(dead_code, reason = "shared with the engines' own tests")]
#[path = "machine/guest.rs"]
mod guest;

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;
use std::sync::mpsc;

use ignite_vmm::{Engine, Exit, KvmEngine, MachineConfig, QemuEngine};

use self::guest::{MIB, Plan, wait_for_exit, wait_until};

/// It does next to nothing between lines.
const FLOOD: &str = "probe.cycles=0 probe.cold_mib=0 probe.rewrite=0";

fn engine() -> impl Engine {
    KvmEngine::new().unwrap()
}

/// A console that calls a function for each write.
struct Sink<F>(F);

impl<F: FnMut()> Write for Sink<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_panic_on_a_vcpu_ends_that_machine_alone() {
    let (plan, doomed) = (Plan::probe(""), Plan::probe(""));
    let neighbour = plan.boot();
    let console = Box::new(Sink(|| panic!("a bug in the log")));
    let machine = engine().boot(MachineConfig { console, ..doomed.config() }).unwrap();
    let why = "the thread \"vcpu0 test\" panicked: a bug in the log";
    assert_eq!(wait_for_exit(&*machine), Exit::Failed(why.into()));
    machine.destroy();
    plan.wait_for_next_pass(&*neighbour);
}

#[test]
fn a_flooded_console_holds_up_its_own_guest_and_no_other() {
    let (plan, flooder) = (Plan::probe(""), Plan::probe(FLOOD));
    let (write, written) = mpsc::sync_channel(0);
    let console = Box::new(Sink(move || write.send(()).unwrap_or(())));
    let machine = engine().boot(MachineConfig { console, ..flooder.config() }).unwrap();
    written.recv().unwrap();
    // Its next write now waits.
    plan.wait_for_next_pass(&*plan.boot());
    assert_eq!(written.iter().take(1000).count(), 1000);
    drop(written);
    machine.pause().unwrap();
}

/// The folders in `/proc` of the threads or processes whose `file` holds `text`.
fn find(among: &str, file: &str, text: &str) -> Vec<PathBuf> {
    let folders = fs::read_dir(among).unwrap().flatten().map(|entry| entry.path());
    folders
        .filter(|it| fs::read_to_string(it.join(file)).is_ok_and(|all| all.contains(text)))
        .collect()
}

/// The niceness, and the I/O priority in the words of `ionice`.
fn priority(task: impl Into<PathBuf>) -> (i32, String) {
    let stat = fs::read_to_string(task.into().join("stat")).unwrap();
    let (id, fields) = (stat.split(' ').next().unwrap(), stat.rsplit_once(") ").unwrap().1);
    let io = Command::new("ionice").args(["-p", id]).output().unwrap().stdout;
    (fields.split(' ').nth(16).unwrap().parse().unwrap(), String::from_utf8(io).unwrap())
}

#[test]
fn all_that_works_for_a_guest_yields_to_the_node() {
    let ours = priority("/proc/thread-self");
    let io = if ours.1 == "idle\n" { "idle\n" } else { "best-effort: prio 7\n" };
    let lower = ((ours.0 + 5).min(19), io.to_owned());
    let mut plan = Plan::probe("");
    plan.add_disk(MIB, &[], false);

    let label = "meek".to_owned();
    let kvm = engine().boot(MachineConfig { label, ..plan.config() }).unwrap();
    wait_until("its vCPU and three devices have yielded", || {
        let threads = find("/proc/self/task", "comm", " meek");
        threads.len() == 4 && threads.iter().all(|thread| priority(thread) == lower)
    });
    drop(kvm);

    let label = plan.kernel.display().to_string();
    let config = MachineConfig { label: label.clone(), ..plan.config() };
    let _qemu = QemuEngine::new().unwrap().boot(config).unwrap();
    let [process] = &find("/proc", "cmdline", &label)[..] else { panic!("there is one QEMU") };
    assert_eq!(priority(process), lower);
    wait_until("its console's thread has yielded", || {
        find("/proc/self/task", "comm", "qemu-console").iter().any(|it| priority(it) == lower)
    });
    assert_eq!(priority("/proc/thread-self"), ours);
}
