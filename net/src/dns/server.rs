//! Takes queries from UDP and TCP, within bounds for each guest and for the node.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::op::ResponseCode;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::answer::{Plan, Request, plan_query};
use super::forward::forward;
use super::quota::{Permit, Quota};
use super::resolvers::Resolvers;
use super::wire::{MAX_QUERY_BYTES, Transport, read_frame, write_frame};
use crate::Topology;

pub const FORWARDS_PER_GUEST: usize = 128;
const FORWARDS_IN_ALL: usize = 1024;
pub const CONNECTIONS_PER_GUEST: usize = 16;
const CONNECTIONS_IN_ALL: usize = 256;
/// Keeps a lasting error, such as a lack of descriptors, from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Server {
    topology: watch::Receiver<Arc<Topology>>,
    resolvers: Resolvers,
    tcp_idle: Duration,
    forwards: Quota,
    connections: Quota,
}

enum Step {
    Ignore,
    Reply(Vec<u8>),
    Forward(Request, Permit),
}

impl Server {
    pub fn new(
        topology: watch::Receiver<Arc<Topology>>,
        resolvers: Resolvers,
        tcp_idle: Duration,
    ) -> Arc<Server> {
        let forwards = Quota::new(FORWARDS_PER_GUEST, FORWARDS_IN_ALL);
        let connections = Quota::new(CONNECTIONS_PER_GUEST, CONNECTIONS_IN_ALL);
        Arc::new(Server { topology, resolvers, tcp_idle, forwards, connections })
    }

    pub async fn run(self: Arc<Self>, udp: UdpSocket, tcp: TcpListener) {
        tokio::join!(self.serve_udp(Arc::new(udp)), self.serve_tcp(tcp));
    }

    fn handle_query(&self, guest: Ipv4Addr, packet: &[u8], transport: Transport) -> Step {
        let topology = self.topology.borrow().clone();
        match plan_query(&topology, guest, packet, transport) {
            Plan::Ignore => Step::Ignore,
            Plan::Reply(reply) => Step::Reply(reply),
            Plan::Forward(request) => match self.forwards.take(guest) {
                Some(permit) => Step::Forward(request, permit),
                None => Step::Reply(request.error(ResponseCode::ServFail)),
            },
        }
    }

    async fn serve_udp(self: &Arc<Self>, socket: Arc<UdpSocket>) {
        let mut forwards = JoinSet::new();
        let mut buffer = vec![0; MAX_QUERY_BYTES];
        loop {
            let Ok((length, from)) = socket.recv_from(&mut buffer).await else {
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            };
            while forwards.try_join_next().is_some() {}
            let Some(guest) = guest_at(from) else { continue };
            match self.handle_query(guest, &buffer[..length], Transport::Udp) {
                Step::Ignore => {}
                Step::Reply(reply) => send(&socket, &reply, from),
                Step::Forward(request, permit) => {
                    let (server, socket) = (self.clone(), socket.clone());
                    forwards.spawn(async move {
                        let reply = forward(&server.resolvers, &request).await;
                        drop(permit);
                        send(&socket, &reply, from);
                    });
                }
            }
        }
    }

    async fn serve_tcp(self: &Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let is_known = |guest: &Ipv4Addr| self.topology.borrow().endpoints.contains_key(guest);
            let Some(guest) = guest_at(from).filter(is_known) else { continue };
            let Some(permit) = self.connections.take(guest) else { continue };
            let server = self.clone();
            connections.spawn(async move {
                if let Err(error) = server.serve_connection(guest, stream).await {
                    tracing::trace!(%guest, %error, "a DNS connection ended");
                }
                drop(permit);
            });
        }
    }

    async fn serve_connection(&self, guest: Ipv4Addr, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        loop {
            let packet = timeout(self.tcp_idle, read_frame(&mut stream, MAX_QUERY_BYTES)).await??;
            let reply = match self.handle_query(guest, &packet, Transport::Tcp) {
                Step::Ignore => return Ok(()),
                Step::Reply(reply) => reply,
                Step::Forward(request, _permit) => forward(&self.resolvers, &request).await,
            };
            timeout(self.tcp_idle, write_frame(&mut stream, &reply)).await??;
        }
    }
}

fn guest_at(address: SocketAddr) -> Option<Ipv4Addr> {
    match address.ip().to_canonical() {
        IpAddr::V4(guest) => Some(guest),
        IpAddr::V6(_) => None,
    }
}

/// Never waits: a guest that is slow to read must not hold up the others, and will ask again.
fn send(socket: &UdpSocket, reply: &[u8], to: SocketAddr) {
    if let Err(error) = socket2::SockRef::from(socket).send_to(reply, &to.into()) {
        tracing::debug!(%to, %error, "cannot send a DNS reply");
    }
}
