//! The addresses of nodes, as operators give them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use ignite_node_cluster::CONNECT_TIMEOUT;
use ignite_node_common::error::{Error, Result};

use crate::config::DEFAULT_PORT;

/// Reserved for documentation, so only a default route leads to it. Nothing is sent there.
pub const BEYOND_THIS_NETWORK: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), DEFAULT_PORT);

fn parse(text: &str) -> Option<SocketAddr> {
    text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, DEFAULT_PORT)))
}

/// The address to listen on: the one given, or the one from which this host would reach `towards`.
pub fn advertised(text: &str, towards: SocketAddr) -> Result<SocketAddr> {
    if text.is_empty() {
        let ip = source_for(towards).map_err(|error| {
            Error::invalid(format!("cannot choose an address ({error}); give --advertise-addr IP"))
        })?;
        return Ok(SocketAddr::new(ip, DEFAULT_PORT));
    }
    let is_usable =
        |address: &SocketAddr| !address.ip().is_unspecified() && !address.ip().is_multicast();
    parse(text).filter(is_usable).ok_or_else(|| {
        Error::invalid(format!(
            "cannot advertise \"{:.80}\": give one of this host's own addresses, as IP or IP:PORT",
            text.escape_debug().to_string()
        ))
    })
}

/// Connecting a UDP socket looks up the route and sends nothing.
fn source_for(destination: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = if destination.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(destination)?;
    Ok(socket.local_addr()?.ip())
}

/// Finds the member to join through, from HOST or HOST:PORT.
pub async fn resolve(text: &str) -> Result<SocketAddr> {
    if let Some(address) = parse(text) {
        return Ok(address);
    }
    let name = if text.contains(':') { text.to_owned() } else { format!("{text}:{DEFAULT_PORT}") };
    let cause = match tokio::time::timeout(CONNECT_TIMEOUT, tokio::net::lookup_host(name)).await {
        Ok(Ok(found)) => match found.min_by_key(SocketAddr::is_ipv6) {
            Some(address) => return Ok(address),
            None => "it has no address".to_owned(),
        },
        Ok(Err(error)) => error.to_string(),
        Err(_) => "the look-up timed out".to_owned(),
    };
    Err(Error::invalid(format!("cannot find \"{:.80}\": {cause}", text.escape_debug().to_string())))
}

/// Takes the TCP port, once the UDP port of the same number is free too.
pub async fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let listener = TcpListener::bind(address)?;
        UdpSocket::bind(listener.local_addr()?)?;
        io::Result::Ok(listener)
    };
    let mut result = bind();
    // After a leave, this process's own sockets take a moment to close.
    for _ in 0..20 {
        if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        result = bind();
    }
    result.map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => "the port is in use; advertise IP:PORT with another".into(),
            io::ErrorKind::AddrNotAvailable => "it is not an address of this host".into(),
            _ => error.to_string(),
        };
        Error::conflict(format!("cannot listen on {address}: {cause}"))
    })
}
