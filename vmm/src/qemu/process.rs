//! QEMU as a child process: it dies with us, is always reaped, and its last words are kept.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions};
use tokio::sync::watch;

use super::watchdog::Watchdog;
use crate::{Error, Exit, Lease, lock, priority};

/// How much of the end of QEMU's standard error is kept.
const STDERR_TAIL: usize = 2048;

pub(super) struct Process {
    shared: Arc<Shared>,
    supervisor: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    state: Mutex<State>,
    ended: Condvar,
    exit: watch::Sender<Option<Exit>>,
}

#[derive(Default)]
struct State {
    child: Option<Child>,
    killed: bool,
}

impl Process {
    /// Spawns `command`, and copies `serial` to `console` for as long as it runs.
    pub fn spawn(
        mut command: Command,
        inherited: Vec<OwnedFd>,
        serial: UnixStream,
        console: Box<dyn Write + Send>,
        lease: Option<Arc<Lease>>,
    ) -> Result<Self, Error> {
        die_with_parent(&mut command, inherited);
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            ended: Condvar::new(),
            exit: watch::Sender::new(None),
        });
        let copier = thread::Builder::new()
            .name("qemu-console".into())
            .spawn(move || copy_console(serial, console))
            .map_err(Error::host("start a thread"))?;

        // The parent-death signal fires when the spawning *thread* ends, so the child is spawned
        // by a thread that lives exactly as long as it does.
        let (report, spawned) = mpsc::channel();
        let supervised = Arc::clone(&shared);
        let supervisor = thread::Builder::new()
            .name("qemu".into())
            .spawn(move || {
                let child = command.spawn();
                // Closes our copies of QEMU's descriptors, so that its end is seen as theirs.
                drop(command);
                match child.and_then(|child| guard(child, lease.as_deref())) {
                    Ok((child, watchdog)) => {
                        supervised.supervise(child, watchdog, copier, || drop(report.send(Ok(()))));
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
            })
            .map_err(Error::host("start a thread"))?;
        spawned.recv().map_err(|_| Error::Stopped)?.map_err(Error::host("start QEMU"))?;
        Ok(Self { shared, supervisor: Mutex::new(Some(supervisor)) })
    }

    pub fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.shared.exit.subscribe()
    }

    /// How the process ended, if it does so within `patience`.
    pub fn wait(&self, timeout: Duration) -> Option<Exit> {
        let exit = || self.shared.exit.borrow().clone();
        let state = lock(&self.shared.state);
        drop(self.shared.ended.wait_timeout_while(state, timeout, |_| exit().is_none()));
        exit()
    }

    /// Returns once the process is reaped and our threads are gone.
    pub fn kill(&self) {
        let mut state = lock(&self.shared.state);
        if let Some(child) = &mut state.child {
            state.killed = child.kill().is_ok();
        }
        drop(state);
        // Held while joining, so that a second caller waits too.
        let mut supervisor = lock(&self.supervisor);
        if let Some(thread) = supervisor.take() {
            let _ = thread.join();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Shared {
    fn supervise(
        &self,
        mut child: Child,
        watchdog: Option<Watchdog>,
        copier: JoinHandle<()>,
        started: impl FnOnce(),
    ) {
        let (pid, stderr) = (Pid::from_child(&child), child.stderr.take());
        lock(&self.state).child = Some(child);
        started();

        let last_words = stderr.map(read_tail).unwrap_or_default();
        // Waits without reaping, so that `kill` can never signal a reused process id.
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let _ = retry_on_intr(|| process::waitid(WaitId::Pid(pid), options));
        let mut state = lock(&self.state);
        let (status, killed) = (state.child.take().map(|mut child| child.wait()), state.killed);
        drop(state);

        // Whoever sees the exit must find the console complete.
        let _ = copier.join();
        let exit = match watchdog.is_some_and(|watchdog| watchdog.has_fired()) {
            true => Lease::lapsed(),
            false => classify(status.and_then(Result::ok), killed, &last_words),
        };
        let _state = lock(&self.state);
        self.exit.send_replace(Some(exit));
        self.ended.notify_all();
    }
}

fn guard(mut child: Child, lease: Option<&Lease>) -> io::Result<(Child, Option<Watchdog>)> {
    match lease.map(|lease| Watchdog::start(lease, &child)).transpose() {
        Ok(watchdog) => Ok((child, watchdog)),
        Err(error) => {
            let _ = child.kill().and_then(|()| child.wait());
            Err(io::Error::other(format!("cannot start `head` to watch its lease: {error}")))
        }
    }
}

fn die_with_parent(command: &mut Command, inherited: Vec<OwnedFd>) {
    // Its own process group keeps the terminal's Ctrl-C away from it.
    command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    let parent = process::getpid();
    let prepare = move || {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        if process::getppid() != Some(parent) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        priority::yield_to_node();
        for fd in &inherited {
            fcntl_setfd(fd, FdFlags::empty())?;
        }
        // A node that is not root hands its capabilities to its children, for the sake of `nft`.
        Ok(rustix::thread::clear_ambient_capability_set()?)
    };
    // SAFETY: between fork and exec the closure only makes system calls. It takes no lock and
    // allocates nothing.
    unsafe { command.pre_exec(prepare) };
}

fn classify(status: Option<ExitStatus>, killed: bool, last_words: &str) -> Exit {
    // QEMU also exits with success when someone sends it SIGTERM.
    let terminated = last_words.contains("terminating on signal");
    let how = match status {
        Some(status) if status.success() && !terminated => return Exit::Shutdown,
        _ if killed => return Exit::Destroyed,
        Some(status) if !status.success() => format!("QEMU ended with {status}"),
        _ => "QEMU ended".to_owned(),
    };
    Exit::Failed(if last_words.is_empty() { how } else { format!("{how}: {last_words}") })
}

/// Reads to the end, and returns the last part as one line.
fn read_tail(mut stderr: impl Read) -> String {
    let mut tail = Vec::new();
    drain(&mut stderr, |bytes| {
        tail.extend_from_slice(bytes);
        tail.drain(..tail.len().saturating_sub(STDERR_TAIL));
    });
    let text = String::from_utf8_lossy(&tail);
    let prefix = format!("{}: ", super::PROGRAM);
    let lines = text.lines().map(|line| line.rsplit_once(&prefix).map_or(line, |(_, rest)| rest));
    lines.collect::<Vec<_>>().join("; ").replace(char::is_control, " ")
}

fn copy_console(mut serial: UnixStream, mut console: Box<dyn Write + Send>) {
    priority::yield_to_node();
    // A failing sink loses output; it must not stall the guest.
    drain(&mut serial, |bytes| drop(console.write_all(bytes).and_then(|()| console.flush())));
}

fn drain(source: &mut impl Read, mut sink: impl FnMut(&[u8])) {
    let mut buffer = [0; 4096];
    loop {
        match source.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Ok(0) | Err(_) => return,
            Ok(count) => sink(&buffer[..count]),
        }
    }
}
