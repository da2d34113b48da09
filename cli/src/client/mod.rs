//! A connection to a node's API. It is handed out only once the daemon has answered, so a missing,
//! forbidden or frozen one is reported at once and by name.

mod host;
mod target;
mod tls;

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::{Context, Result};
use hyper_util::rt::TokioIo;
use ignite_node::READINESS;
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
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

pub use self::host::{DEFAULT_SOCKET, host_of};
pub use self::target::Target;
pub use self::tls::FILES as CERT_FILES;
use crate::failure::is_broken_connection;

/// We ask for a list as one message, and a swarm may have a great many VMs.
const MAX_MESSAGE_BYTES: usize = 512 << 20;

pub struct Client {
    channel: Channel,
    /// As `-H` takes it.
    pub host: String,
    /// What the node said of itself on connecting.
    pub info: Info,
}

impl Client {
    /// Takes a stream that is open already, because tonic would bury the cause of a failure.
    async fn open(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        host: String,
        patience: Duration,
    ) -> Result<Self> {
        let mut stream = Some(TokioIo::new(stream));
        let connector = tower::service_fn(move |_| {
            std::future::ready(stream.take().ok_or(io::Error::from(ErrorKind::NotConnected)))
        });
        let stranger = || match host.starts_with("tcp:") {
            true => {
                format!("{host} ended the connection; it may not accept the client certificate")
            }
            false => format!("no Ignite daemon answers at {host}"),
        };
        // Calls have no deadline, since a stop or a teleport may rightly take long. Pings find a
        // daemon that freezes in the middle of one.
        let channel = Endpoint::from_static("http://localhost")
            .http2_keep_alive_interval(patience)
            .keep_alive_timeout(patience * 4)
            .connect_with_connector(connector)
            .await
            .with_context(stranger)?;
        match SwarmServiceClient::new(channel.clone()).get_info(GetInfoRequest {}).await {
            Ok(info) => Ok(Self { channel, host, info: info.into_inner() }),
            Err(status) if is_broken_connection(&status) => anyhow::bail!(stranger()),
            Err(status) => Err(status).context(format!("{host} refuses this client")),
        }
    }

    /// Whether the node is in a swarm that has a quorum.
    async fn is_ready(&self) -> bool {
        let request = HealthCheckRequest { service: READINESS.into() };
        let answer = HealthClient::new(self.channel.clone()).check(request).await;
        answer.is_ok_and(|answer| answer.get_ref().status() == ServingStatus::Serving)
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
