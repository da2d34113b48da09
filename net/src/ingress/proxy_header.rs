//! Version 2 of HAProxy's PROXY protocol, which tells a backend who the client is.

use std::net::{IpAddr, SocketAddr};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const VERSION_2_PROXY: u8 = 0x21;
const TCP_OVER_IPV4: u8 = 0x11;
const TCP_OVER_IPV6: u8 = 0x21;

/// `server` is the address that the client connected to.
pub fn encode(client: SocketAddr, server: SocketAddr) -> Vec<u8> {
    let as_ipv6 = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    // A socket that serves both families shows IPv4 clients as mapped IPv6 addresses.
    let (family, addresses) = match (client.ip().to_canonical(), server.ip().to_canonical()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            (TCP_OVER_IPV4, [from.octets(), to.octets()].concat())
        }
        (from, to) => (TCP_OVER_IPV6, [as_ipv6(from), as_ipv6(to)].concat()),
    };
    let ports = [client.port().to_be_bytes(), server.port().to_be_bytes()].concat();
    let length = ((addresses.len() + ports.len()) as u16).to_be_bytes();
    [SIGNATURE, &[VERSION_2_PROXY, family], &length, &addresses, &ports].concat()
}
