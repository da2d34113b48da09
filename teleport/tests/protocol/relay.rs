//! A network between the two nodes that loses packets.

use tokio::net::UdpSocket;

use crate::common::Nodes;

/// Drops each packet for which `lose` says so, for as long as the test's runtime lives.
pub async fn interpose(nodes: &mut Nodes, mut lose: impl FnMut() -> bool + Send + 'static) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (source, target) = (nodes.source.local_addr(), nodes.target.local_addr());
    nodes.target_addr = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let mut packet = vec![0; 1 << 16];
        while let Ok((len, from)) = socket.recv_from(&mut packet).await {
            // Like Ethernet, which the sender's own route does not tell it.
            if len <= 1472 && !lose() {
                let to = if from == source { target } else { source };
                socket.send_to(&packet[..len], to).await.unwrap();
            }
        }
    });
}
