//! The server's loop. Its open files, locks and watches outlast the guest's connections.

mod attributes;
mod content;
mod folder;
mod names;
mod watch;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;

use ignite_proto::files::{Greeting, Reply, Request, Response, request::Operation, response::Kind};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use rustix::process::{Resource, Rlimit, setrlimit, umask};
use rustix::thread::{CapabilitiesSecureBits, set_capabilities_secure_bits};

pub use self::folder::{Folder, Policy};
use crate::frame::{self, Frames};
use crate::{VERSION, random};

/// Far more than a guest has requests under way.
const MAX_KEPT_REPLIES: usize = 4096;
const MAX_QUEUED_SYNCS: usize = 256;
const MAX_DESCRIPTORS: usize = 3;

/// For a process that will do nothing but serve. Call it while that is still root.
pub fn prepare_process() {
    umask(rustix::fs::Mode::empty());
    let most = Some(content::MAX_HANDLES as u64 + 1024);
    // In a user namespace the limit cannot be raised, and the guest then meets EMFILE sooner.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    // It keeps its rights while it makes a file as a guest's user, whom the guest has checked.
    let _ = set_capabilities_secure_bits(CapabilitiesSecureBits::NO_SETUID_FIXUP);
}

/// Gives a server its next connection: a socket, or else its input, its output, and a descriptor that
/// it closes when it has finished with those. With none, the server ends.
pub fn hand_over(control: impl AsFd, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    ancillary.push(SendAncillaryMessage::ScmRights(descriptors));
    let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
    Ok(sendmsg(control, &[IoSlice::new(b".")], &mut ancillary, flags).map(drop)?)
}

fn take_over(control: &OwnedFd) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    recvmsg(control, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::CMSG_CLOEXEC)?;
    Ok(match ancillary.drain().next() {
        Some(RecvAncillaryMessage::ScmRights(descriptors)) => descriptors.collect(),
        _ => Vec::new(),
    })
}

/// Shared with the thread that syncs.
#[derive(Clone, Default)]
struct Output(Arc<Mutex<Option<Arc<File>>>>);

impl Output {
    fn set(&self, file: Option<Arc<File>>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = file;
    }

    /// What fails is lost with its connection, and the guest asks again on the next.
    fn send(&self, kind: Kind, data: &[u8]) {
        let head = frame::head(&Response { kind: Some(kind) }, data.len());
        let mut parts = &mut [&head[..], data, frame::END].map(IoSlice::new)[..];
        let file = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        while let Some(mut file) = file.as_deref().filter(|_| !parts.is_empty()) {
            match file.write_vectored(parts) {
                Ok(len @ 1..) => IoSlice::advance_slices(&mut parts, len),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                _ => return,
            }
        }
    }
}

pub struct Server {
    folder: Folder,
    id: u64,
    output: Output,
    /// Whether this connection has said Hello, and so is told of changes.
    is_greeted: bool,
    /// The replies to requests that must not take effect twice.
    kept: BTreeMap<u64, Reply>,
    syncs: mpsc::SyncSender<(u64, Arc<File>, bool)>,
    /// What a reply carries.
    data: Vec<u8>,
}

impl Server {
    /// Starts the one thread that it needs, so that a slow sync holds up nothing else.
    pub fn new(folder: Folder) -> io::Result<Self> {
        let (syncs, queue) = mpsc::sync_channel::<(u64, Arc<File>, bool)>(MAX_QUEUED_SYNCS);
        let output = Output::default();
        let replies = output.clone();
        thread::Builder::new().spawn(move || {
            for (id, file, is_data_only) in queue {
                let synced = if is_data_only { file.sync_data() } else { file.sync_all() };
                let error = synced.map_or_else(|it| it.raw_os_error().unwrap_or(libc::EIO), |()| 0);
                replies.send(Kind::Reply(Reply { id, error, ..Reply::default() }), &[]);
            }
        })?;
        let (id, kept, data) = (random(), BTreeMap::new(), vec![0; frame::MAX_DATA]);
        Ok(Self { folder, id, output, is_greeted: false, kept, syncs, data })
    }

