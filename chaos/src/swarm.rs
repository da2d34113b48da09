//! A swarm of three real daemons for one run, made by `ignite dev up`, and the link between them.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fmt, thread};

use anyhow::{Context, Result, anyhow, ensure};
use ignite_proto::api::node_service_client::NodeServiceClient;
use ignite_proto::api::swarm_service_client::SwarmServiceClient;
use ignite_proto::api::{GetInfoRequest, GetNodeRequest, Info};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::net::{TcpSocket, TcpStream};
use tonic::transport::{Channel, Endpoint};

use crate::host::{in_lab, patience};
use crate::process::{Job, Tool, last_lines};
use crate::report::note;

pub const IP: Tool = Tool::new("ip", "iproute2");
pub const NFT: Tool = Tool::new("nft", "nftables");

/// As `ignite dev` names a node's device, and the file of the bridge's namespace.
const UPLINK: &str = "eth0";
const SWITCH_NETNS: &str = "switch.netns";

/// Cleans up once its standard input closes, which even our being killed brings about. A `dev up`
/// that was interrupted holds the folder's lock for a moment.
const JANITOR: &str = r#"read -r _
for _ in 1 2 3 4 5; do "$0" dev down --dir "$1/swarm" && exec rm -rf "$1"; sleep 2; done; exit 1"#;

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

/// What to drive, and where.
#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Site {
    /// The ignite to drive [default: the one beside this program]
    #[arg(long, global = true, value_name = "PATH")]
    ignite: Option<PathBuf>,
    /// Where the nodes keep their data during the run; its disk's speed is Raft's
    #[arg(long, global = true, value_name = "DIR", default_value = "/var/tmp")]
    work_dir: PathBuf,
}

#[derive(Deserialize)]
pub struct Node {
    pub name: String,
    pub address: Ipv4Addr,
    pub pid: u32,
    pub netns: PathBuf,
    host: String,
    log: PathBuf,
}

impl Node {
    pub async fn channel(&self) -> Result<Channel> {
        let endpoint = Endpoint::from_shared(self.host.clone())?.timeout(patience());
        endpoint.connect().await.with_context(|| format!("cannot reach {}", self.name))
    }

    pub async fn info(&self) -> Result<Info> {
        let mut client = SwarmServiceClient::new(self.channel().await?);
        Ok(client.get_info(GetInfoRequest {}).await?.into_inner())
    }

    pub async fn overlay_address(&self) -> Result<Ipv4Addr> {
        let request = GetNodeRequest { node: self.name.clone(), stale: false };
        let node = NodeServiceClient::new(self.channel().await?).get_node(request).await?;
        let address = node.get_ref().overlay_ip.parse();
        address.with_context(|| format!("{} has no overlay address", self.name))
    }

    /// Connects from this node's namespace.
    pub async fn dial(&self, address: SocketAddr) -> Result<TcpStream> {
        // A namespace belongs to a thread, so a short-lived one enters it. Its socket stays there.
        let open = || -> Result<TcpSocket> {
            let netns = File::open(&self.netns)?;
            move_into_link_name_space(netns.as_fd(), Some(LinkNameSpaceType::Network))?;
            Ok(TcpSocket::new_v4()?)
        };
        let socket = thread::scope(|scope| scope.spawn(open).join());
        let socket = socket.map_err(|_| anyhow!("cannot enter {}'s namespace", self.name))??;
        socket.connect(address).await.with_context(|| format!("cannot connect to {address}"))
    }
}

/// Dropping it removes the daemons, their namespaces and every file of the run.
pub struct Swarm {
    pub nodes: Vec<Node>,
    ignite: PathBuf,
    scratch: PathBuf,
    janitor: Child,
}

