//! A connection to one node, and the choice of that node. A connection is handed out only once the
//! daemon has answered on it.

use std::error::Error as _;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper_util::rt::TokioIo;
use ignite_proto::api::GetInfoRequest;
use ignite_proto::api::swarm_service_client::SwarmServiceClient;
use ignite_proto::limits::{API_REVISION, READINESS, SERVER_NAME};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_util::io::InspectReader;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::defaults;
use crate::error::{Error, ErrorKind, Result};
use crate::host::Host;
use crate::settings::Settings;

const MAX_HOSTS: usize = 64;
/// A host that has said nothing for this long is tried beside the next.
const HEAD_START: Duration = Duration::from_millis(300);

#[derive(Clone, Debug)]
pub struct Connection {
    pub host: Host,
    pub channel: Channel,
    pub api_revision: u32,
    is_in_swarm: bool,
    /// The socket holds the only strong reference.
    socket: Weak<()>,
}

impl Connection {
    /// `last` is the host of the client's previous connection.
    pub async fn open(settings: &Settings, last: Option<Host>) -> Result<Self> {
        match &settings.hosts[..] {
            [] => open_default(settings, last).await,
            [only] => open(settings, only).await,
            several if several.len() <= MAX_HOSTS => open_best(settings, several).await,
            _ => {
                let message = format!("at most {MAX_HOSTS} hosts can be given");
                Err(Error::new(ErrorKind::InvalidInput, message))
            }
        }
    }

    /// False once either end has closed it.
    pub fn is_open(&self) -> bool {
        self.socket.strong_count() > 0
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.socket.ptr_eq(&other.socket)
    }

    /// Whether the node is in a swarm that has a quorum.
    async fn is_ready(&self) -> bool {
        let request = HealthCheckRequest { service: READINESS.into() };
        let answer = HealthClient::new(self.channel.clone()).check(request).await;
        answer.is_ok_and(|answer| answer.get_ref().status() == ServingStatus::Serving)
    }
}

/// This machine's daemon, or else its dev swarm. Those are two swarms, so a client stays with one.
async fn open_default(settings: &Settings, last: Option<Host>) -> Result<Connection> {
    let daemon = Host::Socket(defaults::SOCKET.into());
    let mut fallback = match last {
        Some(last) if last == daemon => return open(settings, &daemon).await,
        Some(dev) => Err(explain(&dev, io::ErrorKind::NotFound.into())),
        None => match open(settings, &daemon).await {
            Err(error) if error.kind() == ErrorKind::NoDaemon => Err(error),
            result => return result,
        },
    };
    // A dev node that has left the swarm is the last resort.
    for socket in defaults::dev_sockets() {
        match open(settings, &Host::Socket(socket)).await {
            Ok(connection) if connection.is_in_swarm => return Ok(connection),
            Err(error) if error.kind() == ErrorKind::NoDaemon => {}
            other if fallback.is_err() => fallback = other,
            _ => {}
        }
    }
    fallback
}

/// The first that has a quorum and knows every call, or else one that has a quorum, or else any.
async fn open_best(settings: &Settings, hosts: &[Host]) -> Result<Connection> {
    let (mut untried, mut racing) = (hosts.iter(), FuturesUnordered::new());
    let (mut fallback, mut failures) = (None, Vec::new());
    loop {
        if let Some(host) = untried.next() {
            racing.push(open_and_check(settings, host));
        }
        match timeout(HEAD_START, racing.next()).await {
            Ok(Some(Ok((connection, true)))) if connection.api_revision >= API_REVISION => {
                return Ok(connection);
            }
            Ok(Some(Ok((connection, true)))) => fallback = Some(connection),
            Ok(Some(Ok((connection, false)))) => fallback = fallback.or(Some(connection)),
            Ok(Some(Err(error))) => failures.push(error),
            Ok(None) => return fallback.ok_or_else(|| none_usable(&failures)),
            Err(_silent) => {}
        }
    }
}

async fn open_and_check(settings: &Settings, host: &Host) -> Result<(Connection, bool)> {
    let connection = open(settings, host).await?;
    let is_ready = timeout(settings.connect_timeout, connection.is_ready()).await == Ok(true);
    Ok((connection, is_ready))
}

