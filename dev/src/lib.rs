//! A real swarm on one machine: ordinary daemons, each in a network namespace of its own.
//!
//! The record is written before anything that it describes is made, so `dev down` can undo a
//! `dev up` that was killed at any point. The daemons are this very program, run as `daemon`.

mod enter;
mod form;
mod layout;
mod network;
mod process;
pub mod relay;
mod uplink;

use std::env;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, bail, ensure};
use ignite_client::api::Info;
use ignite_client::{Builder, Client};

pub use self::layout::{MAX_NODES, Node, Options};
use self::layout::{Record, connect_log, record_path, switch_netns};
use self::process::Process;

/// The size of `sun_path`, less its terminator.
const MAX_SOCKET_BYTES: usize = 107;
const UPLINK_TIMEOUT: Duration = Duration::from_secs(30);

/// What [`DevSwarm::up`] has to tell.
pub enum Progress {
    /// Every daemon answers.
    Forming,
    /// With what the first node says of itself.
    Formed(Box<Info>),
    CleanupFailed(Error),
}

/// Empty when the folder holds no swarm.
pub fn nodes_in(dir: &Path) -> Result<Vec<Node>> {
    Ok(Record::load(dir)?.map(|record| record.nodes(dir)).unwrap_or_default())
}

/// Removes the swarm in this folder, if there is one, and returns its nodes' names.
pub fn down(dir: &Path) -> Result<Vec<String>> {
    let names: Vec<_> = nodes_in(dir)?.iter().map(Node::name).collect();
    if !names.is_empty() {
        DevSwarm::open(dir)?.destroy()?;
    }
    Ok(names)
}

/// Returns a command that runs on a node's network. It takes no lock, because the program may run
/// for long.
pub fn enter(dir: &Path, name: &str, program: &OsStr) -> Result<Command> {
    let record = Record::load(dir)?.with_context(|| no_swarm(dir))?;
    let nodes = record.nodes(dir);
    let Some(node) = nodes.iter().find(|node| node.name() == name) else {
        bail!("no such dev node: {name}; there are node1 to node{}", nodes.len());
    };
    require_root()?;
    ensure!(
        network::is_namespace(&node.netns()),
        "cannot enter {name}'s network; after a reboot, run `ignite dev start {name}`"
    );
    let mut command = Command::new(program);
    enter::on_start(&mut command, dir, &record, node)?;
    command.env("IGNITE_HOST", node.host().to_string());
    if record.helpers.is_none() {
        // No proxy can be reached from in there.
        command.env("no_proxy", "*").env("NO_PROXY", "*");
    }
    Ok(command)
}

fn no_swarm(dir: &Path) -> String {
    format!("there is no dev swarm in {}; run `ignite dev up`", dir.display())
}

fn require_root() -> Result<()> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "`ignite dev` needs root, for its network namespaces; run it with sudo"
    );
    Ok(())
}

fn lock(dir: &Path) -> Result<File> {
    let folder = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => {
            bail!("another `ignite dev` is at work in {}; wait for it", dir.display())
        }
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock the dev swarm's folder"),
    }
}

/// A dev swarm that this process alone may change.
pub struct DevSwarm {
    dir: PathBuf,
    record: Record,
    _lock: File,
}

impl DevSwarm {
    pub fn open(dir: &Path) -> Result<Self> {
        let missing = || no_swarm(dir);
        Record::load(dir)?.with_context(missing)?;
        require_root()?;
        let _lock = lock(dir)?;
        Ok(Self { dir: dir.to_owned(), record: Record::load(dir)?.with_context(missing)?, _lock })
    }

    /// Leaves a working swarm, or nothing. It gives up if `interruption` gives an error first.
    pub async fn up(
        dir: &Path,
        options: Options<'_>,
        client: &Builder,
        interruption: impl Future<Output = Error>,
        mut tell: impl FnMut(Progress),
    ) -> Result<Self> {
        require_root()?;
        let mut swarm = Self::claim(dir, options)?;
        let built = tokio::select! {
            built = swarm.build(client, &mut tell) => built,
            error = interruption => Err(error),
        };
        let Err(error) = built else { return Ok(swarm) };
        if let Err(also) = swarm.destroy() {
            tell(Progress::CleanupFailed(also));
        }
        Err(error)
    }

