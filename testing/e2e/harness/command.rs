//! Running a command, on pipes or on a terminal, and watching what it prints.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Child, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, ioctl_tiocsctty, kill_process, setsid};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use serde_json::Value;

use super::{eventually, in_lab, when};

/// `scripts/test` names the release build, without which whole nodes crawl under emulation.
pub const IGNITE: &str = match option_env!("IGNITE_TEST_BINARY") {
    Some(path) => path,
    None => env!("CARGO_BIN_EXE_ignite"),
};

/// `ignite` with these words, cut off from the user's own daemon, dev swarm and credentials.
pub fn ignite(words: &str) -> Command {
    ignite_at(IGNITE, words)
}

/// As [`ignite`], with another build of it.
pub(super) fn ignite_at(binary: &str, words: &str) -> Command {
    let command = Command::new(binary).args(words).env("IGNITE_HOST", "unix:///nonexistent/sock");
    let command = command.env("IGNITE_CONFIG", "/dev/null");
    let command =
        command.env("IGNITE_DEV_DIR", "/nonexistent").env("DOCKER_CONFIG", "/nonexistent");
    if in_lab() { command.env("IGNITE_CONNECT_TIMEOUT", "60s") } else { command }
}

pub struct Command(pub(super) process::Command);

#[derive(Debug)]
pub struct Output {
    /// As a shell would give it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Command {
    pub fn new(program: &str) -> Self {
        let mut command = process::Command::new(program);
        // No test's spans may go to the user's own collector.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"OTEL_") || name == "TRACEPARENT" {
                command.env_remove(name);
            }
        }
        Self(command)
    }

    /// Adds arguments, split at spaces.
    pub fn args(mut self, words: &str) -> Self {
        self.0.args(words.split_whitespace());
        self
    }

    pub fn arg(mut self, word: impl AsRef<OsStr>) -> Self {
        self.0.arg(word);
        self
    }

    /// Adds `sh -c SCRIPT`.
    pub fn sh(self, script: &str) -> Self {
        self.args("sh -c").arg(script)
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn in_dir(mut self, dir: impl AsRef<std::path::Path>) -> Self {
        self.0.current_dir(dir);
        self
    }

    /// Its standard input stays open until [`Running::close_stdin`].
    pub fn spawn(mut self) -> Running {
        let piped = self.0.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap_or_else(|error| panic!("{:?}: {error}", self.0));
        Running {
            name: self.name(),
            input: child.stdin.take().map(|pipe| OwnedFd::from(pipe).into()),
            stdout: Capture::new(child.stdout.take().unwrap()),
            stderr: Capture::new(child.stderr.take().unwrap()),
            child,
        }
    }

    /// Runs it on a new terminal of 24 rows and 80 columns.
    pub fn spawn_on_terminal(mut self) -> Running {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let terminal = File::from(openpt(flags).unwrap());
        unlockpt(&terminal).unwrap();
        resize(&terminal, 24, 80);
        let side = || ioctl_tiocgptpeer(&terminal, flags).unwrap();
        self.0.stdin(side()).stdout(side()).stderr(side()).env("TERM", "xterm");
        // SAFETY: the closure makes two system calls, and neither locks nor allocates.
        unsafe {
            self.0.pre_exec(|| Ok(setsid().and_then(|_| ioctl_tiocsctty(rustix::stdio::stdin()))?));
        }
        Running {
            name: self.name(),
            child: self.0.spawn().unwrap(),
            stdout: Capture::new(terminal.try_clone().unwrap()),
            stderr: Capture::new(std::io::empty()),
            input: Some(terminal),
        }
    }

    fn name(&self) -> String {
        format!("{:?}", self.0.get_args().collect::<Vec<_>>())
    }

    /// Runs it to its end with this standard input.
    #[track_caller]
    pub fn feed(self, input: impl Into<Vec<u8>>) -> Output {
        let (mut running, input) = (self.spawn(), input.into());
        let mut pipe = running.input.take().unwrap();
        // A command that fails early need not read it all.
        thread::spawn(move || pipe.write_all(&input));
        running.wait()
    }

    #[track_caller]
    pub fn output(self) -> Output {
        self.feed("")
    }

    /// Its output, trimmed, or what it had to say about failing.
    #[track_caller]
    pub fn try_ok(self) -> Result<String, String> {
        let name = self.name();
        match self.output() {
            Output { code: 0, stdout, .. } => Ok(stdout.trim_end().to_owned()),
            output => Err(format!("{name} failed: {output:?}")),
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        match self.try_ok() {
            Ok(stdout) => stdout,
            Err(failure) => panic!("{failure}"),
        }
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.args("--format json").ok()).unwrap()
    }

    pub fn try_list(self) -> Result<Vec<Value>, String> {
        Ok(serde_json::from_str(&self.args("--format json").try_ok()?).unwrap())
    }

    #[track_caller]
    pub fn list(self) -> Vec<Value> {
        serde_json::from_value(self.json()).unwrap()
    }

    /// It must fail, and its error must contain `cause`.
    #[track_caller]
    pub fn fails(self, cause: &str) -> Output {
        let (name, output) = (self.name(), self.output());
        let is_named = output.stderr.contains(cause) && !output.stderr.contains("panicked");
        assert!(output.code != 0 && is_named, "{name} should fail with {cause:?}: {output:?}");
        output
    }
}

fn resize(terminal: &File, ws_row: u16, ws_col: u16) {
    tcsetwinsize(terminal, Winsize { ws_row, ws_col, ws_xpixel: 0, ws_ypixel: 0 }).unwrap();
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn new(mut source: impl Read + Send + 'static) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = bytes.clone();
        let reader = thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = source.read(&mut buffer) {
                sink.lock().unwrap().extend_from_slice(&buffer[..length]);
            }
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().unwrap()).into_owned()
    }
}

/// Killed when dropped.
pub struct Running {
    name: String,
    child: Child,
    input: Option<File>,
    stdout: Capture,
    stderr: Capture,
}

impl Running {
    pub fn send(&self, text: &str) {
        self.input.as_ref().unwrap().write_all(text.as_bytes()).unwrap();
    }

    pub fn close_stdin(&mut self) {
        self.input = None;
    }

    pub fn resize(&self, rows: u16, columns: u16) {
        resize(self.input.as_ref().unwrap(), rows, columns);
    }

    pub fn terminal_is_raw(&self) -> bool {
        let modes = tcgetattr(self.input.as_ref().unwrap()).unwrap().local_modes;
        !modes.contains(LocalModes::ICANON | LocalModes::ECHO)
    }

    pub fn id(&self) -> u64 {
        self.child.id().into()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits until it has printed `text`, on either stream.
    #[track_caller]
    pub fn expect(&self, text: &str) {
        eventually(&format!("{text:?} from {}", self.name), || {
            let ended = self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
            let printed = self.stdout.text() + &self.stderr.text();
            assert!(!ended || printed.contains(text), "{} ended with {printed:?}", self.name);
            when(printed, |printed| printed.contains(text))
        });
    }

    #[track_caller]
    pub fn wait(&mut self) -> Output {
        let status = eventually(&format!("the end of {}", self.name), || {
            let drained = self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
            self.child.try_wait().unwrap().filter(|_| drained).ok_or_else(|| self.stderr.text())
        });
        let code = status.code().unwrap_or_else(|| 128 + status.signal().unwrap());
        Output { code, stdout: self.stdout.text(), stderr: self.stderr.text() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