fn none_usable(failures: &[Error]) -> Error {
    let describe = |error: &Error| match error.source() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    };
    let causes: Vec<_> = failures.iter().map(describe).collect();
    let kinds = failures.iter().map(Error::kind);
    let kind = kinds.reduce(|one, other| if one == other { one } else { ErrorKind::Unreachable });
    let kind = kind.filter(|kind| *kind != ErrorKind::Answered).unwrap_or(ErrorKind::Unreachable);
    Error::new(kind, format!("none of the hosts can be used: {}", causes.join("; ")))
}

async fn open(settings: &Settings, host: &Host) -> Result<Connection> {
    let opening = async {
        match host {
            Host::Socket(path) => {
                let stream = UnixStream::connect(path).await;
                greet(stream.map_err(|error| explain(host, error))?, host, settings).await
            }
            Host::Tcp(address) => {
                let tls = settings.credentials.connector()?;
                let tcp = TcpStream::connect(address.as_str()).await;
                let tcp = tcp.and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp));
                let tcp = tcp.map_err(|error| cannot_connect(host).caused_by(error))?;
                let name = SERVER_NAME.try_into().expect("it is a valid name");
                let stream = tls.connect(name, tcp).await.map_err(|error| {
                    unreachable(format!("{host} is not a node of the certificate's swarm"))
                        .caused_by(error)
                });
                greet(stream?, host, settings).await
            }
        }
    };
    timeout(settings.connect_timeout, opening).await.unwrap_or_else(|_| Err(frozen(host)))
}

/// Takes a stream that is open already, because tonic would bury the cause of a failure.
async fn greet(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    host: &Host,
    settings: &Settings,
) -> Result<Connection> {
    let patience = settings.connect_timeout;
    let held = Arc::new(());
    let socket = Arc::downgrade(&held);
    let mut stream = Some(TokioIo::new(InspectReader::new(stream, move |_| {
        let _lives_as_long_as_the_stream = &held;
    })));
    let connector = tower::service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    let stranger = || {
        unreachable(match host {
            Host::Socket(_) => format!("no Ignite daemon answers at {host}"),
            Host::Tcp(_) => {
                format!("{host} ended the connection; it may not accept the client certificate")
            }
        })
    };
    // Pings find a daemon that freezes in the middle of a call.
    let channel = Endpoint::from_static("http://localhost")
        .http2_keep_alive_interval(patience)
        .keep_alive_timeout(patience.saturating_mul(4))
        .connect_with_connector(connector)
        .await
        .map_err(|error| stranger().caused_by(error))?;
    let info = SwarmServiceClient::new(channel.clone())
        .get_info(settings.request(GetInfoRequest {}))
        .await;
    match info.map_err(Error::from_status) {
        Ok(info) => {
            let api_revision = info.get_ref().api_revision;
            let is_in_swarm = info.get_ref().swarm.is_some();
            Ok(Connection { host: host.clone(), channel, api_revision, is_in_swarm, socket })
        }
        Err(error) if error.kind() == ErrorKind::ConnectionLost => Err(stranger()),
        Err(error) => Err(error.after(format!("{host} refuses this client"))),
    }
}

fn explain(host: &Host, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            Error::new(ErrorKind::NoDaemon, format!("no daemon is running at {host}"))
        }
        io::ErrorKind::PermissionDenied => unreachable(format!(
            "permission denied on {host}: only the socket's owner and group may use it; \
             use sudo, or join that group"
        )),
        // The socket's backlog is full.
        io::ErrorKind::WouldBlock => frozen(host),
        _ => cannot_connect(host).caused_by(error),
    }
}

fn frozen(host: &Host) -> Error {
    let message =
        format!("the daemon at {host} does not answer: it is frozen, overloaded or out of reach");
    Error::new(ErrorKind::Unresponsive, message)
}

fn cannot_connect(host: &Host) -> Error {
    unreachable(format!("cannot connect to {host}"))
}

fn unreachable(message: String) -> Error {
    Error::new(ErrorKind::Unreachable, message)
}
