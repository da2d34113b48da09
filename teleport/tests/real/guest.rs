//! A Linux guest made of BusyBox and `init.sh`, with a read-only and a writable disk.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ignite_vmm::{Disk, Engine, Machine, MachineConfig};
use rustix::fs::{SeekFrom, seek};
use tempfile::{NamedTempFile, TempDir};

const DISK_SIZE: u64 = 10 << 30;
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Host {
    engine: Box<dyn Engine>,
    kernel: PathBuf,
    folder: TempDir,
    vcpus: u32,
}

pub struct Vm {
    pub machine: Arc<dyn Machine>,
    disk: NamedTempFile,
    console: Console,
}

impl Host {
    pub fn new(engine: impl Engine + 'static, vcpus: u32) -> Self {
        let folder = tempfile::Builder::new().prefix("a, b='c' ").tempdir().unwrap();
        let busybox = fs::read("/bin/busybox").expect("the package busybox-static");
        let initrd = cpio(&[
            ("bin", 0o040_755, b""),
            ("bin/busybox", 0o100_755, &busybox),
            ("init", 0o100_755, include_bytes!("init.sh")),
            ("TRAILER!!!", 0, b""),
        ]);
        fs::write(folder.path().join("initrd"), initrd).unwrap();
        fs::write(folder.path().join("image"), format!("{:4096}", "image")).unwrap();
        let kernel = ignite_guest::kernel::locate().unwrap_or_else(|error| panic!("{error}"));
        Self { engine: Box::new(engine), kernel, folder, vcpus }
    }

    pub fn boot(&self) -> Vm {
        let vm = self.make(|config| self.engine.boot(config).unwrap());
        vm.await_console("listening", 1);
        vm
    }

    /// The probe rewrites and checks its memory, and never flushes its TLB. No guest is quicker to
    /// show up a dirty page that went unnoticed.
    pub fn boot_probe(&mut self) -> Vm {
        self.kernel = self.folder.path().join("probe");
        fs::write(&self.kernel, ignite_guest::PROBE).unwrap();
        self.make(|config| self.engine.boot(config).unwrap())
    }

    pub fn prepare(&self, adjust: impl FnOnce(&mut MachineConfig)) -> Vm {
        self.make(|mut config| {
            adjust(&mut config);
            self.engine.prepare(config).unwrap()
        })
    }

    fn make(&self, start: impl FnOnce(MachineConfig) -> Arc<dyn Machine>) -> Vm {
        let disk = NamedTempFile::new_in(&self.folder).unwrap();
        disk.as_file().set_len(DISK_SIZE).unwrap();
        let console = Console::default();
        let machine = start(MachineConfig {
            ceiling_mib: None,
            extended_disks: true,
            shared_disks: Vec::new(),
            ports: 0,
            label: "test, too".into(),
            cpu: None,
            lease: None,
            vcpus: self.vcpus,
            memory_mib: 64,
            kernel: self.kernel.clone(),
            initrd: Some(self.folder.path().join("initrd")),
            cmdline: "loglevel=5".into(),
            disks: vec![
                Disk { path: self.folder.path().join("image"), read_only: true },
                Disk { path: disk.path().to_owned(), read_only: false },
            ],
            nic: None,
            console: Box::new(console.clone()),
        });
        Vm { machine, disk, console }
    }
}

impl Vm {
    /// Waits until the guest has done more than `turns` of its work with all its data intact, and
    /// returns how many it has done.
    pub fn await_work_beyond(&self, turns: u64) -> u64 {
        let channel = self.machine.connect_channel().unwrap();
        channel.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut answers = BufReader::new(&channel).lines();
        let deadline = Instant::now() + PATIENCE;
        let mut first = None;
        loop {
            self.assert_alive(deadline);
            (&channel).write_all(b"\n").unwrap();
            let answer = answers.next().and_then(Result::ok).unwrap_or_default();
            let Some(done) = answer.strip_prefix("intact ").and_then(|n| n.parse().ok()) else {
                panic!("the guest answered {answer:?}");
            };
            assert!(done >= turns, "the guest went back from turn {turns} to {done}");
            if done > *first.get_or_insert(done) {
                return done;
            }
        }
    }

    pub fn await_console(&self, text: &str, times: usize) {
        let deadline = Instant::now() + PATIENCE;
        while self.console.text().matches(text).count() < times {
            self.assert_alive(deadline);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn assert_alive(&self, deadline: Instant) {
        let exit = self.machine.exit().borrow().clone();
        assert!(exit.is_none() && Instant::now() < deadline, "the guest stopped or hung");
    }

    /// Both must be paused.
    pub fn assert_disk_is_copy_of(&self, original: &Self) {
        let (ours, theirs) = (self.disk.as_file(), original.disk.as_file());
        assert_data_is_in(ours, theirs);
        assert_data_is_in(theirs, ours);
        let allocated = ours.metadata().unwrap().blocks() * 512;
        assert!(allocated < 32 << 20, "the disk is no longer sparse: {allocated} bytes");
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let exit = self.machine.exit().borrow().clone();
            eprintln!("--- exit: {exit:?}, console: ---\n{}", self.console.text());
        }
    }
}

fn assert_data_is_in(file: &File, other: &File) {
    let (mut block, mut copy) = ([0; 4096], [0; 4096]);
    let mut offset = 0;
    while let Ok(start) = seek(file, SeekFrom::Data(offset)) {
        offset = seek(file, SeekFrom::Hole(start)).unwrap();
        for at in (start..offset).step_by(4096) {
            file.read_exact_at(&mut block, at).unwrap();
            other.read_exact_at(&mut copy, at).unwrap();
            assert!(block == copy, "the disks differ at {at:#x}");
        }
    }
    assert!(offset > 0, "the disk is empty");
}

fn cpio(entries: &[(&str, usize, &[u8])]) -> Vec<u8> {
    let mut archive = Vec::new();
    for (inode, &(name, mode, data)) in entries.iter().enumerate() {
        let fields = [inode + 1, mode, 0, 0, 1, 0, data.len(), 0, 0, 0, 0, name.len() + 1, 0];
        let header = format!("070701{}{name}\0", fields.map(|n| format!("{n:08x}")).concat());
        for part in [header.as_bytes(), data] {
            archive.extend_from_slice(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}

#[derive(Clone, Default)]
struct Console(Arc<Mutex<Vec<u8>>>);

impl Console {
    fn text(&self) -> String {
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
