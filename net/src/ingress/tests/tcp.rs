//! Balancing and relaying TCP.

use tokio::net::TcpSocket;

use super::*;

/// The two ends of one connection through the ingress.
async fn pair(port: &Port, listener: &TcpListener) -> (TcpStream, TcpStream) {
    let client = TcpStream::connect(front(port)).await.unwrap();
    let (server, from) = soon(listener.accept()).await.unwrap();
    assert_eq!(from.ip(), SOURCE);
    (client, server)
}

async fn read_all(stream: &mut (impl AsyncReadExt + Unpin)) -> Vec<u8> {
    let mut bytes = Vec::new();
    soon(stream.read_to_end(&mut bytes)).await.unwrap();
    bytes
}

#[tokio::test]
async fn connections_are_spread_over_backends_that_answer() {
    let port = port(Protocol::Tcp, &[1, 2, 3]);
    echo(&port, 1).await;
    echo(&port, 3).await;
    let _rig = Rig::new(&[&port]).await;
    let mut held = Vec::new();
    for _ in 0..40 {
        held.push(greet(front(&port)).await.unwrap());
    }
    let first = held.iter().filter(|(_, number)| *number == 1).count();
    assert!((15..=25).contains(&first), "{first} of 40");
    for (stream, _) in &mut held {
        assert_echoes(stream).await;
    }
}

#[tokio::test]
async fn silent_backends_are_raced() {
    let port = port(Protocol::Tcp, &[1, 2, 3, 4]);
    let mut holes = Vec::new();
    for number in 1..=3 {
        // A listener whose queue is full ignores new connections.
        let (socket, address) = (TcpSocket::new_v4().unwrap(), (vm(number), port.target).into());
        socket.bind(address).unwrap();
        holes.push((socket.listen(0).unwrap(), TcpStream::connect(address).await.unwrap()));
    }
    echo(&port, 4).await;
    let _rig = Rig::new(&[&port]).await;
    for _ in 0..4 {
        assert_eq!(greet(front(&port)).await.unwrap().1, 4);
    }
}