    /// Takes the folder, provided that nothing in it would later be mistaken for ours.
    fn claim(dir: &Path, options: Options<'_>) -> Result<Self> {
        let record = Record::new(options, dir.ancestors().take_while(|d| !d.exists()).count());
        let nodes = record.nodes(dir);
        ensure!(
            nodes.iter().all(|node| node.socket().as_os_str().len() <= MAX_SOCKET_BYTES),
            "{} is too long a path for the nodes' sockets; choose a shorter one with --dir",
            dir.display()
        );
        let made = DirBuilder::new().recursive(true).mode(0o755).create(dir);
        made.with_context(|| format!("cannot create {}", dir.display()))?;
        let _lock = lock(dir)?;
        ensure!(
            Record::load(dir)?.is_none(),
            "there is a dev swarm in {} already; run `ignite dev down` first, or give another --dir",
            dir.display()
        );
        let ours = nodes.into_iter().map(|node| node.dir).chain([switch_netns(dir)]);
        if let Some(taken) =
            ours.chain(record.connect_files(dir)).find(|path| path.symlink_metadata().is_ok())
        {
            bail!("{} exists already; move it, or give another --dir", taken.display());
        }
        record.save(dir)?;
        Ok(Self { dir: dir.to_owned(), record, _lock })
    }

    async fn build(&mut self, client: &Builder, mut tell: impl FnMut(Progress)) -> Result<()> {
        let nodes = self.nodes();
        for node in &nodes {
            let made = DirBuilder::new().mode(0o755).create(&node.dir);
            made.with_context(|| format!("cannot create {}", node.dir.display()))?;
        }
        network::create(&switch_netns(&self.dir), &nodes).await?;
        self.connect().await?;
        let started = self.launch(nodes, client).await?;
        tell(Progress::Forming);
        form::form(&started).await?;
        if let Some((_, first)) = started.first() {
            tell(Progress::Formed(first.get_info().await?.into()));
        }
        Ok(())
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.record.nodes(&self.dir)
    }

    fn named(&self, names: &[String]) -> Result<Vec<Node>> {
        let mut nodes = self.nodes();
        if let Some(name) = names.iter().find(|name| nodes.iter().all(|node| node.name() != **name))
        {
            bail!("no such dev node: {name}; there are node1 to node{}", nodes.len());
        }
        nodes.retain(|node| names.contains(&node.name()));
        Ok(nodes)
    }

    pub fn kill(&self, names: &[String]) -> Result<()> {
        self.named(names)?.iter().try_for_each(|node| self.kill_node(node))
    }

    fn kill_node(&self, node: &Node) -> Result<()> {
        let daemon = self.record.daemons[node.index()].as_ref();
        daemon.map_or(Ok(()), |daemon| daemon.kill_with_children(&node.netns()))
    }

    pub async fn start(&mut self, names: &[String], client: &Builder) -> Result<()> {
        let mut stopped = self.named(names)?;
        stopped.retain(|node| node.pid.is_none());
        let all = self.nodes();
        if all.iter().all(|node| node.pid.is_none() && !network::is_namespace(&node.netns())) {
            // The machine has rebooted, which kept the nodes' data and not their network.
            self.remove_network()?;
            network::create(&switch_netns(&self.dir), &all).await?;
        }
        self.connect().await?;
        let started = self.launch(stopped, client).await?;
        let live = self.nodes().iter().filter(|node| node.pid.is_some()).count();
        if live > all.len() / 2 {
            for (_, client) in &started {
                form::await_return(client).await;
            }
        }
        Ok(())
    }

