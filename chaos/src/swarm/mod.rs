//! A swarm of real daemons for one run, each in a network namespace of its own.

mod guests;
mod leftovers;
mod node;

use std::path::{Path, PathBuf};
use std::{env, fmt, fs};

use anyhow::{Context, Result, anyhow, ensure};
use ignite_client::api::{
    GetJoinTokenRequest, InitSwarmRequest, JoinSwarmRequest, NodeInfo, NodeRole, NodeStatus,
};
use ignite_swarm::plan::seats;
use serde::Serialize;
use serde_json::{Value, json};

pub use self::guests::Guests;
pub use self::node::Node;
use crate::host::in_lab;
use crate::image;
use crate::lan::Lan;
use crate::preload;
use crate::process::{Job, eventually, last_lines};
use crate::report::note;
use crate::site::{Scratch, Site};

/// Among a node's files. If it exists, it is that node's `--shared-dir`.
pub const SHARED_DIR: &str = "shared";
/// Of a larger swarm, only the first nodes explain a failure.
const MAX_LOGS: usize = 9;

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    Auto,
    Kvm,
    Qemu,
}

impl fmt::Display for Engine {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Auto => "auto",
            Self::Kvm => "kvm",
            Self::Qemu => "qemu",
        })
    }
}

/// Dropping it ends the daemons, and removes their namespaces and every file of the run.
pub struct Swarm {
    pub nodes: Vec<Node>,
    pub lan: Lan,
    engine: Engine,
    ignite: PathBuf,
    scratch: Scratch,
}

impl Swarm {
    /// The hosts, with no daemon yet.
    pub async fn new(site: &Site, engine: Engine, hosts: usize) -> Result<Self> {
        let (ignite, lan, scratch) = (site.ignite()?, Lan::new(hosts).await?, site.scratch()?);
        // Guests' outside names go no further than their node's loopback.
        fs::write(scratch.file("resolv.conf"), "nameserver 127.0.0.1\n")?;
        let nodes = (0..hosts).map(|index| Node::new(&lan, index, &scratch.file("")));
        Ok(Self { nodes: nodes.collect::<Result<_>>()?, lan, engine, ignite, scratch })
    }

    pub async fn up(site: &Site, engine: Engine, nodes: usize) -> Result<Self> {
        let swarm = Self::new(site, engine, nodes).await?;
        swarm.explain(swarm.form(nodes).await)?;
        Ok(swarm)
    }

    /// Makes a swarm of the first `count` hosts.
    pub async fn form(&self, count: usize) -> Result<()> {
        note(&format!("Starting {count} nodes"));
        let (first, members) = (&self.nodes[0], &self.nodes[..count]);
        members.iter().try_for_each(|node| self.spawn(node))?;
        first.await_api().await?;
        let advertise_addr = first.address.to_string();
        first.client.init_swarm(InitSwarmRequest { advertise_addr, ..Default::default() }).await?;
        for node in &members[1..] {
            node.await_api().await?;
            self.join(node, first).await?;
        }
        self.await_ready(first, count).await.map(drop)
    }

    pub fn spawn(&self, node: &Node) -> Result<()> {
        let daemon =
            Job::new(&self.ignite, &format!("daemon --config /dev/null --engine {}", self.engine));
        let daemon = match node.file(SHARED_DIR) {
            shared if shared.exists() => daemon.env("IGNITE_SHARED_DIR", shared),
            _ => daemon,
        };
        node.spawn(
            with_timings(preload::add_to(daemon, self, node))
                .env("IGNITE_STOP_VMS", "true")
                .env("IGNITE_RESOLV_CONF", self.file("resolv.conf")),
        )
    }

    pub async fn start(&self, node: &Node) -> Result<()> {
        self.spawn(node)?;
        node.await_api().await
    }

