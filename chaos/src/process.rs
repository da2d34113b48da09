//! Other programs: finding them, running them in a namespace, and making sure that they end.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::host::patience;

const POLL: Duration = Duration::from_millis(4);
const MAX_POLL: Duration = Duration::from_millis(500);
const GRACE: Duration = Duration::from_secs(10);
const LAST_LINES: usize = 12;

/// A program from a Debian package.
#[derive(Clone, Copy)]
pub struct Tool {
    program: &'static str,
    package: &'static str,
}

impl Tool {
    pub const fn new(program: &'static str, package: &'static str) -> Self {
        Self { program, package }
    }

    pub fn path(self) -> Result<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
        let mut paths =
            unpacked().into_iter().chain(folders).map(|folder| folder.join(self.program));
        let found = paths.find(|path| path.is_file());
        found.with_context(|| format!("{} is missing; install {}", self.program, self.package))
    }

    /// `words` are split at spaces, so paths go through [`Job::arg`].
    pub fn job(self, words: &str) -> Result<Job> {
        Ok(Job::new(&self.path()?, words))
    }

    /// The first line that it prints for this flag.
    pub async fn version(self, flag: &str) -> Result<String> {
        let mut process = self.job(flag)?.spawn()?;
        // Some count the request as bad usage, and answer all the same.
        let _ = process.finish(patience()).await;
        Ok(process.printed().lines().next().unwrap_or_default().trim().to_owned())
    }
}

/// Where `scripts/setup` unpacks the servers that Debian would start on installing them.
pub fn unpacked() -> Option<PathBuf> {
    ignite_guest::kernel::cache_dir().ok().map(|cache| cache.join("peers/usr/sbin"))
}

/// Names every missing package at once, before anything is started.
pub fn require(tools: &[Tool]) -> Result<()> {
    let missing = tools.iter().filter(|tool| tool.path().is_err());
    let (programs, packages): (Vec<_>, Vec<_>) =
        missing.map(|tool| (tool.program, tool.package)).unzip();
    ensure!(
        programs.is_empty(),
        "cannot find {}; on Debian, run: apt-get install {}",
        programs.join(", "),
        packages.join(" ")
    );
    Ok(())
}

/// A command that has yet to start.
pub struct Job {
    command: Command,
    netns: Option<PathBuf>,
    log: Option<PathBuf>,
    stdout: Option<OwnedFd>,
}

impl Job {
    pub fn new(program: &Path, words: &str) -> Self {
        let mut command = Command::new(program);
        command.args(words.split_whitespace()).stdin(Stdio::null());
        Self { command, netns: None, log: None, stdout: None }
    }

    pub fn arg(mut self, word: impl AsRef<OsStr>) -> Self {
        self.command.arg(word);
        self
    }

    /// More words, split at spaces.
    pub fn words(mut self, words: &str) -> Self {
        self.command.args(words.split_whitespace());
        self
    }

    pub fn stdin(mut self, file: File) -> Self {
        self.command.stdin(file);
        self
    }

    /// Makes this its standard input and output.
    pub fn talk_over(mut self, socket: UnixStream) -> Result<Self> {
        self.command.stdin(OwnedFd::from(socket.try_clone()?));
        Ok(Self { stdout: Some(socket.into()), ..self })
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn dir(mut self, dir: &Path) -> Self {
        self.command.current_dir(dir);
        self
    }

    pub fn inside(self, netns: &Path) -> Self {
        Self { netns: Some(netns.to_owned()), ..self }
    }

    /// Appends its standard error to this file.
    pub fn log_to(self, log: &Path) -> Self {
        Self { log: Some(log.to_owned()), ..self }
    }

    pub fn spawn(mut self) -> Result<Process> {
        let program = Path::new(self.command.get_program());
        let name = program.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let netns = self.netns.map(File::open).transpose().context("cannot open a namespace")?;
        // Files, unlike pipes, need no reader while a measurement runs.
        let append = |log| File::options().read(true).append(true).create(true).open(log);
        let (stdout, stderr) =
            (tempfile::tempfile()?, self.log.map_or_else(tempfile::tempfile, append)?);
        let output = self.stdout.map_or_else(|| stdout.try_clone().map(OwnedFd::from), Ok)?;
        // In a group of its own, a Ctrl-C reaches it only through us, and in order.
        self.command.stdout(output).stderr(stderr.try_clone()?).process_group(0);
        // SAFETY: between fork and exec the closure only makes system calls: it takes no lock and
        // allocates nothing.
        unsafe {
            self.command.pre_exec(move || {
                if let Some(netns) = &netns {
                    move_into_link_name_space(netns.as_fd(), Some(LinkNameSpaceType::Network))?;
                }
                Ok(set_parent_process_death_signal(Some(Signal::TERM))?)
            });
        }
        let child = self.command.spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Process { name, child, stdout, stderr })
    }

