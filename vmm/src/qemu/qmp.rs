//! A client of QMP, QEMU's control protocol: one command at a time, each with a time limit.

use std::io::{self, BufRead, BufReader, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant, SystemTime};

use rustix::io::retry_on_intr;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::{Value, json};

/// Long enough for an emulator on an overloaded host to flush its disks.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
const MAX_LINE: usize = 1 << 20;

#[derive(Debug)]
pub(super) enum Failure {
    /// QEMU understood the command and would not do it.
    Refused(String),
    TimedOut,
    Broken(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::TimedOut,
            _ => Self::Broken(error),
        }
    }
}

pub(super) struct Qmp {
    socket: BufReader<UnixStream>,
    /// Outlives a time-out, so that the next command starts at a line's boundary.
    line: Vec<u8>,
    last_id: u64,
    paused_at: Option<Instant>,
}

impl Qmp {
    pub fn new(socket: UnixStream) -> Self {
        Self { socket: BufReader::new(socket), line: Vec::new(), last_id: 0, paused_at: None }
    }

    /// When the guest stopped running, if it has not run since, as of the last answer.
    pub fn paused_at(&self) -> Option<Instant> {
        self.paused_at
    }

    pub fn await_greeting(&mut self) -> Result<(), Failure> {
        self.read_message(Instant::now() + PATIENCE).map(drop)
    }

    pub fn execute(
        &mut self,
        command: &str,
        arguments: Value,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<Value, Failure> {
        let deadline = Instant::now() + PATIENCE;
        self.last_id += 1;
        let request = json!({ "execute": command, "arguments": arguments, "id": self.last_id });
        self.send(request.to_string().as_bytes(), fd)?;
        loop {
            let mut message = self.read_message(deadline)?;
            // Anything else is an event, or the late answer to a command that timed out.
            if message["id"] == self.last_id {
                return match message["error"]["desc"].as_str() {
                    Some(reason) => Err(Failure::Refused(reason.to_owned())),
                    None => Ok(message["return"].take()),
                };
            }
            match message["event"].as_str() {
                Some("STOP") => self.paused_at = Some(event_time(&message["timestamp"])),
                Some("RESUME") => self.paused_at = None,
                _ => {}
            }
        }
    }

    fn send(&self, mut bytes: &[u8], fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let socket = self.socket.get_ref();
        socket.set_write_timeout(Some(PATIENCE))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        while !bytes.is_empty() {
            let parts = [IoSlice::new(bytes)];
            let sent = retry_on_intr(|| sendmsg(socket, &parts, &mut control, SendFlags::NOSIGNAL));
            bytes = &bytes[sent?..];
            control.clear();
        }
        Ok(())
    }

    fn read_message(&mut self, deadline: Instant) -> Result<Value, Failure> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(Failure::TimedOut);
        }
        self.socket.get_ref().set_read_timeout(Some(left))?;
        let room = MAX_LINE - self.line.len();
        self.socket.by_ref().take(room as u64).read_until(b'\n', &mut self.line)?;
        if !self.line.ends_with(b"\n") {
            return Err(Failure::Broken(io::ErrorKind::UnexpectedEof.into()));
        }
        let message = serde_json::from_slice(&self.line);
        self.line.clear();
        message.map_err(|error| Failure::Broken(error.into()))
    }
}

/// QEMU stamps events with the wall clock.
fn event_time(stamp: &Value) -> Instant {
    let part = |name: &str| stamp[name].as_u64().unwrap_or(0);
    let then = Duration::from_secs(part("seconds"))
        .saturating_add(Duration::from_micros(part("microseconds")));
    let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(then);
    let now = Instant::now();
    now.checked_sub(age).unwrap_or(now)
}
