//! Tells the kernel of changes that were made elsewhere, on threads that may wait for it.
//!
//! One drops what is cached. FUSE has no way to wake inotify, so the other then makes each change
//! again through the mount, where `changes.rs` pretends to carry it out.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;

use ignite_proto::files::change::Kind;
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT,
    mkdirat, mknodat, open, openat, openat2, renameat, symlinkat, unlinkat, utimensat,
};
use rustix::io::{Errno, Result};

use crate::CONTENT;
use crate::kernel::Device;
use crate::tree::{Name, NodeId};

/// Past this many that wait, changes are left to the caches' expiry.
const MAX_BACKLOG: usize = 16_384;
/// Another process can look a name up between its expiry and the replay.
const ATTEMPTS: usize = 3;

/// A change as it is made again.
#[derive(Clone)]
pub struct Act {
    pub kind: Kind,
    pub is_folder: bool,
    /// Each with its path. A rename has two.
    pub names: Vec<(Name, Vec<u8>)>,
    /// What had the last of those names before.
    pub old: Option<NodeId>,
    /// The kernel has been told that the last name is as it was before.
    pub is_staged: bool,
}

enum Job {
    Answer(NodeId, u64),
    Change { stale: Option<NodeId>, act: Act, replays: bool },
}

#[derive(Default)]
struct Shared {
    thread: AtomicU32,
    backlog: AtomicUsize,
    act: Mutex<Option<Act>>,
}

impl Shared {
    fn act(&self) -> MutexGuard<'_, Option<Act>> {
        self.act.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Replayer {
    /// Not while the mounts are being made: a replay detaches what is mounted on its name.
    pub is_on: bool,
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

impl Replayer {
    pub fn start(device: Device, mount: PathBuf) -> io::Result<Self> {
        let ((jobs, queue), (acts, stage)) = (mpsc::channel(), mpsc::sync_channel(MAX_BACKLOG));
        let shared = Arc::new(Shared::default());
        let (ours, theirs) = ((device.clone(), shared.clone()), (device, shared.clone()));
        thread::Builder::new().spawn(move || refresh(&ours.0, &ours.1, queue, acts))?;
        thread::Builder::new().spawn(move || replay(&theirs.0, &theirs.1, &mount, stage))?;
        Ok(Self { is_on: false, jobs, shared })
    }

    pub fn refresh_then_answer(&self, node: NodeId, unique: u64) {
        let _ = self.jobs.send(Job::Answer(node, unique));
    }

    /// `stale` is a file whose cached contents are out of date.
    pub fn tell(&self, stale: Option<NodeId>, act: Act) {
        if self.shared.backlog.load(Ordering::Relaxed) < MAX_BACKLOG {
            self.shared.backlog.fetch_add(1, Ordering::Relaxed);
            let _ = self.jobs.send(Job::Change { stale, act, replays: self.is_on });
        }
    }

    /// What is being replayed, if by this thread.
    pub fn act_of(&self, thread: u32) -> Option<Act> {
        (thread != 0 && thread == self.shared.thread.load(Ordering::Relaxed))
            .then(|| self.shared.act().clone())?
    }

    pub fn note_staged(&self) {
        self.shared.act().iter_mut().for_each(|act| act.is_staged = true);
    }
}

fn expire_names(device: &Device, act: &Act) {
    if matches!(act.kind, Kind::Created | Kind::Removed | Kind::Renamed) {
        act.names.iter().for_each(|((folder, name), _)| device.expire_name(*folder, name));
    }
}

fn refresh(
    device: &Device,
    shared: &Shared,
    jobs: mpsc::Receiver<Job>,
    acts: mpsc::SyncSender<Act>,
) {
    for job in jobs {
        match job {
            Job::Answer(node, unique) => {
                device.drop_pages(node);
                device.answer(unique, &[]);
            }
            Job::Change { stale, act, replays } => {
                stale.into_iter().for_each(|node| device.drop_pages(node));
                expire_names(device, &act);
                shared.backlog.fetch_sub(1, Ordering::Relaxed);
                if replays {
                    let _ = acts.try_send(act);
                }
            }
        }
    }
}

fn replay(device: &Device, shared: &Shared, mount: &Path, acts: mpsc::Receiver<Act>) {
    shared.thread.store(rustix::thread::gettid().as_raw_pid() as u32, Ordering::Relaxed);
    for act in acts {
        for _ in 0..ATTEMPTS {
            *shared.act() = Some(act.clone());
            expire_names(device, &act);
            let outcome = perform(&act, mount);
            // What the kernel was told of the names was only for the replay.
            expire_names(device, &act);
            if outcome.is_ok() {
                break;
            }
        }
    }
}

/// The folder of a path, and its last name. Outside this mount a replay would be real, so no link is followed.
fn locate(mount: &Path, path: &[u8]) -> Result<(OwnedFd, OsString)> {
    let path = Path::new(CONTENT).join(OsStr::from_bytes(path));
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let top = open(mount, flags, Mode::empty())?;
    Ok((openat2(top, Path::new(".").join(folder), flags, Mode::empty(), within)?, name.into()))
}

fn perform(act: &Act, mount: &Path) -> Result<()> {
    let (folder, name) = &locate(mount, &act.names[0].1)?;
    // Setting one time is a modification to inotify, and setting both a change of attributes.
    let touch = |access| {
        let [last_access, last_modification] =
            [access, UTIME_NOW].map(|tv_nsec| Timespec { tv_sec: 0, tv_nsec });
        let times = Timestamps { last_access, last_modification };
        utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)
    };
    match (act.kind, act.is_folder) {
        (Kind::Modified, _) => touch(UTIME_OMIT),
        (Kind::Attributes, _) => touch(UTIME_NOW),
        (Kind::Closed, _) => {
            let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            openat(folder, name, flags, Mode::empty()).map(drop)
        }
        (Kind::Created, true) => mkdirat(folder, name, Mode::empty()),
        // The kernel refuses a new file of another type than it asked for.
        (Kind::Created, false) => mknodat(folder, name, FileType::RegularFile, Mode::empty(), 0)
            .or_else(|_| symlinkat(".", folder, name)),
        (Kind::Removed, true) => unlinkat(folder, name, AtFlags::REMOVEDIR),
        (Kind::Removed, false) => unlinkat(folder, name, AtFlags::empty()),
        (Kind::Renamed, _) => {
            let (new_folder, new_name) = locate(mount, &act.names[act.names.len() - 1].1)?;
            renameat(folder, name, new_folder, new_name)
        }
    }
}
