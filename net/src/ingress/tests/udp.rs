//! UDP sessions.

use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

use super::*;

/// A backend that replies with its number, the session's port, and the datagram.
async fn responder(port: &Port, number: u8) -> JoinHandle<()> {
    let socket = UdpSocket::bind((vm(number), port.target)).await.unwrap();
    tokio::spawn(async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
            assert_eq!(from.ip(), SOURCE);
            let reply = [&[number][..], &from.port().to_be_bytes(), &buffer[..length]].concat();
            socket.send_to(&reply, from).await.unwrap();
        }
    })
}

/// Being connected, it takes replies only from the address that it asked.
async fn client(to: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.6.0.1:0").await.unwrap();
    socket.connect(to).await.unwrap();
    socket
}

/// The backend's number and the session's port.
async fn ask(client: &UdpSocket, payload: &[u8]) -> (u8, u16) {
    client.send(payload).await.unwrap();
    let mut reply = vec![0; 1 << 16];
    let length = soon(client.recv(&mut reply)).await.unwrap();
    assert!(reply[3..length] == *payload);
    (reply[0], u16::from_be_bytes([reply[1], reply[2]]))
}

fn is_closed(session: u16) -> bool {
    std::net::UdpSocket::bind((SOURCE, session)).is_ok()
}

#[tokio::test]
async fn each_client_keeps_its_backend() {
    let port = port(Protocol::Udp, &[1, 2]);
    let _backends = (responder(&port, 1).await, responder(&port, 2).await);
    let _rig = Rig::new(&[&port]).await;
    let (one, two) = (client(front(&port)).await, client(front(&port)).await);
    let sessions = (ask(&one, b"a").await, ask(&two, b"b").await);
    assert_ne!(sessions.0.0, sessions.1.0);
    for payload in [&[][..], &[7; 60_000]] {
        assert_eq!((ask(&one, payload).await, ask(&two, payload).await), sessions);
    }
}

#[tokio::test]
async fn replies_come_from_the_address_that_was_asked() {
    for host_ip in [None, Some(Ipv4Addr::UNSPECIFIED.into())] {
        let port = Port { host_ip, ..port(Protocol::Udp, &[1]) };
        responder(&port, 1).await;
        let _rig = Rig::new(&[&port]).await;
        let client = client(front(&port)).await;
        for host in [2, 3] {
            client.connect((Ipv4Addr::new(127, 6, 0, host), port.published)).await.unwrap();
            assert_eq!(ask(&client, b"a").await.0, 1);
        }
    }
}

#[tokio::test]
async fn a_session_moves_when_its_backend_refuses_or_goes() {
    let port = port(Protocol::Udp, &[1, 2]);
    let (second, _third) = (responder(&port, 2).await, responder(&port, 3).await);
    let mut rig = Rig::new(&[&port]).await;
    let client = client(front(&port)).await;
    assert_eq!(ask(&client, b"a").await.0, 2);

    rig.change(|topology| topology.ports[0].backends = vec![vm(3)]).await;
    assert_eq!(ask(&client, b"b").await.0, 2);
    second.abort();
    second.await.unwrap_err();
    assert_eq!(ask(&client, b"c").await.0, 3);

    responder(&port, 4).await;
    rig.change(|topology| {
        topology.endpoints.remove(&vm(3));
        topology.ports[0].backends = vec![vm(4)];
    })
    .await;
    assert_eq!(ask(&client, b"d").await.0, 4);
}

#[tokio::test]
async fn an_idle_session_is_closed() {
    let port = port(Protocol::Udp, &[1]);
    responder(&port, 1).await;
    let limits = Limits { session_idle: Duration::from_secs(2), ..Limits::of_this_process() };
    let _rig = Rig::with_limits(&[&port], limits).await;
    let client = client(front(&port)).await;
    let (_, session) = ask(&client, b"a").await;
    until(async || is_closed(session)).await;
    assert_eq!(ask(&client, b"b").await.0, 1);
}

#[tokio::test]
async fn at_the_limit_the_quietest_session_gives_way() {
    let port = port(Protocol::Udp, &[1]);
    responder(&port, 1).await;
    let limits = Limits { sessions: 4, session_idle: 2 * PATIENCE, ..Limits::of_this_process() };
    let _rig = Rig::with_limits(&[&port], limits).await;
    let steady = client(front(&port)).await;
    let session = ask(&steady, b"a").await;
    let mut passing = Vec::new();
    for _ in 0..10 {
        let client = client(front(&port)).await;
        passing.push((ask(&client, b"b").await.1, client));
        assert_eq!(ask(&steady, b"c").await, session);
    }
    until(async || passing.iter().filter(|(session, _)| is_closed(*session)).count() >= 7).await;
}
