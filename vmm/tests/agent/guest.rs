//! Disks and booted guests for the agent's suite.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use ignite_agent_client::{
    Agent, AgentError, Event, Events, ExecEvent, ExecOutput, Hello, Process,
};
use ignite_vmm::{Disk, Engine, Machine, MachineConfig, Nic, scratch};
use tempfile::TempDir;

use super::tap::NETWORK;

/// From Debian's `busybox-static`.
const BUSYBOX: &str = "/bin/busybox";
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Fails a test whose guest does not get there.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future).await.expect("the guest took too long")
}

pub fn process(argv: &[&str]) -> Process {
    Process { argv: argv.iter().map(|&arg| arg.into()).collect(), ..Process::default() }
}

pub fn sh(script: &str) -> Process {
    process(&["sh", "-c", script])
}

pub fn host_tool(argv: &[&str], paths: &[&Path]) -> String {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let output = Command::new(argv[0]).env("PATH", path).args(&argv[1..]).args(paths).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {}: {error}", argv[0]));
    assert!(output.status.success(), "{argv:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub struct Disks(TempDir);

impl Disks {
    /// One program: no shell, no `/etc` and no mount points.
    pub fn bare() -> Self {
        Self::new(&["--all-root"], |root| {
            fs::copy(BUSYBOX, root.join("busybox")).unwrap();
        })
    }

    /// Everything in it, the root folder included, belongs to 5:6.
    pub fn busybox() -> Self {
        Self::new(&["--force-uid=5", "--force-gid=6"], |root| {
            let set_mode = |path: &str, mode| {
                fs::set_permissions(root.join(path), fs::Permissions::from_mode(mode)).unwrap();
            };
            for (folder, mode) in [("bin", 0o755), ("etc", 0o755), ("old", 0o755), ("tmp", 0o1777)]
            {
                fs::create_dir(root.join(folder)).unwrap();
                set_mode(folder, mode);
            }
            set_mode(".", 0o751);
            fs::copy(BUSYBOX, root.join("bin/busybox")).unwrap();
            for applet in host_tool(&[BUSYBOX, "--list"], &[]).lines().filter(|a| *a != "busybox") {
                symlink("busybox", root.join("bin").join(applet)).unwrap();
            }
            for (path, mode, contents) in [
                ("etc/passwd", 0o644, "root:x:0:0::/root:/bin/sh\napp:x:70:71::/srv:/bin/sh\n"),
                ("etc/group", 0o644, "root:x:0:\nwheel:x:10:app\napp:x:71:\n"),
                ("old/file", 0o644, "from the image\n"),
                ("bin/plain", 0o644, "#!/bin/sh\n"),
                ("bin/headless", 0o755, "echo a shell ran this\n"),
                ("bin/orphaned", 0o755, "#!/bin/missing\n"),
            ] {
                fs::write(root.join(path), contents).unwrap();
                set_mode(path, mode);
            }
            symlink("/nowhere/hosts", root.join("etc/hosts")).unwrap();
            symlink("../run/resolv.conf", root.join("etc/resolv.conf")).unwrap();
            symlink("/dev/stdout", root.join("access.log")).unwrap();
        })
    }

    fn new(owner: &[&str], fill: impl FnOnce(&Path)) -> Self {
        let disks = Self(tempfile::tempdir().unwrap());
        let root = disks.path("tree");
        fs::create_dir(&root).unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        fill(&root);
        host_tool(&[&["mkfs.erofs"], owner].concat(), &[&disks.path("image"), &root]);
        scratch::create(&disks.path("scratch"), 10 << 30).unwrap();
        disks
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn config(&self, nic: Option<Nic>) -> MachineConfig {
        fs::write(self.path("initramfs"), ignite_guest::initramfs()).unwrap();
        MachineConfig {
            ceiling_mib: None,
            extended_disks: true,
            shared_disks: Vec::new(),
            ports: 0,
            label: "agent".into(),
            cpu: None,
            lease: None,
            vcpus: 1,
            memory_mib: 96,
            kernel: ignite_guest::kernel::locate().unwrap_or_else(|error| panic!("{error}")),
            initrd: Some(self.path("initramfs")),
            cmdline: ignite_guest::CMDLINE.into(),
            disks: vec![
                Disk { path: self.path("image"), read_only: true },
                Disk { path: self.path("scratch"), read_only: false },
            ],
            nic,
            console: Box::new(File::create(self.path("console")).unwrap()),
        }
    }

    pub fn boot(&self) -> Guest {
        self.boot_with(None)
    }

    pub fn boot_with(&self, nic: Option<Nic>) -> Guest {
        self.boot_as(self.config(nic))
    }

    pub fn boot_as(&self, config: MachineConfig) -> Guest {
        let has_nic = config.nic.is_some();
        let machine = crate::engine().boot(config).unwrap();
        let (agent, events) = Agent::attach(machine.connect_channel().unwrap(), Hello::default());
        let (console, log) = (self.path("console"), Outcome::default());
        Guest { machine, agent, events, next_record: 0, log, has_nic, console }
    }
}

/// What a process has written, and its exit code once it has one.
#[derive(Debug, Default)]
pub struct Outcome {
    pub stdout: String,
    pub stderr: String,
    pub code: Option<i32>,
}

impl Outcome {
    fn push(&mut self, stderr: bool, data: &[u8]) {
        let text = if stderr { &mut self.stderr } else { &mut self.stdout };
        text.push_str(std::str::from_utf8(data).unwrap());
    }

    /// Reads until standard output holds `text`, or to the exit if there is no `text`.
    pub async fn read(mut self, output: &mut ExecOutput, text: Option<&str>) -> Self {
        while self.code.is_none() && !text.is_some_and(|text| self.stdout.contains(text)) {
            match soon(output.next()).await.unwrap() {
                ExecEvent::Output { stderr, data } => self.push(stderr, &data),
                ExecEvent::Exited(code) => self.code = Some(code),
            }
        }
        self
    }
}

pub struct Guest {
    pub machine: Arc<dyn Machine>,
    pub agent: Agent,
    pub events: Events,
    pub next_record: u64,
    /// The workload's events so far.
    pub log: Outcome,
    has_nic: bool,
    console: PathBuf,
}

impl Guest {
    pub async fn start(&self, process: Process) -> Result<(), AgentError> {
        soon(self.agent.start(
            "web.1".into(),
            self.has_nic.then_some(NETWORK),
            process,
            Default::default(),
        ))
        .await
    }

    /// Replaces the channel without warning, and goes on from the last record taken.
    pub fn reattach(&mut self) {
        let channel = self.machine.connect_channel().unwrap();
        (self.agent, self.events) =
            Agent::attach(channel, Hello { next_record: self.next_record, ..Default::default() });
    }

    /// Takes one event, and returns the reason if it is the exit.
    pub async fn take(&mut self) -> Option<String> {
        match soon(self.events.next()).await.expect("the attachment ended") {
            Event::Output { number, stderr, data } => {
                assert_eq!(number, self.next_record);
                self.next_record += 1;
                self.log.push(stderr, &data);
                None
            }
            Event::Exited { code, reason } => {
                self.log.code = Some(code);
                Some(reason)
            }
        }
    }

    pub async fn wait_for(&mut self, text: &str) {
        while !self.log.stdout.contains(text) {
            assert_eq!(self.take().await, None, "{:?}", self.log);
        }
    }

    pub async fn exit(&mut self) -> (i32, String) {
        loop {
            if let Some(reason) = self.take().await {
                return (self.log.code.unwrap(), reason);
            }
        }
    }

    pub async fn run(&self, process: Process) -> Outcome {
        let (_input, mut output) = soon(self.agent.exec(process)).await.unwrap();
        Outcome::default().read(&mut output, None).await
    }

    /// The output of a process that must succeed.
    pub async fn output(&self, process: Process) -> String {
        let outcome = self.run(process.clone()).await;
        assert_eq!(outcome.code, Some(0), "{process:?}: {outcome:?}");
        outcome.stdout
    }

    pub async fn refusal(&self, process: Process) -> AgentError {
        soon(self.agent.exec(process)).await.err().expect("the process started")
    }

    pub async fn wait_until_gone(&self, pid: &str) {
        self.output(sh(&format!("while [ -e /proc/{} ]; do sleep 0.1; done", pid.trim()))).await;
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.machine.destroy();
        if std::thread::panicking() {
            let console = fs::read(&self.console).unwrap_or_default();
            eprintln!("serial console:\n{}", String::from_utf8_lossy(&console));
        }
    }
}
