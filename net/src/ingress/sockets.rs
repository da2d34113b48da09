//! Opens the sockets on either side of the proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::time::Duration;

use libc::c_int;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::{TcpSocket, TcpStream, UdpSocket};

use crate::Protocol;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: c_int = 65_535;
/// Finds a peer that has vanished within two minutes.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10))
    .with_retries(6);

/// Binds a published port, without listening yet. `None` if this host lacks `host_ip`.
pub fn bind(host_ip: Option<IpAddr>, port: u16, protocol: Protocol) -> io::Result<Option<Socket>> {
    let bind_to = |ip: IpAddr| {
        let address = SocketAddr::new(ip, port);
        let kind = if protocol == Protocol::Tcp { Type::STREAM } else { Type::DGRAM };
        let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
        if ip.is_ipv6() {
            socket.set_only_v6(host_ip.is_some())?;
        }
        match (protocol, ip) {
            // For TCP this only overlooks old connections; for UDP it would share the port.
            (Protocol::Tcp, _) => socket.set_reuse_address(true)?,
            (Protocol::Udp, IpAddr::V4(_)) => enable(&socket, libc::SOL_IP, libc::IP_PKTINFO)?,
            (Protocol::Udp, _) => enable(&socket, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO)?,
        }
        socket.bind(&address.into())?;
        Ok(socket)
    };
    let is_absent = |error: &io::Error| {
        matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
    };
    match bind_to(host_ip.map_or(Ipv6Addr::UNSPECIFIED.into(), |ip| ip.to_canonical())) {
        Err(error) if is_absent(&error) && host_ip.is_some() => Ok(None),
        Err(error) if is_absent(&error) => bind_to(Ipv4Addr::UNSPECIFIED.into()).map(Some),
        bound => bound.map(Some),
    }
}

/// Accepted sockets inherit the options, which saves setting them on each.
pub fn listen(socket: &Socket) -> io::Result<()> {
    tune(socket)?;
    socket.listen(BACKLOG)
}

/// Ties a published port to the current thread's event loop.
pub fn register(socket: Socket) -> io::Result<AsyncFd<Socket>> {
    // SAFETY: the socket owns its descriptor and the `AsyncFd` owns the socket, which nothing
    // here replaces, so the descriptor stays open and the same until the `AsyncFd` is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

pub async fn connect_tcp(source: Ipv4Addr, backend: SocketAddrV4) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    tune(&socket)?;
    // A port chosen at `connect` need only be unused towards this one backend.
    enable(&socket, libc::SOL_IP, libc::IP_BIND_ADDRESS_NO_PORT)?;
    socket.bind(&SocketAddrV4::new(source, 0).into())?;
    TcpSocket::from_std_stream(socket.into()).connect(backend.into()).await
}

pub fn connect_udp(source: Ipv4Addr, backend: SocketAddrV4) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
    socket.bind(&SocketAddrV4::new(source, 0).into())?;
    socket.connect(&backend.into())?;
    UdpSocket::from_std(socket.into())
}

fn tune(socket: &Socket) -> io::Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)
}

fn enable(socket: &Socket, level: c_int, option: c_int) -> io::Result<()> {
    let on: c_int = 1;
    let length = size_of_val(&on) as libc::socklen_t;
    // SAFETY: the descriptor is open, and the kernel reads `length` bytes, which is all of `on`.
    let status = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, (&raw const on).cast(), length)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
