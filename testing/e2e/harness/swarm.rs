//! Swarms for tests: one that a test has to itself, and one that a binary's tests share.

use std::ops::Deref;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Stdio};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::{fs, thread};

use serde_json::Value;

use super::command::{IGNITE, ignite_at};
use super::{Command, column, eventually, image, in_lab, text, when};

/// A swarm keeps every core busy, so tests that use one run one at a time.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Swarm {
    /// The `ignite` that started it, and that runs its commands.
    binary: String,
    /// Holds the swarm's folder, and the test's own files.
    scratch: PathBuf,
    nodes: Vec<Value>,
    /// Cleans up when its standard input closes, which even a killed test brings about.
    janitor: Child,
}

impl Swarm {
    /// Each node offers 1 GiB to VMs, unless `settings` say otherwise.
    pub fn up(nodes: usize, settings: &[(&str, &str)]) -> Self {
        Self::up_with(IGNITE, nodes, settings)
    }

    /// As [`Swarm::up`], with another build of `ignite` as its nodes and its client.
    pub fn up_with(binary: &str, nodes: usize, settings: &[(&str, &str)]) -> Self {
        let scratch = tempfile::Builder::new().prefix("ignite-").tempdir().unwrap().keep();
        let janitor = process::Command::new("sh")
            .args(["-c", r#"read -r _; "$0" dev down --dir "$1/swarm" && rm -r "$1""#, IGNITE])
            .arg(&scratch)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .unwrap();
        let mut swarm = Self { binary: binary.into(), scratch, nodes: Vec::new(), janitor };
        // Generous, so that a loaded machine causes no failover that a test did not ask for.
        let (election, down) = if in_lab() { ("6s", "20s") } else { ("1s", "5s") };
        let timings = [("IGNITE_ELECTION_TIMEOUT", election), ("IGNITE_DOWN_AFTER", down)];
        let up = swarm.any(&format!("dev up --nodes {nodes} --engine {}", crate::ENGINE));
        // Guests' outside names go no further than their node's loopback.
        fs::write(swarm.file("resolv.conf"), "nameserver 127.0.0.1\n").unwrap();
        let up = up.env("IGNITE_RESOLV_CONF", swarm.file("resolv.conf"));
        let settings = timings.iter().chain(&[("IGNITE_MEMORY", "1G")]).chain(settings);
        swarm.nodes = settings.fold(up, |up, (name, value)| up.env(name, value)).list();
        swarm
    }

    /// A path for the test's own use.
    pub fn file(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// A command for the first live node.
    pub fn any(&self, words: &str) -> Command {
        self.any_with(&self.binary, words)
    }

    /// As [`Swarm::any`], with another build of `ignite` as the client.
    pub fn any_with(&self, binary: &str, words: &str) -> Command {
        let live = self.nodes.iter().map(|node| text(node, "host")).find(|host| {
            std::os::unix::net::UnixStream::connect(host.trim_start_matches("unix://")).is_ok()
        });
        let command = ignite_at(binary, words).env("IGNITE_DEV_DIR", self.file("swarm"));
        let command = command.env("DOCKER_CONFIG", self.file("docker"));
        live.into_iter().fold(command, |command, host| command.env("IGNITE_HOST", host))
    }

    pub fn on(&self, node: &str, words: &str) -> Command {
        self.any(words).env("IGNITE_HOST", self.detail(node, "host"))
    }

    /// A field of `dev ls` that never changes.
    pub fn detail(&self, node: &str, field: &str) -> String {
        text(self.nodes.iter().find(|item| item["name"] == node).expect(node), field)
    }

    pub fn names(&self) -> Vec<String> {
        column(&self.nodes, "name")
    }

    /// A node that is none of these.
    pub fn other_than(&self, nodes: &[&str]) -> String {
        self.names().into_iter().find(|name| !nodes.contains(&name.as_str())).unwrap()
    }

    pub fn pid(&self, node: &str) -> u64 {
        let nodes = self.any("dev ls").list();
        nodes.iter().find(|item| item["name"] == node).unwrap()["pid"].as_u64().unwrap()
    }

    /// Stops a node as systemd would, and returns once it has gone.
    pub fn terminate(&self, node: &str) {
        let pid = self.pid(node);
        Command::new("kill").arg(pid.to_string()).ok();
        eventually("the daemon to end", || when(super::session_of(pid), Vec::is_empty));
    }

    /// A program to run in a node's network namespace.
    pub fn inside(&self, node: &str, program: &str) -> Command {
        let nsenter = Command::new("nsenter").arg(format!("--net={}", self.detail(node, "netns")));
        nsenter.arg(program).env("DOCKER_CONFIG", self.file("docker"))
    }

    /// Fetches `PORT/PATH` from a node's loopback.
    pub fn get(&self, node: &str, path: &str) -> Result<String, String> {
        let curl = self.inside(node, "curl").args("-sS --noproxy * --fail-with-body");
        curl.arg(format!("http://127.0.0.1:{path}")).try_ok()
    }

    /// Makes a client certificate, and returns its folder.
    pub fn client_cert(&self, name: &str, flags: &str) -> PathBuf {
        let folder = self.file(&format!("cert-{name}"));
        self.any(&format!("swarm client-cert {flags} {name} -o")).arg(&folder).ok();
        folder
    }

    /// IP:PORT.
    pub fn endpoint(&self, node: &str) -> String {
        format!("{}:{}", self.detail(node, "address"), ignite_node::DEFAULT_PORT)
    }

    /// A command over TLS to these nodes, from node1's network.
    pub fn remote(&self, cert: &Path, nodes: &[&str], words: &str) -> Command {
        let hosts: Vec<_> =
            nodes.iter().map(|node| format!("tcp://{}", self.endpoint(node))).collect();
        let command = self.inside("node1", IGNITE).args(words);
        command.env("IGNITE_HOST", hosts.join(",")).env("IGNITE_CERT_PATH", cert)
    }

    /// The files in a node's data folder.
    pub fn files(&self, node: &str) -> Vec<PathBuf> {
        fn walk(dir: &Path) -> Vec<PathBuf> {
            let entries = fs::read_dir(dir).into_iter().flatten().flatten();
            entries.flat_map(|entry| [vec![entry.path()], walk(&entry.path())].concat()).collect()
        }
        walk(self.detail(node, "data_dir").as_ref())
    }

    pub fn load(&self, node: &str, name: &str) -> String {
        self.on(node, "load -i").arg(image(&format!("{name}.tar"))).ok()
    }

    #[track_caller]
    pub fn inspect(&self, name: &str) -> Value {
        self.any("inspect").arg(name).list().remove(0)
    }

    #[track_caller]
    pub fn leader(&self) -> String {
        eventually("a leader", || {
            let nodes = self.any("node ls").try_list()?;
            let leader = nodes.iter().find(|node| node["role"] == "leader");
            leader.map(|node| text(node, "name")).ok_or(format!("{nodes:?}"))
        })
    }

    /// Waits until `node` sees exactly this many ready nodes, of which this many vote.
    #[track_caller]
    pub fn await_members(&self, node: &str, ready: usize, voters: usize) -> Vec<Value> {
        eventually(&format!("{ready} ready nodes and {voters} voters"), || {
            when(self.on(node, "node ls").try_list()?, |nodes| {
                let up = nodes.iter().filter(|node| node["status"] == "ready");
                up.clone().count() == ready
                    && up.filter(|node| node["role"] != "learner").count() == voters
            })
        })
    }

    /// Waits until exactly this many of a service's replicas run, and returns them.
    #[track_caller]
    pub fn await_replicas(&self, service: &str, count: usize) -> Vec<Value> {
        let is_running = |vm: &Value| vm["state"] == "running";
        let mut vms = eventually(&format!("{count} replicas of {service}"), || {
            let vms = self.any("service ps").arg(service).try_list()?;
            when(vms, |vms| vms.iter().filter(|vm| is_running(vm)).count() == count)
        });
        vms.retain(is_running);
        vms
    }

    pub fn join_command(&self, node: &str, token: &str, through: &str) -> Command {
        self.on(node, &format!("swarm join --token {token} {}", self.detail(through, "address")))
    }

    /// Brings back every node, and removes every service, VM, volume and untagged image.
    fn reset(&self) {
        self.any("dev start").args(&self.names().join(" ")).ok();
        self.await_members("node1", self.nodes.len(), self.nodes.len());
        for node in
            self.any("node ls").list().iter().filter(|node| node["availability"] != "active")
        {
            self.any("node update --availability active").arg(text(node, "name")).ok();
        }
        for (list, remove) in
            [("service ls -q", "service rm"), ("ps -a -q", "rm -f"), ("volume ls -q", "volume rm")]
        {
            let ids = self.any(list).ok();
            if !ids.is_empty() {
                self.any(remove).args(&ids).ok();
            }
        }
        self.any("image prune").ok();
    }

    fn print_logs_on_failure(&self) {
        for node in self.nodes.iter().filter(|_| thread::panicking()) {
            let log = fs::read_to_string(text(node, "log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(25)..].join("\n");
            eprintln!("--- the end of {}'s log\n{tail}", text(node, "name"));
        }
    }
}

impl Drop for Swarm {
    fn drop(&mut self) {
        self.print_logs_on_failure();
        // Waiting closes its standard input.
        let _ = self.janitor.wait();
    }
}

/// A test's turn with the shared swarm.
pub struct Shared {
    swarm: &'static Swarm,
    _turn: MutexGuard<'static, ()>,
}

/// Three ready nodes that hold the BusyBox image, with no service or VM.
pub fn shared() -> Shared {
    static SWARM: OnceLock<Swarm> = OnceLock::new();
    let _turn = take_turn();
    let swarm = SWARM.get_or_init(|| {
        let swarm = Swarm::up(3, &[]);
        swarm.load("node1", "busybox");
        swarm
    });
    let shared = Shared { swarm, _turn };
    shared.reset();
    shared
}

impl Deref for Shared {
    type Target = Swarm;

    fn deref(&self) -> &Swarm {
        self.swarm
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.swarm.print_logs_on_failure();
    }
}
