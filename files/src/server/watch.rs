//! What others change in the folders that the guest knows, by inotify.
//!
//! It is a help and no promise: past its limits, the guest still sees a change when its cache expires.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use ignite_proto::files::{Change, Identity, change::Kind};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

const MAX_WATCHES: usize = 65_536;
/// So many are kept for a guest that is between two connections.
const MAX_KEPT: usize = 4096;
/// The first half of a rename can be read before the second is queued. A move out of sight has no second.
const RENAME_TIME: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };
const WATCHED: WatchFlags = WatchFlags::MODIFY
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::CREATE)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::EXCL_UNLINK);

pub struct Watcher {
    /// `None` if the host's limit of them has been reached.
    inotify: Option<OwnedFd>,
    descriptors: PathBuf,
    /// The root has no identity.
    folders: HashMap<i32, Option<Identity>>,
    watches: HashMap<Option<Identity>, i32>,
    recent: VecDeque<Change>,
    count: u64,
}

impl Watcher {
    pub fn new(descriptors: PathBuf) -> Self {
        Self {
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            descriptors,
            folders: HashMap::new(),
            watches: HashMap::new(),
            recent: VecDeque::new(),
            count: 0,
        }
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.inotify.as_ref().map(AsFd::as_fd)
    }

    pub fn add(&mut self, file: &File, identity: Option<Identity>) {
        let is_new = self.watches.len() < MAX_WATCHES && !self.watches.contains_key(&identity);
        let Some(inotify) = self.inotify.as_ref().filter(|_| is_new) else { return };
        let path = self.descriptors.join(file.as_raw_fd().to_string());
        if let Ok(watch) = inotify::add_watch(inotify, path, WATCHED) {
            self.folders.entry(watch).or_insert(identity);
            self.watches.insert(identity, watch);
        }
    }

    pub fn remove(&mut self, identity: Option<Identity>) {
        let watch = identity.and_then(|_| self.watches.remove(&identity));
        if let Some((inotify, watch)) = self.inotify.as_ref().zip(watch) {
            self.folders.remove(&watch);
            let _ = inotify::remove_watch(inotify, watch);
        }
    }

    pub fn since(&self, number: u64) -> impl Iterator<Item = &Change> {
        self.recent.iter().filter(move |change| change.number > number)
    }

    /// What has happened since the last call, less what `is_own`.
    pub fn read(&mut self, is_own: impl Fn(Kind, &[u8]) -> bool) -> Vec<Change> {
        let (mut changes, mut buffer) = (Vec::<Change>::new(), [MaybeUninit::uninit(); 16 << 10]);
        let Some(inotify) = &self.inotify else { return changes };
        let (mut events, mut last_cookie) = (inotify::Reader::new(inotify, &mut buffer), 0);
        let mut is_half_told = false;
        // A flood must not keep the guest's requests waiting.
        while changes.len() < MAX_KEPT || !events.is_buffer_empty() {
            if std::mem::take(&mut is_half_told) && events.is_buffer_empty() {
                let _ = poll(&mut [PollFd::new(inotify, PollFlags::IN)], Some(&RENAME_TIME));
            }
            let Ok(event) = events.next() else { break };
            let (flags, name) = (event.events(), event.file_name().unwrap_or_default().to_bytes());
            let Some(&folder) = self.folders.get(&event.wd()) else { continue };
            if flags.contains(ReadFlags::IGNORED) {
                self.folders.remove(&event.wd());
                self.watches.remove(&folder);
            }
            // A folder's own change is told of in its parent too.
            let is_repeated = name.is_empty() && flags.contains(ReadFlags::ISDIR);
            let Some(kind) = kind_of(flags).filter(|it| !is_repeated && !is_own(*it, name)) else {
                continue;
            };
            is_half_told = flags.contains(ReadFlags::MOVED_FROM);
            let (name, cookie) = (name.to_vec().into(), event.cookie());
            let is_second_half =
                std::mem::replace(&mut last_cookie, cookie) == cookie && cookie != 0;
            if let Some(first) = changes.last_mut().filter(|_| is_second_half) {
                (first.kind, first.new_folder, first.new_name) =
                    (Kind::Renamed.into(), folder, name);
                continue;
            }
            let mode = if flags.contains(ReadFlags::ISDIR) { libc::S_IFDIR } else { libc::S_IFREG };
            changes.push(Change { kind: kind.into(), folder, name, mode, ..Change::default() });
        }
        for change in &mut changes {
            self.count += 1;
            change.number = self.count;
            self.recent.push_back(change.clone());
        }
        self.recent.drain(..self.recent.len().saturating_sub(MAX_KEPT));
        changes
    }
}

fn kind_of(flags: ReadFlags) -> Option<Kind> {
    let kinds = [
        (ReadFlags::MODIFY, Kind::Modified),
        (ReadFlags::ATTRIB, Kind::Attributes),
        (ReadFlags::CLOSE_WRITE, Kind::Closed),
        (ReadFlags::CREATE | ReadFlags::MOVED_TO, Kind::Created),
        (ReadFlags::DELETE | ReadFlags::MOVED_FROM, Kind::Removed),
    ];
    kinds.into_iter().find(|(wanted, _)| flags.intersects(*wanted)).map(|(_, kind)| kind)
}
