//! Finding a node and connecting to its API. A connection is handed out only once the daemon has
//! answered, so a missing, forbidden or frozen one is reported at once and by name.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use hyper_util::rt::TokioIo;
use ignite_proto::api::event_service_client::EventServiceClient;
use ignite_proto::api::image_service_client::ImageServiceClient;
use ignite_proto::api::network_service_client::NetworkServiceClient;
use ignite_proto::api::node_service_client::NodeServiceClient;
use ignite_proto::api::secret_service_client::SecretServiceClient;
use ignite_proto::api::service_service_client::ServiceServiceClient;
use ignite_proto::api::stack_service_client::StackServiceClient;
use ignite_proto::api::swarm_service_client::SwarmServiceClient;
use ignite_proto::api::vm_service_client::VmServiceClient;
use ignite_proto::api::volume_service_client::VolumeServiceClient;
use ignite_proto::api::{GetInfoRequest, Info};
use tokio::net::UnixStream;
use tonic::transport::{Channel, Endpoint};

use crate::{dev, units};

pub const DEFAULT_SOCKET: &str = "/run/ignite/ignite.sock";

/// A list comes as one message, and a swarm may have a great many VMs.
const MAX_MESSAGE_BYTES: usize = 512 << 20;

/// Which node to talk to.
#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Target {
    /// The node to talk to: unix://PATH [default: unix:///run/ignite/ignite.sock, or else a node
    /// of the dev swarm]
    #[arg(short = 'H', long, env = "IGNITE_HOST", global = true)]
    host: Option<String>,

    /// How long the daemon may take to show that it is alive
    #[arg(long, env = "IGNITE_CONNECT_TIMEOUT", global = true, value_name = "TIME")]
    #[arg(default_value = "4s", value_parser = units::duration)]
    connect_timeout: Duration,
}

impl Target {
    pub async fn connect(&self) -> Result<Client> {
        if let Some(host) = self.host.as_deref().filter(|host| !host.is_empty()) {
            return self.connect_to(&socket_of(host)?).await;
        }
        let error = match self.connect_to(Path::new(DEFAULT_SOCKET)).await {
            Err(error) if error.is::<NoDaemon>() => error,
            result => return result,
        };
        // A dev node that has left the swarm is the last resort.
        let mut fallback = Err(error);
        for socket in dev::live_sockets() {
            match self.connect_to(&socket).await {
                Ok(client) if client.info.swarm.is_some() => return Ok(client),
                other if fallback.is_err() => fallback = other,
                _ => {}
            }
        }
        fallback
    }

    pub async fn connect_to(&self, socket: &Path) -> Result<Client> {
        let patience = self.connect_timeout;
        tokio::time::timeout(patience, Client::open(socket, patience))
            .await
            .unwrap_or_else(|_| Err(frozen(socket)))
    }
}

fn socket_of(host: &str) -> Result<PathBuf> {
    match host.split_once("://") {
        Some(("unix", "")) => Ok(DEFAULT_SOCKET.into()),
        Some(("unix", path)) => Ok(path.into()),
        Some(("tcp", _)) => bail!(
            "cannot use {host}: remote clients are not supported yet; run ignite on any node of \
             the swarm, or forward a node's socket with `ssh -L`"
        ),
        _ => bail!("invalid host {host:?}: write it as unix://PATH"),
    }
}

pub fn host_of(socket: &Path) -> String {
    format!("unix://{}", socket.display())
}

#[derive(Debug, thiserror::Error)]
#[error(
    "no daemon is running at {0}; start one with `ignite daemon`, start a local swarm with \
     `ignite dev up`, or name another socket with -H"
)]
struct NoDaemon(String);

fn frozen(socket: &Path) -> anyhow::Error {
    anyhow!(
        "the daemon at {} does not answer: it is frozen or overloaded; restart it, use another \
         node with -H, or raise --connect-timeout",
        host_of(socket)
    )
}

fn explain(socket: &Path, error: io::Error) -> anyhow::Error {
    let host = host_of(socket);
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => NoDaemon(host).into(),
        ErrorKind::PermissionDenied => anyhow!(
            "permission denied on {host}: only the socket's owner and group may use it; \
             use sudo, or join that group"
        ),
        // The socket's backlog is full.
        ErrorKind::WouldBlock => frozen(socket),
        _ => anyhow!("cannot connect to {host}: {error}"),
    }
}

/// A connection to one node.
pub struct Client {
    channel: Channel,
    pub socket: PathBuf,
    /// What the node said of itself on connecting.
    pub info: Info,
}

impl Client {
    async fn open(socket: &Path, patience: Duration) -> Result<Self> {
        // Dialled here, because tonic would bury the cause of a failure.
        let stream = UnixStream::connect(socket).await.map_err(|error| explain(socket, error))?;
        let mut stream = Some(TokioIo::new(stream));
        let connector = tower::service_fn(move |_| {
            std::future::ready(stream.take().ok_or(io::Error::from(ErrorKind::NotConnected)))
        });
        let stranger = || format!("no Ignite daemon answers at {}", host_of(socket));
        // Calls have no deadline, since a stop or a teleport may rightly take long. Pings find a
        // daemon that freezes in the middle of one.
        let channel = Endpoint::from_static("http://localhost")
            .http2_keep_alive_interval(patience)
            .keep_alive_timeout(patience * 4)
            .connect_with_connector(connector)
            .await
            .with_context(stranger)?;
        let info = SwarmServiceClient::new(channel.clone()).get_info(GetInfoRequest {}).await;
        let info = info.with_context(stranger)?.into_inner();
        Ok(Self { channel, socket: socket.to_owned(), info })
    }

    pub fn swarm(&self) -> SwarmServiceClient<Channel> {
        SwarmServiceClient::new(self.channel.clone())
    }

    pub fn nodes(&self) -> NodeServiceClient<Channel> {
        NodeServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn services(&self) -> ServiceServiceClient<Channel> {
        ServiceServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn vms(&self) -> VmServiceClient<Channel> {
        VmServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn networks(&self) -> NetworkServiceClient<Channel> {
        NetworkServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn events(&self) -> EventServiceClient<Channel> {
        EventServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn secrets(&self) -> SecretServiceClient<Channel> {
        SecretServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn stacks(&self) -> StackServiceClient<Channel> {
        StackServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn volumes(&self) -> VolumeServiceClient<Channel> {
        VolumeServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    pub fn images(&self) -> ImageServiceClient<Channel> {
        ImageServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }
}