#[tokio::test]
async fn with_no_backend_the_client_is_reset_until_one_listens() {
    let (empty, refusing) = (port(Protocol::Tcp, &[]), port(Protocol::Tcp, &[1]));
    let _rig = Rig::new(&[&empty, &refusing]).await;
    for port in [&empty, &refusing] {
        assert_eq!(greet(front(port)).await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    }
    echo(&refusing, 1).await;
    assert_eq!(greet(front(&refusing)).await.unwrap().1, 1);
}

#[tokio::test]
async fn a_backend_drains_until_its_vm_is_gone() {
    let port = port(Protocol::Tcp, &[1]);
    echo(&port, 1).await;
    echo(&port, 2).await;
    let mut rig = Rig::new(&[&port]).await;
    let (mut old, _) = greet(front(&port)).await.unwrap();

    rig.change(|topology| topology.ports[0].backends = vec![vm(2)]).await;
    let (mut new, number) = greet(front(&port)).await.unwrap();
    assert_eq!(number, 2);
    assert_echoes(&mut old).await;

    rig.change(|topology| drop(topology.endpoints.remove(&vm(1)))).await;
    assert_reset(&mut old).await;
    assert_echoes(&mut new).await;
}

#[tokio::test]
async fn a_finished_reply_outlives_its_vm() {
    let port = port(Protocol::Tcp, &[1]);
    let listener = listen(&port, 1).await;
    let mut rig = Rig::new(&[&port]).await;
    let (mut client, mut server) = pair(&port, &listener).await;
    server.write_all(b"the end").await.unwrap();
    server.shutdown().await.unwrap();
    until(async || client.ready(tokio::io::Interest::READABLE).await.unwrap().is_read_closed())
        .await;
    rig.change(|topology| topology.endpoints.clear()).await;
    assert_reset(&mut server).await;
    assert_eq!(read_all(&mut client).await, b"the end");
    assert!(client.take_error().unwrap().is_none());
}

#[tokio::test]
async fn a_slow_client_that_writes_late_still_gets_the_whole_reply() {
    let port = port(Protocol::Tcp, &[1]);
    let listener = listen(&port, 1).await;
    let _rig = Rig::new(&[&port]).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(2048).unwrap();
    let mut client = socket.connect(front(&port)).await.unwrap();
    let (mut server, _) = soon(listener.accept()).await.unwrap();
    server.write_all(&[7; 20_000]).await.unwrap();
    // Lingering makes the close return only when the ingress has acknowledged it.
    let server = socket2::Socket::from(server.into_std().unwrap());
    server.set_linger(Some(PATIENCE)).unwrap();
    drop(server);
    let mut reply = Vec::new();
    while soon(client.read_buf(&mut reply)).await.unwrap() > 0 {
        client.write_u8(1).await.unwrap();
    }
    assert!(reply == [7; 20_000]);
}

#[tokio::test]
async fn bulk_data_survives_back_pressure() {
    let port = port(Protocol::Tcp, &[1]);
    echo(&port, 1).await;
    let _rig = Rig::new(&[&port]).await;
    let (mut stream, _) = greet(front(&port)).await.unwrap();
    let sent = (0..=250).collect::<Vec<u8>>().repeat(128 << 10);
    let (mut reader, mut writer) = stream.split();
    // Fill every buffer on the way before reading anything.
    let mut written = 0;
    while let Ok(length @ 1..) = writer.try_write(&sent[written..]) {
        written += length;
        sleep(Duration::from_millis(5)).await;
    }
    let write = async {
        writer.write_all(&sent[written..]).await.unwrap();
        writer.shutdown().await.unwrap();
    };
    assert!(tokio::join!(write, read_all(&mut reader)).1 == sent);
}

#[tokio::test]
async fn either_side_may_half_close() {
    let port = port(Protocol::Tcp, &[1]);
    let listener = listen(&port, 1).await;
    let _rig = Rig::new(&[&port]).await;
    let (one, (client, server)) = (pair(&port, &listener).await, pair(&port, &listener).await);
    for (mut first, mut second) in [one, (server, client)] {
        first.write_all(b"question").await.unwrap();
        first.shutdown().await.unwrap();
        assert_eq!(read_all(&mut second).await, b"question");
        second.write_all(b"answer").await.unwrap();
        drop(second);
        assert_eq!(read_all(&mut first).await, b"answer");
    }
}

#[tokio::test]
async fn resets_are_passed_on_after_the_last_words() {
    let port = port(Protocol::Tcp, &[1]);
    let listener = listen(&port, 1).await;
    let _rig = Rig::new(&[&port]).await;
    let (one, (client, server)) = (pair(&port, &listener).await, pair(&port, &listener).await);
    for (mut first, mut second) in [one, (server, client)] {
        second.write_u8(1).await.unwrap();
        soon(first.read_u8()).await.unwrap();
        first.write_u8(7).await.unwrap();
        first.set_zero_linger().unwrap();
        drop(first);
        assert_eq!(soon(second.read_u8()).await.unwrap(), 7);
        assert_reset(&mut second).await;
    }

    let (mut client, mut server) = pair(&port, &listener).await;
    client.shutdown().await.unwrap();
    assert!(read_all(&mut server).await.is_empty());
    client.set_zero_linger().unwrap();
    drop(client);
    until(async || server.take_error().unwrap().is_some()).await;
}

#[tokio::test]
async fn the_proxy_header_names_the_client() {
    let port = Port { host_ip: None, proxy_protocol: true, ..port(Protocol::Tcp, &[1]) };
    let listener = listen(&port, 1).await;
    let _rig = Rig::new(&[&port]).await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 6, 0, 1], 0).into()).unwrap();
    let mut client = socket.connect(([127, 6, 0, 2], port.published).into()).await.unwrap();

    let mut expected = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x7f\x06\0\x01\x7f\x06\0\x02".to_vec();
    expected.extend(client.local_addr().unwrap().port().to_be_bytes());
    expected.extend(port.published.to_be_bytes());
    // It must come unprompted, for protocols in which the server speaks first.
    let (mut server, _) = soon(listener.accept()).await.unwrap();
    let mut header = [0; 28];
    soon(server.read_exact(&mut header)).await.unwrap();
    assert_eq!(header[..], expected);
    client.write_u8(9).await.unwrap();
    assert_eq!(soon(server.read_u8()).await.unwrap(), 9);
}

#[test]
fn the_proxy_header_carries_ipv6() {
    let header = proxy_header::encode("[::2]:258".parse().unwrap(), "[::3]:80".parse().unwrap());
    let expected = [&[0x21, 0x21, 0, 36][..], &[0; 15], &[2], &[0; 15], &[3, 1, 2, 0, 80]];
    assert_eq!(header[12..], expected.concat());
}

#[tokio::test]
async fn a_flood_on_one_port_leaves_room_for_another() {
    let (busy, quiet) = (port(Protocol::Tcp, &[1]), port(Protocol::Tcp, &[1]));
    echo(&busy, 1).await;
    echo(&quiet, 1).await;
    let limits = Limits { connections: 4, ..Limits::of_this_process() };
    let _rig = Rig::with_limits(&[&busy, &quiet], limits).await;
    let mut held = Vec::new();
    for (port, room) in [(&busy, 3), (&quiet, 1)] {
        for _ in 0..room {
            held.push(greet(front(port)).await.unwrap());
        }
        assert!(greet(front(port)).await.is_err());
    }
    held.clear();
    until(async || greet(front(&busy)).await.is_ok()).await;
}

#[tokio::test]
async fn each_backend_of_one_port_is_reached_in_its_own_way() {
    let old = port(Protocol::Tcp, &[1]);
    let new = Port { published: old.published, proxy_protocol: true, ..port(Protocol::Tcp, &[2]) };
    tokio::join!(echo(&old, 1), echo(&new, 2));
    let _rig = Rig::new(&[&old, &new]).await;
    let mut seen = Vec::new();
    for _ in 0..2 {
        let (mut stream, number) = greet(front(&old)).await.unwrap();
        stream.write_u8(42).await.unwrap();
        seen.push((number, soon(stream.read_u8()).await.unwrap()));
    }
    seen.sort_unstable();
    // A PROXY header begins with a carriage return.
    assert_eq!(seen, [(1, 42), (2, b'\r')]);
}
