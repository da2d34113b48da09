//! One running QEMU, and the commands that drive it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use ignite_qmp::{self as qmp, Qmp};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::QemuEngine;
use super::launch::{self, CHANNEL, Start, WritableDisk, socket_pair};
use super::process::Process;
use super::streamed::{Description, QemuStreams};
use crate::{Error, Exit, Machine, MachineConfig, Mobility, lock};

/// How long a guest's write to the channel waits for a reader that has fallen behind.
const CHANNEL_STALL: Duration = Duration::from_secs(2);
const CHANNEL_BUFFER: usize = 2 << 20;

pub(super) struct QemuMachine {
    qemu: Arc<Qemu>,
    streams: Arc<QemuStreams>,
    /// Passing a descriptor and using it are two commands.
    connecting: Mutex<()>,
}

impl QemuMachine {
    /// The machine starts paused.
    pub fn start(engine: &QemuEngine, config: MachineConfig, start: Start) -> Result<Self, Error> {
        let launch = launch::plan(engine, &config, start)?;
        let description = Description::new(&config, &launch.writable_disks, engine.tsc_khz);
        let mut qmp = Qmp::new(launch.monitor);
        let process = Process::spawn(
            launch.command,
            launch.inherited,
            launch.serial,
            config.console,
            config.lease,
        )?;
        let handshake = qmp.handshake();
        let qemu = Arc::new(Qemu {
            process,
            qmp: Mutex::new(Some(qmp)),
            writable_files: Mutex::new(Some(launch.writable_files.into())),
            writable_disks: launch.writable_disks,
        });
        handshake.map_err(|failure| qemu.explain("start", failure))?;
        let streams = Arc::new(QemuStreams::new(Arc::clone(&qemu), description));
        Ok(Self { qemu, streams, connecting: Mutex::default() })
    }
}

impl Machine for QemuMachine {
    fn pause(&self) -> Result<(), Error> {
        self.qemu.execute("pause", "stop", json!({})).map(drop)
    }

    fn resume(&self) -> Result<(), Error> {
        // QEMU would take this as leave to run the guest the moment it arrives.
        if self.qemu.run_state()? == "inmigrate" {
            return Err(Error::Config("the VM cannot run before it has arrived".into()));
        }
        self.qemu.execute("resume", "cont", json!({})).map(drop)
    }

    fn destroy(&self) {
        self.qemu.process.kill();
        // An open descriptor would keep a removed disk's space in use.
        *lock(&self.qemu.writable_files) = None;
        *lock(&self.qemu.qmp) = None;
        self.streams.close();
    }

    fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.qemu.process.exit()
    }

    fn connect_channel(&self) -> Result<UnixStream, Error> {
        let _connecting = lock(&self.connecting);
        let (ours, theirs) = socket_pair()?;
        self.qemu.pass(CHANNEL, theirs.as_fd())?;
        let address = json!({ "type": "fd", "data": { "str": CHANNEL } });
        let backend = json!({ "type": "socket", "data": { "addr": address, "server": false } });
        let arguments = json!({ "id": CHANNEL, "backend": backend });
        self.qemu.execute("connect its channel", "chardev-change", arguments)?;

        // QEMU discards console output that it cannot write at once. Our descriptor shares its
        // flags with QEMU's, so we can make it wait instead, though not so long that it stops
        // answering commands.
        let make_patient = || {
            rustix::net::sockopt::set_socket_send_buffer_size(&theirs, CHANNEL_BUFFER)?;
            theirs.set_write_timeout(Some(CHANNEL_STALL))?;
            theirs.set_nonblocking(false)
        };
        make_patient().map_err(Error::host("set up the VM's channel"))?;
        Ok(ours)
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.streams.mac()
    }

    fn changed_tsc_khz(&self) -> Option<u64> {
        self.streams.changed_tsc_khz()
    }

    fn mobility(&self) -> Mobility {
        Mobility::Streamed(self.streams.clone())
    }
}

pub(super) struct Qemu {
    process: Process,
    /// This and the files are `None` once the machine is destroyed.
    qmp: Mutex<Option<Qmp>>,
    writable_files: Mutex<Option<Arc<[File]>>>,
    pub writable_disks: Vec<WritableDisk>,
}

impl Qemu {
    /// Runs a QMP command. `purpose` completes "the VM did not … in time".
    pub fn execute(
        &self,
        purpose: &'static str,
        command: &str,
        arguments: Value,
    ) -> Result<Value, Error> {
        self.with_qmp(purpose, |qmp| qmp.execute(command, arguments, None))
    }

    pub fn query(&self, command: &str) -> Result<Value, Error> {
        self.execute("report its state", command, json!({}))
    }

    /// Gives QEMU a copy of `fd`, for one later command to claim by `name`.
    pub fn pass(&self, name: &str, fd: BorrowedFd<'_>) -> Result<(), Error> {
        let arguments = json!({ "fdname": name });
        self.with_qmp("take a socket", |qmp| qmp.execute("getfd", arguments, Some(fd))).map(drop)
    }

    /// Gives QEMU a copy of `fd` to keep, and returns its `fd` and `fdset-id` there.
    pub fn add_fd(&self, fd: BorrowedFd<'_>) -> Result<Value, Error> {
        self.with_qmp("take a file", |qmp| qmp.execute("add-fd", json!({}), Some(fd)))
    }

    pub fn writable_files(&self) -> Result<Arc<[File]>, Error> {
        lock(&self.writable_files).clone().ok_or(Error::Stopped)
    }

    pub fn sync_disks(&self) -> Result<(), Error> {
        let files = self.writable_files()?;
        files.iter().try_for_each(File::sync_data).map_err(Error::host("sync the VM's disk"))
    }

    pub fn run_state(&self) -> Result<Value, Error> {
        Ok(self.query("query-status")?["status"].take())
    }

    pub fn paused_at(&self) -> Option<Instant> {
        lock(&self.qmp).as_ref()?.paused_at()
    }

    pub fn wait_until(
        &self,
        purpose: &'static str,
        mut done: impl FnMut() -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + qmp::TIMEOUT;
        while !done()? {
            if Instant::now() > deadline {
                return Err(Error::Timeout(purpose));
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn with_qmp(
        &self,
        purpose: &'static str,
        exchange: impl FnOnce(&mut Qmp) -> Result<Value, qmp::Error>,
    ) -> Result<Value, Error> {
        let answer = exchange(lock(&self.qmp).as_mut().ok_or(Error::Stopped)?);
        answer.map_err(|failure| self.explain(purpose, failure))
    }

    fn explain(&self, purpose: &'static str, failure: qmp::Error) -> Error {
        let cause = match failure {
            qmp::Error::TimedOut => return Error::Timeout(purpose),
            qmp::Error::Refused(_) => io::Error::other(failure),
            // The socket closes a moment before the process can be reaped.
            qmp::Error::Broken(error) => match self.process.wait(Duration::from_secs(10)) {
                Some(Exit::Failed(reason)) => io::Error::other(reason),
                Some(Exit::Shutdown | Exit::Destroyed) => return Error::Stopped,
                None => error,
            },
        };
        Error::host(format!("make the VM {purpose}"))(cause)
    }
}
