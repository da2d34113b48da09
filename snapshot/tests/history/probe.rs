//! A probe with a disk and a history.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_snapshot::{Afterwards, Error, History, Snapshot};
use ignite_vmm::{Engine, Extent, Machine, Mobility, Region, Snapshottable};

use crate::guest::{MIB, Plan, noise, wait_until};

pub const DISK: Region = Region::Disk(0);
const DISK_BYTES: u64 = 10 << 30;

pub struct Vm {
    pub plan: Plan,
    pub history: History,
}

pub fn paged(machine: &dyn Machine) -> Arc<dyn Snapshottable> {
    match machine.mobility() {
        Mobility::Paged(paged) => paged,
        Mobility::Streamed(_) => panic!("the kvm engine is paged"),
    }
}

/// Of a paused machine's RAM and disks.
pub fn fingerprints(machine: &dyn Machine) -> Vec<u8> {
    paged(machine).fingerprints().unwrap().into_iter().flat_map(u64::to_le_bytes).collect()
}

/// The room that the files in a folder take.
pub fn allocated(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().blocks() * 512).sum()
}

impl Vm {
    /// The probe rewrites 1 MiB and keeps 4. The disk starts with 1 MiB of data.
    pub fn new() -> Self {
        Self::with_disk(&noise(MIB as usize))
    }

    pub fn with_disk(data: &[u8]) -> Self {
        let mut plan = Plan::probe("probe.cycles=20000");
        plan.add_disk(DISK_BYTES, data, false);
        Self { history: History::open(&plan.folder.path().join("history")).unwrap(), plan }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.plan.folder.path().join(name)
    }

    pub fn boot(&self) -> Arc<dyn Machine> {
        let machine = self.plan.boot();
        self.run(&*machine);
        machine
    }

    /// Waits for a whole pass, in which the probe checks its memory. It does not resume it.
    #[track_caller]
    pub fn run(&self, machine: &dyn Machine) {
        let lines = || self.plan.console.text().matches('\n').count();
        let wanted = lines() + 2;
        wait_until("the probe has made a pass", || {
            assert_eq!(*machine.exit().borrow(), None);
            lines() >= wanted
        });
        assert!(!self.plan.console.text().contains("CORRUPT"));
    }

    /// The note is the machine's fingerprints.
    pub fn try_take(&self, machine: &dyn Machine) -> Result<Snapshot, Error> {
        let note = || Ok(fingerprints(machine));
        self.history.take(machine, "label", Afterwards::Resume, note).map(|taken| taken.snapshot)
    }

    pub fn take(&self, machine: &dyn Machine) -> Snapshot {
        self.run(machine);
        self.try_take(machine).unwrap()
    }

    /// Checks that the machine, which is paused, is exactly as it was.
    #[track_caller]
    pub fn restore(&self, id: &str) -> Arc<dyn Machine> {
        self.history.verify(id).unwrap();
        let machine = self.history.restore(id, &crate::engine(), self.plan.config(), &[]).unwrap();
        assert_eq!(fingerprints(&*machine), self.history.get(id).unwrap().note);
        machine
    }

    /// Another VM, whose history is a fork.
    pub fn branch(&self, id: &str) -> Self {
        let mut branch = Self::with_disk(&[]);
        branch.plan.memory_mib = self.plan.memory_mib;
        branch.history = self.history.fork(id, &branch.path("history")).unwrap();
        branch
    }

    /// Checks that a snapshot is exact, and that its guest runs on.
    #[track_caller]
    pub fn check(&self, id: &str) {
        let branch = self.branch(id);
        let machine = branch.restore(id);
        machine.resume().unwrap();
        branch.run(&*machine);
    }
}

/// A copy of a running machine, made as a teleport makes it.
pub struct Teleport<'a> {
    source: &'a dyn Machine,
    target: Arc<dyn Machine>,
}

impl<'a> Teleport<'a> {
    pub fn start(source: &'a dyn Machine, to: &Vm) -> Self {
        paged(source).start_tracking().unwrap();
        Self { source, target: crate::engine().prepare(to.plan.config()).unwrap() }
    }

    pub fn round(&self) {
        let (from, to) = (paged(self.source), paged(&*self.target));
        for (region, _) in from.regions() {
            for piece in from.take_dirty(region).unwrap().into_iter().flat_map(Extent::pieces) {
                let mut data = vec![0; piece.len as usize];
                from.read(region, piece.offset, &mut data).unwrap();
                to.write(region, piece.offset, &data).unwrap();
            }
        }
    }

    /// Checks that the two are alike, and leaves both paused.
    #[track_caller]
    pub fn finish(self) -> Arc<dyn Machine> {
        self.source.pause().unwrap();
        self.round();
        assert_eq!(fingerprints(self.source), fingerprints(&*self.target));
        paged(&*self.target).restore(&paged(self.source).save().unwrap()).unwrap();
        paged(self.source).stop_tracking().unwrap();
        self.target
    }
}