impl Swarm {
    pub async fn up(site: &Site, engine: Engine) -> Result<Self> {
        let ignite = match &site.ignite {
            Some(path) => path::absolute(path)?,
            None => env::current_exe()?.with_file_name("ignite"),
        };
        ensure!(ignite.is_file(), "there is no {}; name one with --ignite", ignite.display());
        ensure!(
            rustix::process::geteuid().is_root(),
            "a swarm needs root, for its network namespaces; run this with sudo"
        );
        let scratch = tempfile::Builder::new()
            .prefix("ignite-chaos-")
            .tempdir_in(path::absolute(&site.work_dir)?)
            .context("cannot make a folder for the run; choose another --work-dir")?;
        let janitor = Command::new("/bin/sh")
            .args(["-c", JANITOR])
            .args([&ignite, scratch.path()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start /bin/sh")?;
        let mut swarm = Self { nodes: Vec::new(), ignite, scratch: scratch.keep(), janitor };

        note("Starting three nodes");
        let words = format!("dev up --nodes 3 --engine {engine} --format json --dir");
        let up = Job::new(&swarm.ignite, &words).arg(swarm.file("swarm"));
        let listed = with_timings(up).output().await?;
        swarm.nodes = serde_json::from_str(&listed).context("cannot read the list of nodes")?;
        ensure!(swarm.nodes.len() == 3, "`ignite dev up` did not list three nodes");
        Ok(swarm)
    }

    /// A path for the run's own use.
    pub fn file(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// A client command, for this swarm and no other.
    pub fn ignite(&self, words: &str) -> Job {
        with_timings(Job::new(&self.ignite, words).env("IGNITE_HOST", &self.nodes[0].host))
    }

    /// Loads the swarm's only image, and returns its id.
    pub async fn load(&self, archive: &Path) -> Result<String> {
        self.ignite("load -i").arg(archive).output().await?;
        let ids = self.ignite("images -q").output().await?;
        Ok(ids.lines().next().context("the archive holds no image")?.to_owned())
    }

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

    /// Sets the MTU of every link, and makes each lose this share of the packets that it delivers.
    pub async fn shape(&self, mtu: u16, loss_percent: f64) -> Result<()> {
        let switch = self.file("swarm").join(SWITCH_NETNS);
        for node in &self.nodes {
            for (netns, device) in [(&switch, node.name.as_str()), (&node.netns, UPLINK)] {
                IP.job(&format!("link set {device} mtu {mtu}"))?.inside(netns).output().await?;
            }
            if loss_percent > 0.0 {
                // With offload, what the rule took for one packet would be dozens.
                let unbatch = IP.job(&format!("link set {UPLINK} gso_max_segs 1"))?;
                unbatch.inside(&node.netns).output().await?;
                NFT.job("")?.arg(loss_rules(loss_percent)).inside(&node.netns).output().await?;
            }
        }
        Ok(())
    }

    /// Adds the ends of the nodes' logs to a failure, since they are about to be removed.
    pub fn explain<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| {
            let logs = self.nodes.iter().map(|node| {
                let log = fs::read(&node.log).unwrap_or_default();
                format!("\n{}'s log ends:{}", node.name, last_lines(&String::from_utf8_lossy(&log)))
            });
            anyhow!("{error:#}{}", logs.collect::<String>())
        })
    }
}

impl Drop for Swarm {
    fn drop(&mut self) {
        // Waiting closes its standard input.
        if !self.janitor.wait().is_ok_and(|status| status.success()) {
            let dir = self.file("swarm");
            note(&format!("Cleaning up failed; run `ignite dev down --dir {}`", dir.display()));
        }
    }
}

/// The lab is so slow that the default timings would take live nodes for dead.
fn with_timings(job: Job) -> Job {
    let timings = [
        ("IGNITE_ELECTION_TIMEOUT", "10s"),
        ("IGNITE_DOWN_AFTER", "30s"),
        ("IGNITE_CONNECT_TIMEOUT", "60s"),
    ];
    let unset = timings.into_iter().filter(|(name, _)| in_lab() && env::var_os(name).is_none());
    unset.fold(job, |job, (name, value)| job.env(name, value))
}

/// On arrival, because a sender would be told of a packet dropped on the way out.
fn loss_rules(percent: f64) -> String {
    let lost = (percent * 100.0).round();
    format!(
        "add table ip chaos; \
         add chain ip chaos loss {{ type filter hook prerouting priority -500; }}; \
         add rule ip chaos loss iifname {UPLINK} numgen random mod 10000 < {lost} drop"
    )
}