    /// Runs it to a successful end, and returns its standard output.
    pub async fn output(self) -> Result<String> {
        self.spawn()?.finish(patience()).await
    }
}

/// A child that is ended when this is dropped.
pub struct Process {
    name: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Process {
    pub async fn finish(&mut self, limit: Duration) -> Result<String> {
        self.poll(limit, MAX_POLL).await
    }

    /// As [`Process::finish`], for one that is being timed.
    pub async fn wait(&mut self, limit: Duration) -> Result<String> {
        self.poll(limit, POLL).await
    }

    async fn poll(&mut self, limit: Duration, longest: Duration) -> Result<String> {
        let start = Instant::now();
        loop {
            match self.child.try_wait()? {
                Some(status) if status.success() => return Ok(contents(&self.stdout)),
                Some(status) => return Err(self.failure(&format!("failed ({status})"))),
                None if start.elapsed() > limit => return Err(self.failure("did not finish")),
                None => tokio::time::sleep((start.elapsed() / 10).clamp(POLL, longest)).await,
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing once it has ended, when its id may be another's.
    pub fn signal(&mut self, signal: Signal) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub fn check_alive(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => Err(self.failure(&format!("has ended ({status})"))),
            None => Ok(()),
        }
    }

    /// Tries `attempt` until it succeeds, for as long as this process lives.
    pub async fn until<T>(&mut self, attempt: impl AsyncFn(&Self) -> Result<T>) -> Result<T> {
        let name = self.name.clone();
        eventually(&format!("{name} to be ready"), async || {
            self.check_alive()?;
            Ok(attempt(self).await)
        })
        .await
    }

    pub fn printed(&self) -> String {
        contents(&self.stdout) + &contents(&self.stderr)
    }

    fn failure(&self, what: &str) -> anyhow::Error {
        anyhow::anyhow!("{} {what}{}", self.name, last_lines(&self.printed()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let start = Instant::now();
        // Asked first, so that it ends its own workers and removes its own sockets.
        self.signal(Signal::TERM);
        while matches!(self.child.try_wait(), Ok(None)) && start.elapsed() < GRACE {
            thread::sleep(POLL);
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Polls `check`. Its inner error means "not yet", and its outer one "never".
pub async fn eventually<T>(what: &str, check: impl AsyncFnMut() -> Result<Result<T>>) -> Result<T> {
    eventually_within(patience(), what, check).await
}

pub async fn eventually_within<T>(
    limit: Duration,
    what: &str,
    mut check: impl AsyncFnMut() -> Result<Result<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        match check().await? {
            Ok(value) => return Ok(value),
            Err(seen) if start.elapsed() > limit => {
                bail!("gave up waiting for {what}: {seen:#}")
            }
            Err(_) => tokio::time::sleep((start.elapsed() / 10).clamp(POLL, MAX_POLL)).await,
        }
    }
}

/// The end of some output, indented to follow a message, and safe for a terminal.
pub fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    let last = &lines[lines.len().saturating_sub(LAST_LINES)..];
    last.iter().map(|line| format!("\n  {}", line.replace(char::is_control, " "))).collect()
}

/// Leaves alone the file's position, which the child shares.
fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().map_or(0, |file| file.len() as usize)];
    let _ = file.read_exact_at(&mut bytes, 0);
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHELL: Tool = Tool::new("sh", "dash");

    #[test]
    fn every_missing_package_is_named() {
        let tools = [Tool::new("no-such-a", "pack-a"), SHELL, Tool::new("no-such-b", "pack-b")];
        assert!(require(&tools).unwrap_err().to_string().ends_with("install pack-a pack-b"));
    }

    #[tokio::test]
    async fn a_failure_carries_the_end_of_its_log_and_a_dropped_child_ends() {
        let failing = SHELL.job("-c").unwrap().arg("echo no room >&2; exit 3");
        let error = failing.output().await.unwrap_err().to_string();
        assert_eq!(error, "sh failed (exit status: 3)\n  no room");

        let sleeper = SHELL.job("-c").unwrap().arg("exec sleep 600").spawn().unwrap();
        let entry = format!("/proc/{}", sleeper.child.id());
        drop(sleeper);
        assert!(!Path::new(&entry).exists());
    }
}