    /// Starts a connected swarm's helpers, unless they run.
    async fn connect(&mut self) -> Result<()> {
        let is_whole =
            |helpers: &Vec<Process>| helpers.iter().filter(|it| it.is_alive()).count() == 2;
        if self.record.helpers.as_ref().is_none_or(is_whole) {
            return Ok(());
        }
        self.disconnect()?;
        let (switch, log_path) = (switch_netns(&self.dir), connect_log(&self.dir));
        let log = File::options().create(true).append(true).open(&log_path)?;
        let uplink = uplink::start(&self.dir, &switch, &log)?;
        self.record.helpers = Some(vec![uplink.clone()]);
        self.record.save(&self.dir)?;
        let began = Instant::now();
        while let Err(error) =
            network::route_through(&switch, uplink::DEVICE, uplink::ROUTER, &self.nodes()).await
        {
            if !uplink.is_alive() || began.elapsed() > UPLINK_TIMEOUT {
                let said = fs::read_to_string(&log_path).unwrap_or_default();
                return Err(error.context(format!("slirp4netns did not start ({})", said.trim())));
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        let mut relay = Command::new(env::current_exe()?);
        relay.args(["dev", "relay", "--dir"]).arg(&self.dir);
        relay.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        self.record.helpers = Some(vec![uplink, Process::spawn(relay)?]);
        self.record.save(&self.dir)
    }

    fn disconnect(&self) -> Result<()> {
        self.record.helpers.iter().flatten().try_for_each(Process::kill)
    }

    /// Starts these nodes' daemons side by side, and waits until each answers.
    async fn launch(&mut self, nodes: Vec<Node>, client: &Builder) -> Result<Vec<(Node, Client)>> {
        let mut daemons = Vec::new();
        for node in &nodes {
            let daemon =
                self.spawn(node).with_context(|| format!("cannot start {}", node.name()))?;
            self.record.daemons[node.index()] = Some(daemon.clone());
            self.record.save(&self.dir)?;
            daemons.push(daemon);
        }
        let mut started = Vec::new();
        for (node, daemon) in nodes.into_iter().zip(daemons) {
            let connected = form::connect(client, &node, &daemon).await?;
            // Whoever ran `sudo ignite dev up` can then use the swarm without sudo.
            if let Some(user) = env::var("SUDO_UID").ok().and_then(|id| id.parse().ok()) {
                std::os::unix::fs::lchown(node.socket(), Some(user), None)?;
            }
            started.push((node, connected));
        }
        Ok(started)
    }

    fn spawn(&self, node: &Node) -> Result<Process> {
        let log = File::options().create(true).append(true).open(node.log())?;
        let mut command = Command::new(env::current_exe()?);
        command.args(["daemon", "--name", &node.name(), "--engine", &self.record.engine]);
        command.arg("--data-dir").arg(node.data_dir()).arg("--socket").arg(node.socket());
        // The machine's own file is for the machine's own node.
        command.env("IGNITE_CONFIG", env::var_os("IGNITE_CONFIG").unwrap_or("/dev/null".into()));
        command.envs(self.record.settings.iter().filter(|(name, _)| env::var_os(name).is_none()));
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        enter::on_start(&mut command, &self.dir, &self.record, node)?;
        Process::spawn(command)
    }

    fn remove_network(&self) -> Result<()> {
        let namespaces = self.nodes().iter().map(Node::netns).collect::<Vec<_>>();
        namespaces.iter().try_for_each(|path| network::remove_namespace(path))?;
        network::remove_namespace(&switch_netns(&self.dir))
    }

    fn destroy(self) -> Result<()> {
        let nodes = self.nodes();
        nodes.iter().try_for_each(|node| self.kill_node(node))?;
        self.disconnect()?;
        self.remove_network()?;
        // A start that failed may not have made them.
        self.record.connect_files(&self.dir).for_each(|file| drop(fs::remove_file(file)));
        for node in nodes {
            match fs::remove_dir_all(&node.dir) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                other => other.with_context(|| format!("cannot remove {}", node.dir.display()))?,
            }
        }
        fs::remove_file(record_path(&self.dir))?;
        for dir in self.dir.ancestors().take(self.record.made_dirs) {
            // One that now holds something else stays.
            let _ = fs::remove_dir(dir);
        }
        Ok(())
    }
}
