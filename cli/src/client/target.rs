//! Finding a node to talk to.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ignite_node::SERVER_NAME;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;

use super::host::{self, Host};
use super::tls::Credentials;
use super::{Client, DEFAULT_SOCKET};
use crate::{dev, failure, units};

/// A host that has said nothing for this long is tried beside the next.
const HEAD_START: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Target {
    /// The node to talk to: unix://PATH or tcp://HOST[:PORT], or several, separated by commas
    /// [default: unix:///run/ignite/ignite.sock, or else a node of the dev swarm]
    #[arg(short = 'H', long, env = "IGNITE_HOST", global = true)]
    host: Vec<String>,

    /// How long the daemon may take to show that it is alive
    #[arg(long, env = "IGNITE_CONNECT_TIMEOUT", global = true, value_name = "TIME")]
    #[arg(default_value = "4s", value_parser = units::duration)]
    connect_timeout: Duration,

    #[command(flatten)]
    credentials: Credentials,
}

impl Target {
    pub fn has_several_hosts(&self) -> bool {
        host::parse(&self.host).is_ok_and(|hosts| hosts.len() > 1)
    }

    pub async fn connect(&self) -> Result<Client> {
        match &host::parse(&self.host)?[..] {
            [] => self.connect_to_default().await,
            [only] => self.open(only).await,
            several => self.connect_to_best(several).await,
        }
    }

    pub async fn connect_to(&self, socket: &Path) -> Result<Client> {
        self.open(&Host::Socket(socket.to_owned())).await
    }

    async fn connect_to_default(&self) -> Result<Client> {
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

    /// The first that has a quorum, or else any that answers.
    async fn connect_to_best(&self, hosts: &[Host]) -> Result<Client> {
        let attempt = async |host| {
            let client = self.open(host).await?;
            let is_ready = timeout(self.connect_timeout, client.is_ready()).await == Ok(true);
            anyhow::Ok((is_ready, client))
        };
        let (mut untried, mut racing) = (hosts.iter(), FuturesUnordered::new());
        let (mut fallback, mut causes) = (None, Vec::new());
        loop {
            racing.extend(untried.next().map(&attempt));
            match timeout(HEAD_START, racing.next()).await {
                Ok(Some(Ok((true, client)))) => return Ok(client),
                Ok(Some(Ok((false, client)))) => fallback = fallback.or(Some(client)),
                Ok(Some(Err(error))) => causes.push(failure::describe(&error)),
                Ok(None) => break,
                Err(_silent) => {}
            }
        }
        fallback.ok_or_else(|| anyhow!("none of the hosts can be used: {}", causes.join("; ")))
    }

    async fn open(&self, host: &Host) -> Result<Client> {
        let (patience, name) = (self.connect_timeout, host.to_string());
        let opening = async {
            match host {
                Host::Socket(path) => {
                    let stream = UnixStream::connect(path).await;
                    Client::open(stream.map_err(|error| explain(host, error))?, name, patience)
                        .await
                }
                Host::Remote(address) => {
                    let tls = self.credentials.connector()?;
                    let tcp = TcpStream::connect(address).await;
                    let tcp = tcp.with_context(|| format!("cannot connect to {host}"))?;
                    tcp.set_nodelay(true)?;
                    let stream = tls.connect(SERVER_NAME.try_into()?, tcp).await;
                    let foreign = || format!("{host} is not a node of the certificate's swarm");
                    Client::open(stream.with_context(foreign)?, name, patience).await
                }
            }
        };
        timeout(patience, opening).await.unwrap_or_else(|_| Err(frozen(host)))
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "no daemon is running at {0}; start one with `ignite daemon`, start a local swarm with \
     `ignite dev up`, or name another socket with -H"
)]
struct NoDaemon(String);

fn frozen(host: &Host) -> anyhow::Error {
    anyhow!(
        "the daemon at {host} does not answer: it is frozen, overloaded or out of reach; restart \
         it, use another node with -H, or raise --connect-timeout"
    )
}

fn explain(host: &Host, error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => NoDaemon(host.to_string()).into(),
        ErrorKind::PermissionDenied => anyhow!(
            "permission denied on {host}: only the socket's owner and group may use it; \
             use sudo, or join that group"
        ),
        // The socket's backlog is full.
        ErrorKind::WouldBlock => frozen(host),
        _ => anyhow!("cannot connect to {host}: {error}"),
    }
}
