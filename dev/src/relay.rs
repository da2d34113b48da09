//! Makes a connected swarm's published ports answer on the machine's localhost.
//!
//! It runs as a process of its own, and hands each connection to the first node that takes it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use ignite_client::api::{ListServicesRequest, ListVmsRequest, PortMapping, WatchEventsRequest};
use ignite_client::{Builder, Client};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::layout::Node;
use crate::network::within;

const LOCALHOST: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const SESSION_IDLE: Duration = Duration::from_secs(60);
const MAX_SESSIONS: usize = 256;
const MAX_DATAGRAM: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Port {
    /// Where a node answers, as seen from its own network.
    inside: SocketAddr,
    is_udp: bool,
}

impl Port {
    fn of(mapping: &PortMapping) -> Self {
        let ip = mapping.host_ip.parse().unwrap_or(LOCALHOST[0]);
        Self { inside: (ip, mapping.published as u16).into(), is_udp: mapping.protocol == "udp" }
    }
}

/// Runs until it is killed.
pub async fn run(dir: &Path, client: Builder) -> Result<()> {
    let nodes: Arc<[Node]> = crate::nodes_in(dir)?.into();
    let client = client.hosts(nodes.iter().map(Node::host)).connect_lazily();
    let mut open = BTreeMap::new();
    loop {
        if let Err(error) = follow(&client, &nodes, &mut open).await {
            eprintln!("cannot follow the swarm: {error}");
        }
        sleep(RETRY_PAUSE).await;
    }
}

async fn follow(
    client: &Client,
    nodes: &Arc<[Node]>,
    open: &mut BTreeMap<Port, JoinSet<()>>,
) -> Result<()> {
    let mut events = client.watch_events(WatchEventsRequest::default()).await?;
    loop {
        let services =
            client.list_services(ListServicesRequest { stale: true, ..Default::default() }).await?;
        let vms = client.list_vms(ListVmsRequest { stale: true, ..Default::default() }).await?;
        let mappings =
            services.iter().flat_map(|it| &it.ports).chain(vms.iter().flat_map(|it| &it.ports));
        let wanted: BTreeSet<Port> = mappings.map(Port::of).collect();
        open.retain(|port, _| wanted.contains(port));
        for port in wanted {
            open.entry(port).or_insert_with(|| {
                LOCALHOST.map(|ip| serve(ip, port, nodes.clone())).into_iter().collect()
            });
        }
        if events.message().await?.is_none() {
            return Ok(());
        }
    }
}

/// If another program has the port, this takes it once that lets go.
async fn serve(ip: IpAddr, port: Port, nodes: Arc<[Node]>) {
    let (outside, mut complaint) = (SocketAddr::new(ip, port.inside.port()), String::new());
    loop {
        let Err(error) = match port.is_udp {
            true => serve_udp(outside, port.inside, &nodes).await,
            false => serve_tcp(outside, port.inside, &nodes).await,
        };
        if std::mem::replace(&mut complaint, error.to_string()) != complaint {
            eprintln!("cannot answer on {outside}: {error}");
        }
        sleep(RETRY_PAUSE).await;
    }
}

type Never = std::convert::Infallible;

async fn serve_tcp(
    outside: SocketAddr,
    inside: SocketAddr,
    nodes: &Arc<[Node]>,
) -> io::Result<Never> {
    let listener = TcpListener::bind(outside).await?;
    loop {
        let ((mut client, _), nodes) = (listener.accept().await?, nodes.clone());
        tokio::spawn(async move {
            for node in nodes.iter() {
                if let Ok(mut server) = connect(node, inside).await {
                    let _ = (client.set_nodelay(true), server.set_nodelay(true));
                    return drop(tokio::io::copy_bidirectional(&mut client, &mut server).await);
                }
            }
        });
    }
}

async fn connect(node: &Node, inside: SocketAddr) -> io::Result<TcpStream> {
    let socket = within(
        &node.netns(),
        if inside.is_ipv4() { TcpSocket::new_v4 } else { TcpSocket::new_v6 },
    )?;
    timeout(CONNECT_TIMEOUT, socket.connect(inside)).await?
}

async fn serve_udp(outside: SocketAddr, inside: SocketAddr, nodes: &[Node]) -> io::Result<Never> {
    let listener = Arc::new(UdpSocket::bind(outside).await?);
    let (mut sessions, mut replies) =
        (HashMap::<SocketAddr, Arc<UdpSocket>>::new(), JoinSet::new());
    let mut datagram = vec![0; MAX_DATAGRAM];
    loop {
        let (len, client) = listener.recv_from(&mut datagram).await?;
        while let Some(Ok(ended)) = replies.try_join_next() {
            sessions.remove(&ended);
        }
        if !sessions.contains_key(&client)
            && sessions.len() < MAX_SESSIONS
            && let Some(socket) = nodes.iter().find_map(|node| open_session(node, inside).ok())
        {
            let socket = Arc::new(socket);
            sessions.insert(client, socket.clone());
            replies.spawn(carry_replies(socket, listener.clone(), client));
        }
        if let Some(socket) = sessions.get(&client) {
            let _ = socket.send(&datagram[..len]).await;
        }
    }
}

/// Fails if the node does not hold the port.
fn open_session(node: &Node, inside: SocketAddr) -> io::Result<UdpSocket> {
    let socket = within(&node.netns(), || {
        let is_held = std::net::UdpSocket::bind(inside)
            .is_err_and(|it| it.kind() == io::ErrorKind::AddrInUse);
        is_held
            .then(|| std::net::UdpSocket::bind((inside.ip(), 0)))
            .ok_or(io::ErrorKind::NotFound)?
    })?;
    socket.connect(inside)?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket)
}

async fn carry_replies(
    socket: Arc<UdpSocket>,
    listener: Arc<UdpSocket>,
    client: SocketAddr,
) -> SocketAddr {
    let mut datagram = vec![0; MAX_DATAGRAM];
    while let Ok(Ok(len)) = timeout(SESSION_IDLE, socket.recv(&mut datagram)).await {
        let _ = listener.send_to(&datagram[..len], client).await;
    }
    client
}
