//! The loop between the kernel and the server, and what is done when either of them goes away.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::mem::take;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use ignite_files::frame::Frames;
use ignite_files::{VERSION, random};
use ignite_proto::files::{
    Greeting, Hello, Open, Request, Response, request::Operation, response::Kind,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionbio, read};

use crate::Source;
use crate::kernel::{self, Device, Header};
use crate::link::{Link, Stage};
use crate::listing::Listing;
use crate::locks::Locks;
use crate::replay::Replayer;
use crate::tree::{NodeId, Tree};

/// How often a caller that has had a signal is looked at, to see whether it has been killed.
const KILL_CHECK: Duration = Duration::from_millis(100);

/// A request to the server that has not been answered.
#[derive(Default)]
pub struct Call {
    /// Who waits for it, and the file that it is about.
    pub header: Header,
    pub handle: u64,
    /// The second file of a link or a rename.
    pub other: NodeId,
    /// The room for an answer, or the flags of an `open`.
    pub detail: u32,
    pub request: Request,
    pub data: Bytes,
    pub is_interrupted: bool,
}

impl Call {
    pub fn new(header: Header, operation: Operation) -> Self {
        let request = Request { operation: Some(operation), ..Request::default() };
        Self { header, request, ..Self::default() }
    }

    /// One for which nobody waits.
    pub fn own(node: NodeId, operation: Operation) -> Self {
        Self::new(Header { node, ..Header::default() }, operation)
    }

    pub fn named(mut self, name: Bytes) -> Self {
        self.request.name = name;
        self
    }

    pub fn on(self, handle: u64) -> Self {
        Self { handle, ..self }
    }
}

pub struct Client {
    pub device: Device,
    pub source: Source,
    pub tree: Tree,
    /// By handle. One that is missing gives only errors.
    pub files: HashMap<u64, (NodeId, Open)>,
    pub listings: HashMap<u64, Listing>,
    pub locks: Locks,
    pub replayer: Replayer,
    /// Counts what may have outdated a listing's attributes.
    pub edits: u64,
    pub calls: BTreeMap<u64, Call>,
    link: Link,
    /// Of calls and handles alike.
    last_number: u64,
    server: Option<u64>,
    /// For this connection, with the server that greeted it.
    hello: Option<(Hello, u64)>,
    last_change: u64,
}

impl Client {
    pub fn new(device: File, at: &Path, port: OwnedFd, source: Source) -> io::Result<Self> {
        ioctl_fionbio(&device, true)?;
        let device = Device(Arc::new(device));
        Ok(Self {
            replayer: Replayer::start(device.clone(), at.into())?,
            device,
            source,
            tree: Tree::default(),
            files: HashMap::new(),
            listings: HashMap::new(),
            locks: Locks::default(),
            edits: 0,
            calls: BTreeMap::new(),
            link: Link::new(port),
            last_number: 0,
            server: None,
            hello: None,
            last_change: 0,
        })
    }

    pub fn run(mut self, lifeline: OwnedFd) -> io::Result<()> {
        let new_buffer = || BytesMut::zeroed(kernel::MAX_REQUEST);
        let (mut request, mut frames) = (new_buffer().freeze(), Frames::default());
        let mut lifeline = Some(lifeline);
        loop {
            self.link.flush();
            let is_done = lifeline.is_none() && self.calls.is_empty();
            let [has_request, has_news, has_bytes] = self.wait(lifeline.as_ref(), is_done)?;
            if has_request {
                // A write keeps its buffer until it is answered.
                let mut buffer = request.try_into_mut().unwrap_or_else(|_| new_buffer());
                let outcome = read(&*self.device.0, &mut buffer[..]);
                request = buffer.freeze();
                match outcome {
                    Ok(len) => self.take_request(&request.slice(..len)),
                    Err(Errno::AGAIN | Errno::INTR | Errno::NOENT) => {}
                    Err(error) => return Err(error.into()),
                }
            } else if is_done {
                return Ok(());
            }
            if has_news {
                lifeline = lifeline.filter(|it| read(it, &mut [0]) == Ok(1));
                self.replayer.is_on = lifeline.is_some();
            }
            if has_bytes {
                self.link.receive(&mut frames);
            }
            self.take_responses(&mut frames)?;
            self.retry_locks();
            self.release_the_killed();
        }
    }

