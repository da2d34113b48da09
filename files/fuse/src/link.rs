//! The port to the server, across connections that come and go. Nothing here blocks.

use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use ignite_files::frame::{self, Frames};
use ignite_files::marker;
use ignite_proto::files::Request;
use rustix::event::{PollFd, PollFlags};
use rustix::io::{Errno, readv, writev};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

/// Linux reads a port one buffer at a time, and writes at most eight unless they come from a pipe.
const PORT_BUFFER: usize = 4096;
const MAX_WRITE: usize = 8 * PORT_BUFFER;
/// As many buffers as the smallest queue takes in one chain.
const PIPE_BYTES: usize = 256 * PORT_BUFFER;
const MAX_VECTORS: usize = 128;
/// A port with no connection is always ready, so it is only tried this often.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Inside a frame, a marker may be a file's contents. It is believed if nothing follows for this long.
const SILENCE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Only a marker means anything.
    Lost,
    /// Hello has not been answered.
    Greeting,
    Connected,
}

pub struct Link {
    port: OwnedFd,
    /// Empty between two calls of [`Link::splice`].
    pipe: Option<(OwnedFd, OwnedFd)>,
    pub stage: Stage,
    unsent: VecDeque<Bytes>,
    rests_until: Option<Instant>,
    /// When the marker that ends what has been read will count.
    marker_due: Option<Instant>,
}

impl Link {
    pub fn new(port: OwnedFd) -> Self {
        let unsent = VecDeque::from([marker::of(0).into()]);
        Self { port, pipe: None, stage: Stage::Lost, unsent, rests_until: None, marker_due: None }
    }

    pub fn poll_fd(&mut self) -> Option<PollFd<'_>> {
        self.rests_until = self.rests_until.filter(|until| *until > Instant::now());
        let write = if self.unsent.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        self.rests_until.is_none().then(|| PollFd::new(&self.port, PollFlags::IN | write))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.rests_until.or(self.marker_due)
    }

    pub fn send(&mut self, request: &Request, data: &Bytes) {
        if data.len() <= PORT_BUFFER {
            return self.unsent.push_back(frame::whole(request, data).into());
        }
        self.unsent.push_back(frame::head(request, data.len()).into());
        self.unsent.extend(data.chunks(MAX_WRITE).map(|piece| data.slice_ref(piece)));
        self.unsent.push_back(Bytes::from_static(frame::END));
    }

    pub fn flush(&mut self) {
        while !self.unsent.is_empty() {
            let pieces =
                Vec::from_iter(self.unsent.iter().take(MAX_VECTORS).map(|it| IoSlice::new(it)));
            let is_large = pieces.iter().map(|it| it.len()).sum::<usize>() > 2 * MAX_WRITE;
            let spliced =
                is_large.then(|| Self::splice(&mut self.pipe, &self.port, &pieces)).flatten();
            let outcome = spliced.map_or_else(|| writev(&self.port, &pieces), Ok);
            let mut written = match outcome {
                Ok(len @ 1..) => len,
                Err(Errno::AGAIN) => return,
                _ => return self.rest(),
            };
            while let Some(first) = self.unsent.front_mut().filter(|_| written > 0) {
                let len = written.min(first.len());
                first.advance(len);
                written -= len;
                self.unsent.pop_front_if(|first| first.is_empty());
            }
        }
    }

    /// Each write to a port wakes the host, and this takes one for sixteen. `None` if nothing was sent.
    fn splice(
        kept: &mut Option<(OwnedFd, OwnedFd)>,
        port: &OwnedFd,
        pieces: &[IoSlice<'_>],
    ) -> Option<usize> {
        let new_pipe = || {
            let pipe = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            fcntl_setpipe_size(&pipe.1, PIPE_BYTES).ok().map(|_| pipe)
        };
        let pipe = kept.take().or_else(new_pipe)?;
        let len = writev(&pipe.1, pieces).ok()?;
        let sent = splice(&pipe.0, None, port, None, len, SpliceFlags::NONBLOCK).ok()?;
        *kept = (sent == len).then_some(pipe);
        (sent > 0).then_some(sent)
    }

    fn rest(&mut self) {
        self.rests_until = Some(Instant::now() + RETRY_PAUSE);
    }

    pub fn receive(&mut self, frames: &mut Frames) {
        let pieces = frames.room().chunks_mut(PORT_BUFFER).take(MAX_VECTORS);
        match readv(&self.port, &mut Vec::from_iter(pieces.map(IoSliceMut::new))) {
            Ok(len @ 1..) => {
                frames.fill(len);
                self.marker_due = None;
            }
            Err(Errno::AGAIN) => {}
            _ => self.rest(),
        }
    }

    /// Call once every whole frame has been taken. It begins a new connection if the node has asked.
    pub fn heed_marker(&mut self, frames: &mut Frames) {
        if self.stage == Stage::Lost {
            frames.keep_last(marker::LEN);
        }
        let Some(number) = marker::at_end_of(frames.unread()) else { return };
        let now = Instant::now();
        if self.stage == Stage::Lost || *self.marker_due.get_or_insert(now + SILENCE) <= now {
            frames.keep_last(0);
            self.unsent = VecDeque::from([marker::of(number).into()]);
            (self.stage, self.marker_due) = (Stage::Greeting, None);
        }
    }
}
