//! A network namespace, and the sockets that tests use in one.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

pub const DEADLINE: Duration = Duration::from_secs(60);
/// How long a packet that must not arrive is given to do so.
const SILENCE: Duration = Duration::from_millis(200);

pub struct Namespace(File);

impl Namespace {
    pub fn new() -> Namespace {
        let make = || {
            // SAFETY: a new network namespace changes nothing about descriptors or memory.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("these tests need root");
            Namespace(File::open("/proc/thread-self/ns/net").unwrap())
        };
        let namespace = thread::spawn(make).join().unwrap();
        // Strict, whatever the machine's own settings that a new namespace copies.
        namespace.sh("ip link set lo up; cd /proc/sys/net/ipv4
            echo 0 >ip_forward; echo 1 >conf/all/rp_filter; echo 1 >conf/default/rp_filter
            echo 2 >conf/all/arp_ignore");
        namespace
    }

    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    pub fn sh(&self, script: &str) -> String {
        let output = self.enter(|| Command::new("sh").args(["-ec", script]).output().unwrap());
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// For `ip link ... netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    pub fn listen(&self, at: impl Into<SocketAddr> + Send) -> TcpListener {
        self.bind(at.into(), TcpListener::bind)
    }

    pub fn connect(&self, to: impl Into<SocketAddr> + Send) -> io::Result<TcpStream> {
        self.enter(|| TcpStream::connect_timeout(&to.into(), DEADLINE)).map(with_deadline)
    }

    #[track_caller]
    pub fn assert_refused(&self, to: impl Into<SocketAddr> + Send) {
        assert_eq!(self.connect(to).err().map(|e| e.kind()), Some(ErrorKind::ConnectionRefused));
    }

    /// Both ends of a new connection.
    pub fn join(&self, to: impl Into<IpAddr> + Send, listener: &TcpListener) -> [TcpStream; 2] {
        let client = self.connect((to, listener.local_addr().unwrap().port())).unwrap();
        [client, with_deadline(listener.accept().unwrap().0)]
    }

    pub fn udp(&self, at: impl Into<SocketAddr> + Send) -> UdpSocket {
        let socket = self.bind(at.into(), UdpSocket::bind);
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        socket
    }

    /// A port that was closed a moment ago may still be in use. A child process, of any thread, has
    /// a copy of every descriptor from its fork until its exec.
    fn bind<T: Send>(&self, at: SocketAddr, bind: fn(SocketAddr) -> io::Result<T>) -> T {
        let started = Instant::now();
        loop {
            match self.enter(|| bind(at)) {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse && started.elapsed() < DEADLINE =>
                {
                    thread::sleep(Duration::from_millis(10));
                }
                bound => return bound.unwrap_or_else(|error| panic!("cannot bind {at}: {error}")),
            }
        }
    }
}

pub fn with_deadline(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    stream
}

/// Sends `len` bytes each way.
pub fn exchange([a, b]: &[TcpStream; 2], len: usize) {
    let mut data = (0..=250).collect::<Vec<u8>>().repeat(len / 251 + 1);
    data.truncate(len);
    for (mut from, mut to) in [(a, b), (b, a)] {
        let mut received = vec![0; len];
        thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut received).unwrap();
        });
        assert!(received == data, "the data changed on the way");
    }
}

/// Sends a datagram there and back. Returns whom the server took it to be from.
#[track_caller]
pub fn echo(
    client: &UdpSocket,
    to: impl Into<SocketAddr>,
    server: &UdpSocket,
    len: usize,
) -> IpAddr {
    let (to, data, mut buffer) = (to.into(), vec![7; len], vec![0; len + 1]);
    client.send_to(&data, to).unwrap();
    let (received, from) = server.recv_from(&mut buffer).unwrap();
    server.send_to(&buffer[..received], from).unwrap();
    assert_eq!(client.recv_from(&mut buffer).unwrap(), (len, to));
    assert_eq!(buffer[..len], data);
    from.ip()
}

pub fn arrives(client: &UdpSocket, to: impl Into<SocketAddr>, server: &UdpSocket) -> bool {
    client.send_to(b"?", to.into()).unwrap();
    server.set_read_timeout(Some(SILENCE)).unwrap();
    let has_arrived = server.recv(&mut [0]).is_ok();
    server.set_read_timeout(Some(DEADLINE)).unwrap();
    has_arrived
}

#[track_caller]
pub fn wait_until(mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < DEADLINE, "it did not happen");
        thread::sleep(Duration::from_millis(50));
    }
}