    /// Serves each connection that [`hand_over`] brings, until `control` ends it or is closed.
    pub fn run(mut self, control: OwnedFd) -> io::Result<()> {
        let (mut connection, mut frames) = (Vec::<Arc<File>>::new(), Frames::default());
        loop {
            let sources = [
                Some(control.as_fd()),
                self.folder.watcher.fd(),
                connection.first().map(|input| input.as_fd()),
            ];
            let mut fds =
                Vec::from_iter(sources.map(|fd| {
                    PollFd::from_borrowed_fd(fd.unwrap_or(control.as_fd()), PollFlags::IN)
                }));
            retry_on_intr(|| poll(&mut fds, None))?;
            let [is_replaced, has_changes, has_input] =
                [0, 1, 2].map(|it| !fds[it].revents().is_empty());
            if is_replaced {
                connection =
                    take_over(&control)?.into_iter().map(|fd| Arc::new(fd.into())).collect();
                let Some(output) = connection.get(1).or(connection.first()) else { return Ok(()) };
                self.connect(output.clone());
                frames.keep_last(0);
            } else if has_input && self.receive(&connection[0], &mut frames).is_none() {
                self.output.set(None);
                connection.clear();
            } else if has_changes {
                self.tell_changes(None);
            }
        }
    }

    pub(crate) fn connect(&mut self, output: Arc<File>) {
        self.output.set(Some(output));
        self.is_greeted = false;
        self.output.send(Kind::Greeting(Greeting { version: VERSION, server: self.id }), &[]);
    }

    /// `None` if the connection has ended, or is broken.
    fn receive(&mut self, input: &File, frames: &mut Frames) -> Option<()> {
        let room = frames.room();
        let len =
            retry_on_intr(|| rustix::io::read(input, &mut *room)).ok().filter(|it| *it > 0)?;
        frames.fill(len);
        while let Some((request, data)) = frames.take().ok()? {
            self.handle(&request, data);
        }
        Some(())
    }

    pub(crate) fn handle(&mut self, request: &Request, data: &[u8]) {
        let id = request.id;
        while self.kept.len() > MAX_KEPT_REPLIES
            || self.kept.first_key_value().is_some_and(|(id, _)| *id < request.oldest)
        {
            self.kept.pop_first();
        }
        let outcome = match (&request.operation, self.kept.get(&id)) {
            (Some(Operation::Hello(hello)), _) => {
                self.output.send(Kind::Welcome(hello.token), &[]);
                let missed = self.folder.watcher.since(hello.last_change);
                missed.for_each(|change| self.output.send(Kind::Change(change.clone()), &[]));
                return self.is_greeted = true;
            }
            (_, Some(reply)) => return self.output.send(Kind::Reply(reply.clone()), &[]),
            (Some(Operation::Sync(is_data_only)), _) => match self.folder.open_to_sync(request) {
                Ok(file) => return drop(self.syncs.send((id, file, *is_data_only))),
                Err(error) => Err(error),
            },
            _ => {
                // What came before must not be taken for this request's own work.
                if folder::takes_effect(request) {
                    self.tell_changes(None);
                }
                self.folder.execute(request, data, &mut self.data)
            }
        };
        let failed = |error: Errno| (Reply { error: error.raw_os_error(), ..Reply::default() }, 0);
        let (reply, len) = outcome.unwrap_or_else(failed);
        let reply = Reply { id, ..reply };
        // Before the reply, so that the guest hears of a name's old file before it meets a new one.
        if !matches!(request.operation, Some(Operation::Read(_))) {
            self.tell_changes(Some(request));
        }
        if folder::takes_effect(request) {
            self.kept.insert(id, reply.clone());
        }
        self.output.send(Kind::Reply(reply), &self.data[..len]);
    }

    /// Leaves out those that the guest has just made with `own`.
    fn tell_changes(&mut self, own: Option<&Request>) {
        let is_own =
            |kind, name: &[u8]| own.is_some_and(|it| folder::may_have_caused(it, kind, name));
        for change in self.folder.watcher.read(is_own).into_iter().filter(|_| self.is_greeted) {
            self.output.send(Kind::Change(change), &[]);
        }
    }
}
