//! Real sockets, with loopback addresses for the node and its VMs.

mod ports;
mod tcp;
mod udp;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::*;
use crate::{Endpoint, Port};

const SOURCE: Ipv4Addr = Ipv4Addr::new(127, 4, 0, 1);
const PATIENCE: Duration = Duration::from_secs(60);

fn vm(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 5, 0, number)
}

/// Below the range that the kernel lends, so that nothing takes it before the test does.
fn free_port() -> u16 {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    loop {
        let first = 10_000 + (std::process::id() % 100) as u16 * 200;
        let port = first + TAKEN.fetch_add(1, Ordering::Relaxed);
        if [Protocol::Tcp, Protocol::Udp].iter().all(|kind| check_free(None, port, *kind).is_ok()) {
            return port;
        }
    }
}

fn port(protocol: Protocol, backends: &[u8]) -> Port {
    Port {
        host_ip: Some(Ipv4Addr::LOCALHOST.into()),
        published: free_port(),
        protocol,
        target: free_port(),
        proxy_protocol: false,
        backends: backends.iter().copied().map(vm).collect(),
    }
}

fn front(port: &Port) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port.published).into()
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future).await.expect("timed out")
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

struct Rig {
    ingress: Ingress,
    topology: watch::Sender<Arc<Topology>>,
}

impl Rig {
    async fn new(ports: &[&Port]) -> Rig {
        Rig::with_limits(ports, Limits::of_this_process()).await
    }

    async fn with_limits(ports: &[&Port], limits: Limits) -> Rig {
        let (topology, receiver) = watch::channel(Arc::default());
        let mut ingress = Ingress::start_with(SOURCE, receiver, limits);
        soon(ingress.problems.changed()).await.unwrap();
        let mut rig = Rig { ingress, topology };
        let endpoint = Endpoint {
            name: "vm".into(),
            node: 1,
            arriving_at: None,
            networks: [1].into(),
            is_internal: false,
        };
        rig.change(|topology| {
            topology.endpoints = (1..10).map(|number| (vm(number), endpoint.clone())).collect();
            topology.ports = ports.iter().copied().cloned().collect();
        })
        .await;
        rig
    }

    /// Returns once the ingress has reported on a pass, which is this change's unless it is also
    /// retrying a port.
    async fn change(&mut self, edit: impl FnOnce(&mut Topology)) {
        self.ingress.problems.mark_unchanged();
        self.topology.send_modify(|topology| edit(Arc::make_mut(topology)));
        soon(self.ingress.problems.changed()).await.unwrap();
    }
}

async fn listen(port: &Port, number: u8) -> TcpListener {
    TcpListener::bind((vm(number), port.target)).await.unwrap()
}

/// A backend that says its number, then echoes.
async fn echo(port: &Port, number: u8) {
    let listener = listen(port, number).await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                stream.write_u8(number).await?;
                let (mut reader, mut writer) = stream.split();
                tokio::io::copy(&mut reader, &mut writer).await
            });
        }
    });
}

/// A connection to an `echo` backend, and that backend's number.
async fn greet(address: SocketAddr) -> io::Result<(TcpStream, u8)> {
    let mut stream = soon(TcpStream::connect(address)).await?;
    let number = soon(stream.read_u8()).await?;
    Ok((stream, number))
}

async fn assert_echoes(stream: &mut TcpStream) {
    stream.write_u8(42).await.unwrap();
    assert_eq!(soon(stream.read_u8()).await.unwrap(), 42);
}

async fn assert_reset(stream: &mut TcpStream) {
    assert_eq!(soon(stream.read_u8()).await.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}
