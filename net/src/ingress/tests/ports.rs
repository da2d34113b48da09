//! Listeners follow the topology.

use super::*;

#[tokio::test]
async fn ports_come_and_go_without_disturbing_connections() {
    let (first, second) = (port(Protocol::Tcp, &[1]), port(Protocol::Tcp, &[2]));
    echo(&first, 1).await;
    echo(&second, 2).await;
    let mut rig = Rig::new(&[&first]).await;
    let (mut held, _) = greet(front(&first)).await.unwrap();

    rig.change(|topology| topology.ports = vec![second.clone()]).await;
    assert_eq!(greet(front(&second)).await.unwrap().1, 2);
    let closed = async || {
        let outcome = greet(front(&first)).await;
        outcome.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    };
    until(closed).await;
    assert_echoes(&mut held).await;

    drop(rig);
    assert_reset(&mut held).await;
    until(async || check_free(None, second.published, Protocol::Tcp).is_ok()).await;
}

#[tokio::test]
async fn a_taken_port_is_reported_and_retried() {
    let (tcp, udp) = (port(Protocol::Tcp, &[1]), port(Protocol::Udp, &[1]));
    echo(&tcp, 1).await;
    let holders = (
        TcpListener::bind(front(&tcp)).await.unwrap(),
        std::net::UdpSocket::bind(front(&udp)).unwrap(),
    );
    for port in [&tcp, &udp] {
        let error = check_free(None, port.published, port.protocol).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
    }
    let rig = Rig::new(&[&tcp, &udp]).await;
    let problems = rig.ingress.problems();
    assert!(problems[0].contains(&format!("{}/tcp", front(&tcp))), "{problems:?}");
    assert!(problems[1].contains("in use"), "{problems:?}");

    drop(holders);
    until(async || rig.ingress.problems().is_empty()).await;
    assert_eq!(greet(front(&tcp)).await.unwrap().1, 1);
}

#[tokio::test]
async fn another_hosts_address_is_no_problem() {
    let port = Port { host_ip: "203.0.113.77".parse().ok(), ..port(Protocol::Tcp, &[1]) };
    check_free(port.host_ip, port.published, port.protocol).unwrap();
    assert_eq!(Rig::new(&[&port]).await.ingress.problems(), [""; 0]);
}

#[tokio::test]
async fn ports_past_the_limit_are_reported() {
    let ports = [&port(Protocol::Tcp, &[]), &port(Protocol::Udp, &[])];
    let rig = Rig::with_limits(&ports, Limits { listeners: 1, ..Limits::of_this_process() }).await;
    assert!(matches!(&rig.ingress.problems()[..], [only] if only.contains("at most 1 ports")));
}
