//! A VM in memory. While it runs, its guest writes a few pages between any two calls on it.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use ignite_teleport::{Contents, Source, Target};
use ignite_vmm::{Error, Extent, Paged, Pausable, Region};

use crate::common::Log;

pub const PAGE: usize = 4096;
pub const RAM_PAGES: usize = 1024;
const DISK_PAGES: usize = 512;

type Hook = Box<dyn FnMut(&str) -> Result<(), String> + Send>;

pub struct TestVm {
    state: Mutex<State>,
    hook: Mutex<Hook>,
    /// Held by a test to hang the disk's reads.
    pub disk: tokio::sync::Mutex<()>,
    pub has_read_disk: AtomicBool,
    pub log: Arc<Log>,
}

#[derive(Default)]
pub struct State {
    /// RAM, then the disk.
    pub regions: [Vec<u8>; 2],
    dirty: [BTreeSet<usize>; 2],
    /// Stands for the vCPUs: it decides where the guest writes next.
    seed: u64,
    writes_per_call: usize,
    running: bool,
    tracking: bool,
    unsynced: bool,
    is_compressible: bool,
}

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; 4096 * 256];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).unwrap();
    bytes
});

impl State {
    fn run(&mut self, writes: usize) {
        for _ in 0..writes {
            self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let [.., fill, region, low, high] = self.seed.to_le_bytes();
            let region = usize::from(region % 2);
            let pages = self.regions[region].len() / PAGE;
            let page = usize::from(u16::from_le_bytes([low, high])) % pages;
            let bytes = &mut self.regions[region][page * PAGE..][..PAGE];
            match fill % 3 {
                0 => bytes.fill(0),
                _ if self.is_compressible => bytes.fill(fill),
                _ => bytes.copy_from_slice(&NOISE[self.seed as usize % 4093 * 251..][..PAGE]),
            }
            self.dirty[region].insert(page);
        }
    }
}

impl TestVm {
    pub fn empty() -> Arc<Self> {
        let regions = [RAM_PAGES, DISK_PAGES].map(|pages| vec![0; pages * PAGE]);
        let state = Mutex::new(State { regions, ..State::default() });
        let (disk, has_read_disk, log) = Default::default();
        Arc::new(Self { state, hook: Mutex::new(Box::new(|_| Ok(()))), disk, has_read_disk, log })
    }

    pub fn running(writes_per_call: usize) -> Arc<Self> {
        let vm = Self::empty();
        let mut state = vm.state();
        state.run(2000);
        (state.running, state.writes_per_call) = (true, writes_per_call);
        drop(state);
        vm
    }

    /// An idle guest whose pages each repeat one byte.
    pub fn compressible() -> Arc<Self> {
        let vm = Self::empty();
        let mut state = vm.state();
        (state.running, state.is_compressible) = (true, true);
        state.run(2000);
        drop(state);
        vm
    }

    /// A guest with this many bytes of RAM, all in use.
    pub fn large(bytes: usize) -> [Arc<Self>; 2] {
        let (from, to) = (Self::running(0), Self::empty());
        from.state().regions[0] = NOISE.repeat(bytes / NOISE.len());
        to.state().regions[0] = vec![0; bytes];
        [from, to]
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Runs `hook` before each call, with the call's name. Its error becomes the call's.
    pub fn hook(&self, hook: impl FnMut(&str) -> Result<(), String> + Send + 'static) {
        *self.hook.lock().unwrap() = Box::new(hook);
    }

    pub fn source(self: &Arc<Self>) -> Source {
        Source::new(self.clone(), Contents::Paged(self.clone()), self.log.clone())
    }

    pub fn target(self: &Arc<Self>) -> Target {
        Target::new(Contents::Paged(self.clone()), self.log.clone())
    }

    pub fn is_undisturbed(&self) -> bool {
        let state = self.state();
        state.running && !state.tracking && !self.log.is_frozen()
    }

    pub fn assert_copy_of(&self, original: &Self) {
        let (ours, theirs) = (self.state(), original.state());
        assert!(!ours.running && !theirs.running, "both must be paused");
        assert!(ours.regions == theirs.regions, "the contents differ");
        assert_eq!(ours.seed, theirs.seed);
        assert!(!ours.unsynced);
    }

    fn enter(&self, call: &str) -> Result<MutexGuard<'_, State>, Error> {
        let mut state = self.state();
        self.hook.lock().unwrap()(call).map_err(Error::Config)?;
        if state.running {
            let writes = state.writes_per_call;
            state.run(writes);
        }
        Ok(state)
    }
}

fn index(region: Region) -> usize {
    usize::from(region != Region::Ram)
}

impl Pausable for TestVm {
    fn pause(&self) -> Result<(), Error> {
        self.enter("pause")?.running = false;
        Ok(())
    }

    fn resume(&self) -> Result<(), Error> {
        self.enter("resume")?.running = true;
        Ok(())
    }
}

impl Paged for TestVm {
    fn regions(&self) -> Vec<(Region, u64)> {
        let sizes = self.state().regions.each_ref().map(|bytes| bytes.len() as u64);
        [Region::Ram, Region::Disk(1)].into_iter().zip(sizes).collect()
    }

    fn describe(&self) -> Result<Vec<u8>, Error> {
        self.enter("describe").map(|_| b"a test VM".to_vec())
    }

    fn admit(&self, description: &[u8]) -> Result<(), Error> {
        assert_eq!(description, b"a test VM");
        self.enter("admit").map(drop)
    }

    fn fingerprints(&self) -> Result<Vec<u64>, Error> {
        let hash = |bytes| BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes);
        Ok(self.enter("fingerprints")?.regions.iter().map(hash).collect())
    }

    fn start_tracking(&self) -> Result<(), Error> {
        let mut state = self.enter("start_tracking")?;
        state.dirty = state.regions.each_ref().map(|bytes| (0..bytes.len() / PAGE).collect());
        state.tracking = true;
        Ok(())
    }

    fn stop_tracking(&self) -> Result<(), Error> {
        self.enter("stop_tracking")?.tracking = false;
        Ok(())
    }

    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, Error> {
        let pages = std::mem::take(&mut self.enter("take_dirty")?.dirty[index(region)]);
        let extent = |page| Extent { offset: (page * PAGE) as u64, len: PAGE as u64 };
        Ok(pages.into_iter().map(extent).collect())
    }

    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        let _disk = (region != Region::Ram).then(|| {
            self.has_read_disk.store(true, Ordering::SeqCst);
            self.disk.blocking_lock()
        });
        let state = self.enter("read")?;
        buffer.copy_from_slice(&state.regions[index(region)][offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), Error> {
        let mut state = self.enter("write")?;
        state.regions[index(region)][offset as usize..][..data.len()].copy_from_slice(data);
        state.unsynced |= region != Region::Ram;
        Ok(())
    }

    fn sync_disks(&self) -> Result<(), Error> {
        self.enter("sync_disks")?.unsynced = false;
        Ok(())
    }

    fn save(&self) -> Result<Vec<u8>, Error> {
        Ok(self.enter("save")?.seed.to_le_bytes().to_vec())
    }

    fn restore(&self, saved: &[u8]) -> Result<(), Error> {
        self.enter("restore")?.seed = u64::from_le_bytes(saved.try_into().unwrap());
        Ok(())
    }
}
