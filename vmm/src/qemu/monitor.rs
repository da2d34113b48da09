//! One running QEMU, and the commands that drive it.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use ignite_qmp::{self as qmp, Qmp};
use serde_json::{Value, json};
use tokio::sync::watch;

use super::launch::{Launch, WritableDisk};
use super::process::Process;
use crate::{DiskImage, Error, Exit, MachineConfig, lock};

pub(super) struct Qemu {
    process: Process,
    /// This and the files are `None` once the machine is destroyed.
    qmp: Mutex<Option<Qmp>>,
    writable_files: Mutex<Option<Arc<[File]>>>,
    pub writable_disks: Vec<WritableDisk>,
}

impl Qemu {
    pub fn start(launch: Launch, config: MachineConfig) -> Result<Self, Error> {
        let mut qmp = Qmp::new(launch.monitor);
        let process = Process::spawn(
            launch.command,
            launch.inherited,
            launch.serial,
            config.console,
            config.lease,
        )?;
        let handshake = qmp.handshake();
        let qemu = Self {
            process,
            qmp: Mutex::new(Some(qmp)),
            writable_files: Mutex::new(Some(launch.writable_files.into())),
            writable_disks: launch.writable_disks,
        };
        handshake.map_err(|failure| qemu.explain("start", failure))?;
        Ok(qemu)
    }

    pub fn destroy(&self) {
        self.process.kill();
        // An open descriptor would keep a removed disk's space in use.
        *lock(&self.writable_files) = None;
        *lock(&self.qmp) = None;
    }

    pub fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.process.exit()
    }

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

    /// Those that a teleport copies.
    pub fn travelling_disks(&self) -> impl Iterator<Item = &WritableDisk> {
        self.writable_disks.iter().filter(|disk| !disk.is_shared)
    }

    pub fn with_shared_disks(&self, action: fn(&DiskImage) -> io::Result<()>) -> Result<(), Error> {
        let files = self.writable_files()?;
        let mut shared = self.writable_disks.iter().zip(&*files).filter(|(disk, _)| disk.is_shared);
        let done = shared.try_for_each(|(_, file)| action(&DiskImage::raw(file.try_clone()?)?));
        done.map_err(Error::host("hand a shared disk over"))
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
