//! Describes test machines, and talks to the shell in a Linux guest.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};
use std::{fs, thread};

use ignite_vmm::{Disk, Engine, Exit, Machine, MachineConfig};
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(180);

/// Every test shares this, except one that counts what the process holds.
pub static PROCESS: RwLock<()> = RwLock::new(());

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_for_exit(machine: &dyn Machine) -> Exit {
    let exit = machine.exit();
    wait_until("the machine stops", || exit.borrow().is_some());
    exit.borrow().clone().unwrap()
}

/// Bytes that do not repeat, and hold every value.
pub fn noise(len: usize) -> Vec<u8> {
    (0..len as u64)
        .map(|i| (i.wrapping_mul(i).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8)
        .collect()
}

#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Vec<u8>>>);

impl Console {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap()).into_owned()
    }
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A machine's description and files. If the test fails, it prints the console.
pub struct Plan {
    pub vcpus: u32,
    pub memory_mib: u64,
    pub kernel: PathBuf,
    pub initrd: Option<PathBuf>,
    pub cmdline: String,
    pub disks: Vec<Disk>,
    pub console: Console,
    pub folder: TempDir,
    _shared: Option<RwLockReadGuard<'static, ()>>,
}

impl Plan {
    pub fn probe(cmdline: &str) -> Self {
        let shared = PROCESS.read().unwrap_or_else(PoisonError::into_inner);
        let mut plan = Self::lone_probe(cmdline);
        plan._shared = Some(shared);
        plan
    }

    /// For the test that holds [`PROCESS`] for itself.
    pub fn lone_probe(cmdline: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let kernel = folder.path().join("probe");
        fs::write(&kernel, ignite_guest::PROBE).unwrap();
        Self {
            vcpus: 1,
            memory_mib: 16,
            kernel,
            initrd: None,
            cmdline: cmdline.into(),
            disks: Vec::new(),
            console: Console::default(),
            folder,
            _shared: None,
        }
    }

    pub fn linux(vcpus: u32) -> Self {
        let mut plan = Self::probe("quiet");
        let script = "cp \"$(command -v busybox)\" busybox && cp \"$0\" init && chmod +x init && \
                      printf 'busybox\\ninit\\n' | cpio --quiet -o -H newc >initrd";
        // The snapshot crate's tests use this file too.
        let init = Path::new(env!("CARGO_MANIFEST_DIR")).join("../vmm/tests/machine/init.sh");
        let packed =
            Command::new("sh").args(["-c", script]).arg(init).current_dir(&plan.folder).status();
        assert!(packed.unwrap().success(), "these tests need busybox-static and cpio");
        plan.initrd = Some(plan.folder.path().join("initrd"));
        plan.kernel = ignite_guest::kernel::locate().unwrap_or_else(|error| panic!("{error}"));
        (plan.vcpus, plan.memory_mib) = (vcpus, 96);
        plan
    }

    /// Adds a disk that starts with `data`, and is a hole from there on.
    pub fn add_disk(&mut self, size: u64, data: &[u8], read_only: bool) -> PathBuf {
        let (mut file, path) =
            tempfile::NamedTempFile::new_in(&self.folder).unwrap().keep().unwrap();
        file.write_all(data).unwrap();
        file.set_len(size).unwrap();
        self.disks.push(Disk { path: path.clone(), read_only });
        path
    }

    pub fn config(&self) -> MachineConfig {
        MachineConfig {
            ceiling_mib: None,
            extended_disks: true,
            shared_disks: Vec::new(),
            ports: 0,
            label: "test".into(),
            cpu: None,
            lease: None,
            vcpus: self.vcpus,
            memory_mib: self.memory_mib,
            kernel: self.kernel.clone(),
            initrd: self.initrd.clone(),
            cmdline: self.cmdline.clone(),
            disks: self.disks.clone(),
            nic: None,
            console: Box::new(self.console.clone()),
        }
    }

    pub fn boot(&self) -> Arc<dyn Machine> {
        crate::engine().boot(self.config()).unwrap()
    }

    pub fn boot_to_shell(&self) -> (Arc<dyn Machine>, Shell) {
        let machine = self.boot();
        self.wait_for_console(&*machine, "guest: ready");
        let shell = Shell::connect(&*machine);
        (machine, shell)
    }

    #[track_caller]
    pub fn wait_for_console(&self, machine: &dyn Machine, text: &str) {
        wait_until(&format!("the console shows {text:?}"), || {
            let exit = machine.exit().borrow().clone();
            let is_shown = self.console.text().contains(text);
            assert!(is_shown || exit.is_none(), "the machine stopped: {exit:?}");
            is_shown
        });
    }

    /// Waits for the probe's next pass, and checks that no line so far was lost or repeated.
    #[track_caller]
    pub fn wait_for_next_pass(&self, machine: &dyn Machine) {
        let next = self.console.text().matches('\n').count() + 1;
        self.wait_for_console(machine, &format!("probe: pass {next}\n"));
        let expected: String = (1..=next).map(|pass| format!("probe: pass {pass}\n")).collect();
        assert!(self.console.text().starts_with(&expected));
    }
}

impl Drop for Plan {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- console ---\n{}", self.console.text());
        }
    }
}

pub struct Shell(pub BufReader<UnixStream>);

impl Shell {
    pub fn connect(machine: &dyn Machine) -> Self {
        let stream = machine.connect_channel().unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, command: &str) {
        self.0.get_mut().write_all(format!("{command}\n").as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn output(&mut self) -> String {
        let mut output = Vec::new();
        self.0.read_until(0, &mut output).unwrap();
        assert_eq!(output.pop(), Some(0), "the channel closed");
        String::from_utf8_lossy(&output).trim().to_owned()
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        self.send(command);
        self.output()
    }
}
