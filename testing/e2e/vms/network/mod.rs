//! VMs on the swarm's network. Boots are slow, so each test asks much of a few VMs.

mod drain;
mod guestbook;
mod isolation;
mod moves;
mod names;
mod ports;

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::harness::{Command, Swarm, eventually, when};

/// The longest that a test waits on a socket.
const PATIENCE: Duration = Duration::from_secs(120);

/// Sockets made by `action` stay in this network namespace.
fn within<T: Send>(netns: impl AsRef<Path>, action: impl FnOnce() -> T + Send) -> T {
    let netns = File::open(netns).unwrap();
    let enter = || {
        move_into_link_name_space(netns.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        action()
    };
    thread::scope(|scope| scope.spawn(enter).join().unwrap())
}

/// A host that is not in the swarm, played by the namespace of the bridge between the nodes.
struct Outside<'a>(&'a Swarm);

impl<'a> Outside<'a> {
    const ADDRESS: &'static str = "172.30.0.254";

    fn of(swarm: &'a Swarm) -> Self {
        let outside = Self(swarm);
        outside
            .command("ip")
            .args(&format!("address replace {}/24 dev switch", Self::ADDRESS))
            .ok();
        outside
    }

    fn command(&self, program: &str) -> Command {
        let netns = self.0.file("swarm/switch.netns");
        Command::new("nsenter").arg(format!("--net={}", netns.display())).arg(program)
    }

    fn enter<T: Send>(&self, action: impl FnOnce() -> T + Send) -> T {
        within(self.0.file("swarm/switch.netns"), action)
    }

    fn port_of(&self, node: &str, port: u16) -> SocketAddr {
        SocketAddr::new(self.0.detail(node, "address").parse().unwrap(), port)
    }

    fn connect(&self, node: &str, port: u16) -> io::Result<TcpStream> {
        let address = self.port_of(node, port);
        let stream = self.enter(|| TcpStream::connect_timeout(&address, PATIENCE))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(stream)
    }

    /// The body of the page at this node's port.
    fn fetch(&self, node: &str, port: u16) -> io::Result<String> {
        self.get(node, port, "/")
    }

    fn get(&self, node: &str, port: u16, path: &str) -> io::Result<String> {
        let (mut stream, mut reply) = (self.connect(node, port)?, String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        let page = reply.split_once("\r\n\r\n").filter(|(head, _)| head.contains(" 200 OK"));
        page.map(|(_, body)| body.to_owned()).ok_or_else(|| io::Error::other(reply.clone()))
    }
}

/// Ends a load, even if the test fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// What a script prints in a guest. It must succeed.
#[track_caller]
fn sh(swarm: &Swarm, vm: &str, script: &str) -> String {
    swarm.any("exec").arg(vm).sh(script).ok()
}

#[track_caller]
fn await_taps(swarm: &Swarm, node: &str, count: usize) {
    eventually(&format!("{count} TAP devices on {node}"), || {
        let devices = swarm.inside(node, "cat").arg("/proc/net/dev").ok();
        when(devices, |devices| devices.matches("ignite-vm").count() == count)
    });
}
