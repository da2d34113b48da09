//! Finds out whether a QUIC port can be reached, with one datagram each way and no handshake.
//!
//! A server answers a packet of a version that it does not know with the list of those that it does
//! (RFC 9000, section 6.1), and keeps no state for it. So every release answers.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ignite_node_common::system::random;
use tokio::net::UdpSocket;
use tokio::time::timeout;

/// With a fifth of all packets lost, one probe in 25,000 fails.
const TRIES: u32 = 10;
const PAUSE: Duration = Duration::from_millis(300);
/// A server ignores a shorter first packet (section 14.1).
const PACKET_BYTES: usize = 1200;
/// A long header, and a version that is reserved for this purpose (section 15).
const HEADER: [u8; 5] = [0xc0, 0x1a, 0x2a, 0x3a, 0x4a];

/// Those of `targets` that never answer.
pub async fn silent(
    from: IpAddr,
    mut targets: BTreeSet<SocketAddr>,
) -> io::Result<BTreeSet<SocketAddr>> {
    let socket = UdpSocket::bind((from, 0)).await?;
    // The answer repeats both connection ids.
    let id = [&[8], &random::<8>()[..]].concat();
    let ids = id.repeat(2);
    let mut packet = [&HEADER[..], &ids].concat();
    packet.resize(PACKET_BYTES, 0);
    for _ in 0..TRIES {
        for target in &targets {
            // A firewall on this host refuses it at once, and counts as silence too.
            let _ = socket.send_to(&packet, target).await;
        }
        let listen = async {
            let mut answer = [0; 64];
            while !targets.is_empty() {
                let (length, sender) = socket.recv_from(&mut answer).await?;
                if answer[..length].get(HEADER.len()..).is_some_and(|it| it.starts_with(&ids)) {
                    targets.remove(&sender);
                }
            }
            io::Result::Ok(())
        };
        if let Ok(all_answered) = timeout(PAUSE, listen).await {
            all_answered?;
            break;
        }
    }
    Ok(targets)
}
