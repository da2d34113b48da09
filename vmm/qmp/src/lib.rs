//! A client of QMP, QEMU's control protocol: one command at a time, each with a time limit.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, IoSlice, Read};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant, SystemTime};

use rustix::io::retry_on_intr;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::{Value, json};

/// Long enough for an emulator on an overloaded host to flush its disks.
pub const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_LINE: usize = 1 << 20;
/// Older ones are dropped, since a client need not take any.
const MAX_EVENTS: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// QEMU understood the command and would not do it.
    #[error("QEMU says: {0}")]
    Refused(String),
    #[error("QEMU did not answer in time")]
    TimedOut,
    #[error("the connection to QEMU ended: {0}")]
    Broken(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::TimedOut,
            _ => Self::Broken(error),
        }
    }
}

#[derive(Debug)]
pub struct Event {
    pub name: String,
    pub data: Value,
    /// By the host's wall clock.
    pub time: SystemTime,
}

pub struct Qmp {
    socket: BufReader<UnixStream>,
    /// Outlives a time-out, so that the next command starts at a line's boundary.
    line: Vec<u8>,
    last_id: u64,
    events: VecDeque<Event>,
    paused_at: Option<Instant>,
}

impl Qmp {
    pub fn new(socket: UnixStream) -> Self {
        let (line, events) = Default::default();
        Self { socket: BufReader::new(socket), line, last_id: 0, events, paused_at: None }
    }

    /// When the guest stopped running, if it has not run since, as of the last answer.
    pub fn paused_at(&self) -> Option<Instant> {
        self.paused_at
    }

    /// Must come first.
    pub fn handshake(&mut self) -> Result<(), Error> {
        self.read_message(Instant::now() + TIMEOUT)?;
        self.execute("qmp_capabilities", json!({}), None).map(drop)
    }

    /// QEMU gets a copy of `fd` with the command.
    pub fn execute(
        &mut self,
        command: &str,
        arguments: Value,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<Value, Error> {
        let deadline = Instant::now() + TIMEOUT;
        self.last_id += 1;
        let request = json!({ "execute": command, "arguments": arguments, "id": self.last_id });
        self.send(request.to_string().as_bytes(), fd)?;
        loop {
            let mut message = self.read_message(deadline)?;
            // Anything else is an event, or the late answer to a command that timed out.
            if message["id"] == self.last_id {
                return match message["error"]["desc"].as_str() {
                    Some(reason) => Err(Error::Refused(reason.to_owned())),
                    None => Ok(message["return"].take()),
                };
            }
            self.record_event(message);
        }
    }

    /// The oldest event not yet taken, which may have come ahead of a command's answer.
    pub fn next_event(&mut self) -> Result<Event, Error> {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            let message = self.read_message(deadline)?;
            self.record_event(message);
        }
    }

    fn record_event(&mut self, mut message: Value) {
        let Value::String(name) = message["event"].take() else { return };
        let time = parse_time(&message["timestamp"]);
        match &*name {
            "STOP" => self.paused_at = Some(to_instant(time)),
            "RESUME" => self.paused_at = None,
            _ => {}
        }
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(Event { name, data: message["data"].take(), time });
    }

    fn send(&self, mut bytes: &[u8], fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let socket = self.socket.get_ref();
        socket.set_write_timeout(Some(TIMEOUT))?;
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

    fn read_message(&mut self, deadline: Instant) -> Result<Value, Error> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(Error::TimedOut);
        }
        self.socket.get_ref().set_read_timeout(Some(left))?;
        let room = MAX_LINE - self.line.len();
        self.socket.by_ref().take(room as u64).read_until(b'\n', &mut self.line)?;
        if !self.line.ends_with(b"\n") {
            return Err(Error::Broken(io::ErrorKind::UnexpectedEof.into()));
        }
        let message = serde_json::from_slice(&self.line);
        self.line.clear();
        message.map(Value::Object).map_err(|error| Error::Broken(error.into()))
    }
}

fn parse_time(stamp: &Value) -> SystemTime {
    let part = |name: &str| stamp[name].as_u64().unwrap_or(0);
    let since_epoch = Duration::from_secs(part("seconds"))
        .saturating_add(Duration::from_micros(part("microseconds")));
    SystemTime::UNIX_EPOCH.checked_add(since_epoch).unwrap_or_else(SystemTime::now)
}

fn to_instant(time: SystemTime) -> Instant {
    let (age, now) = (time.elapsed().unwrap_or_default(), Instant::now());
    now.checked_sub(age).unwrap_or(now)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn late_answers_are_dropped_and_a_refusal_or_garbage_is_an_error() {
        let (ours, mut qemu) = UnixStream::pair().unwrap();
        let script = r#"{"QMP": {}}
{"event": "STOP"}
{"return": {}, "id": 1}
{"return": "late", "id": 1}
{"error": {"desc": "no such disk"}, "id": 2}
[]
"#;
        qemu.write_all(script.as_bytes()).unwrap();
        let mut qmp = Qmp::new(ours);
        qmp.handshake().unwrap();
        assert!(qmp.paused_at().is_some());
        let refusal = qmp.execute("eject", json!({}), None).unwrap_err();
        assert_eq!(refusal.to_string(), "QEMU says: no such disk");
        assert_eq!(qmp.next_event().unwrap().name, "STOP");
        assert!(matches!(qmp.next_event(), Err(Error::Broken(_))));
    }
}