    fn wait(&mut self, lifeline: Option<&OwnedFd>, is_hurried: bool) -> io::Result<[bool; 3]> {
        let device = PollFd::new(&*self.device.0, PollFlags::IN);
        let lifeline = lifeline.map(|it| PollFd::new(it, PollFlags::IN));
        let is_interrupted = self.calls.values().any(|call| call.is_interrupted);
        let deadlines = [
            is_hurried.then(Instant::now),
            is_interrupted.then(|| Instant::now() + KILL_CHECK),
            self.locks.deadline(),
            self.link.deadline(),
        ];
        let timeout = deadlines.into_iter().flatten().min();
        let timeout = timeout.map(|at| at.saturating_duration_since(Instant::now()));
        // The device with no events stands for what is not to be waited for.
        let mut fds = [Some(device), lifeline, self.link.poll_fd()]
            .map(|fd| fd.unwrap_or_else(|| PollFd::new(&*self.device.0, PollFlags::empty())));
        match poll(&mut fds, timeout.and_then(|it| Timespec::try_from(it).ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR | Errno::NOMEM) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(fds.map(|fd| !(fd.revents() - PollFlags::OUT).is_empty()))
    }

    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// Fills in where its files are now. Returns false if one has no name left.
    pub fn aim(&self, call: &mut Call) -> bool {
        let other = || self.tree.target(call.other, 0);
        let has_other = match &mut call.request.operation {
            Some(Operation::Unwatch(_)) => return true,
            Some(Operation::Link(file)) => other().map(|it| *file = it).is_some(),
            Some(Operation::Rename(to)) => other().map(|it| to.folder = Some(it)).is_some(),
            _ => true,
        };
        call.request.target = self.tree.target(call.header.node, call.handle);
        has_other && call.request.target.is_some()
    }

    pub fn call(&mut self, mut call: Call) {
        if !self.aim(&mut call) {
            return self.refuse(call, libc::ESTALE);
        }
        call.request.id = self.next_number();
        call.request.oldest = self.calls.keys().next().copied().unwrap_or(call.request.id);
        if self.link.stage == Stage::Connected {
            self.link.send(&call.request, &call.data);
        }
        self.calls.insert(call.request.id, call);
    }

    fn take_responses(&mut self, frames: &mut Frames) -> io::Result<()> {
        while self.link.stage != Stage::Lost {
            let (kind, data) = match frames.take::<Response>() {
                Ok(Some((response, data))) => (response.kind, data),
                Ok(None) => break,
                Err(_) => (None, &[][..]),
            };
            match (kind, self.link.stage, self.hello) {
                (Some(Kind::Reply(reply)), Stage::Connected, _) => {
                    if let Some(call) = self.calls.remove(&reply.id) {
                        self.take_reply(call, reply, data);
                    }
                }
                (Some(Kind::Change(change)), Stage::Connected, _) => {
                    self.last_change = change.number;
                    self.take_change(change);
                }
                (Some(Kind::Greeting(greeting)), Stage::Greeting, _) => self.greet(greeting)?,
                (Some(Kind::Welcome(token)), Stage::Greeting, Some((hello, server)))
                    if token == hello.token =>
                {
                    self.resume(server);
                }
                (None, ..) => self.link.stage = Stage::Lost,
                _ => {}
            }
        }
        self.link.heed_marker(frames);
        Ok(())
    }

    fn greet(&mut self, Greeting { version, server }: Greeting) -> io::Result<()> {
        // A later server still speaks this version to a guest that does.
        if version < VERSION {
            return Err(io::Error::other(format!("its server is of the older version {version}")));
        }
        let last_change = if self.server == Some(server) { self.last_change } else { 0 };
        let hello = Hello { token: random(), last_change };
        let operation = Some(Operation::Hello(hello));
        self.link.send(&Request { operation, ..Request::default() }, &Bytes::new());
        self.hello = Some((hello, server));
        Ok(())
    }

    fn resume(&mut self, server: u64) {
        (self.link.stage, self.hello) = (Stage::Connected, None);
        if self.server.replace(server).is_none_or(|last| last == server) {
            return self.calls.values().for_each(|call| self.link.send(&call.request, &call.data));
        }
        // What was asked of the last server comes after all that this one must be told.
        let unanswered = take(&mut self.calls).into_values().filter(|call| call.header.unique != 0);
        (self.last_change, self.edits) = (0, self.edits + 1);
        self.tree.nodes.values_mut().for_each(|node| node.handles.clear());
        for (node, open) in Vec::from_iter(self.files.values().copied()) {
            self.call(Call::own(node, Operation::Open(open)));
        }
        for (handle, (node, _)) in &self.files {
            self.tree.nodes.get_mut(node).into_iter().for_each(|it| it.handles.push(*handle));
        }
        self.reclaim_locks();
        for (id, is_folder) in
            Vec::from_iter(self.tree.nodes.iter().map(|(id, it)| (*id, it.is_folder())))
        {
            self.device.expire_attributes(id);
            if is_folder {
                self.call(Call::own(id, Operation::Stat(true)));
            }
        }
        unanswered.for_each(|call| self.call_in_turn(call));
    }

    /// Like a disk, the mount is waited for through any signal but a fatal one.
    fn release_the_killed(&mut self) {
        for call in self.calls.values_mut().filter(|call| call.is_interrupted) {
            if is_killed(call.header.thread) {
                self.device.fail(take(&mut call.header.unique), libc::EINTR);
                call.is_interrupted = false;
            }
        }
    }
}

/// Linux ends a process by making SIGKILL pending for each of its threads.
fn is_killed(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let pending = status
        .lines()
        .filter_map(|line| line.strip_prefix("SigPnd:").or(line.strip_prefix("ShdPnd:")));
    pending
        .flat_map(|set| u64::from_str_radix(set.trim(), 16))
        .any(|set| set & 1 << (libc::SIGKILL - 1) != 0)
}