    pub async fn join(&self, node: &Node, through: &Node) -> Result<()> {
        let join = through.client.get_join_token(GetJoinTokenRequest::default()).await?;
        let advertise_addr = node.address.to_string();
        let request = JoinSwarmRequest { token: join.token, address: join.address, advertise_addr };
        node.client
            .join_swarm(request)
            .await
            .with_context(|| format!("{} cannot join", node.name))?;
        Ok(())
    }

    /// Waits until there are this many members, all ready, and as many vote as should.
    pub async fn await_ready(&self, through: &Node, count: usize) -> Result<Vec<NodeInfo>> {
        let check = async || {
            let members = through.members().await?;
            let ready = members.iter().filter(|node| node.status() == NodeStatus::Ready).count();
            let voters = members.iter().filter(|node| node.role() != NodeRole::Learner).count();
            ensure!(
                members.len() == count && ready == count && voters == seats(count),
                "{ready} of {} are ready, and {voters} vote",
                members.len()
            );
            Ok(members)
        };
        eventually(&format!("{count} ready nodes"), async || Ok(check().await)).await
    }

    /// A path for the run's own use.
    pub fn file(&self, name: &str) -> PathBuf {
        self.scratch.file(name)
    }

    pub fn named(&self, name: &str) -> Result<&Node> {
        self.nodes
            .iter()
            .find(|node| node.name == name)
            .with_context(|| format!("no node {name:?}"))
    }

    /// A client command, for this swarm and no other.
    pub fn ignite(&self, words: &str) -> Job {
        let host = format!("unix://{}", self.nodes[0].file("socket").display());
        with_timings(Job::new(&self.ignite, words).env("IGNITE_HOST", host))
    }

    /// Loads the swarm's only image, and returns its id.
    pub async fn load(&self, archive: &Path) -> Result<String> {
        self.ignite("load -i").arg(archive).output().await?;
        let ids = self.ignite("images -q").output().await?;
        Ok(ids.lines().next().context("the archive holds no image")?.to_owned())
    }

    pub async fn load_busybox(&self) -> Result<()> {
        image::pack_busybox(&self.file("busybox.tar"))?;
        self.load(&self.file("busybox.tar")).await.map(drop)
    }

    /// As the first node knows it.
    pub async fn leader(&self) -> Result<String> {
        Ok(self.nodes[0].info().await?.swarm.unwrap_or_default().leader)
    }

    /// What is under test.
    pub async fn describe_build(&self) -> Result<Value> {
        let info = self.nodes[0].info().await?;
        let timings = ["IGNITE_ELECTION_TIMEOUT", "IGNITE_DOWN_AFTER"];
        let is_tuned = in_lab() || timings.iter().any(|name| env::var_os(name).is_some());
        Ok(json!({
            "ignite": self.ignite.to_string_lossy(),
            "version": info.version,
            "engine": info.engine,
            "timings": if is_tuned { "changed" } else { "default" },
            "chaos_profile": if cfg!(debug_assertions) { "debug" } else { "release" },
        }))
    }

    /// Adds the ends of the nodes' logs to a failure, since they are about to be removed.
    pub fn explain<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| {
            let logs = self.nodes.iter().take(MAX_LOGS).map(|node| {
                let log = fs::read(node.file("log")).unwrap_or_default();
                format!("\n{}'s log ends:{}", node.name, last_lines(&String::from_utf8_lossy(&log)))
            });
            anyhow!("{error:#}{}", logs.collect::<String>())
        })
    }
}

/// The lab is so slow that the default timings would take live nodes for dead.
fn with_timings(job: Job) -> Job {
    let timings = [
        ("IGNITE_ELECTION_TIMEOUT", "6s"),
        ("IGNITE_DOWN_AFTER", "20s"),
        ("IGNITE_CONNECT_TIMEOUT", "60s"),
    ];
    let unset = timings.into_iter().filter(|(name, _)| in_lab() && env::var_os(name).is_none());
    unset.fold(job, |job, (name, value)| job.env(name, value))
}
