//! A QEMU as a [`Machine`].

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::json;
use tokio::sync::watch;

use super::QemuEngine;
use super::launch::{self, Start, port_id, socket_pair};
use super::monitor::Qemu;
use super::streamed::{Description, QemuStreams};
use crate::{Error, Exit, Machine, MachineConfig, Mobility, Pausable, Streamed, lock};

/// How long a guest's write to the channel waits for a reader that has fallen behind.
const CHANNEL_STALL: Duration = Duration::from_secs(2);
const CHANNEL_BUFFER: usize = 2 << 20;

pub(super) struct QemuMachine {
    qemu: Arc<Qemu>,
    streams: Arc<QemuStreams>,
    /// Passing a descriptor and using it are two commands.
    connecting: Mutex<()>,
}

impl QemuMachine {
    /// The machine starts paused.
    pub fn start(engine: &QemuEngine, config: MachineConfig, start: Start) -> Result<Self, Error> {
        let launch = launch::plan(engine, &config, start)?;
        let description = Description::new(&config, &launch.writable_disks, engine.tsc_khz);
        let granted_mib = config.memory_mib;
        let qemu = Arc::new(Qemu::start(launch, config)?);
        let streams = Arc::new(QemuStreams::new(Arc::clone(&qemu), description, granted_mib));
        Ok(Self { qemu, streams, connecting: Mutex::default() })
    }
}

impl Pausable for QemuMachine {
    fn pause(&self) -> Result<(), Error> {
        self.qemu.execute("pause", "stop", json!({})).map(drop)
    }

    fn resume(&self) -> Result<(), Error> {
        // QEMU would take this as leave to run the guest the moment it arrives.
        if self.qemu.run_state()? == "inmigrate" {
            return Err(Error::Config("the VM cannot run before it has arrived".into()));
        }
        self.qemu.execute("resume", "cont", json!({})).map(drop)
    }
}

impl Machine for QemuMachine {
    fn destroy(&self) {
        self.qemu.destroy();
        self.streams.close();
    }

    fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.qemu.exit()
    }

    fn connect_port(&self, number: usize) -> Result<UnixStream, Error> {
        let _connecting = lock(&self.connecting);
        let ((ours, theirs), id) = (socket_pair()?, port_id(number));
        self.qemu.pass(&id, theirs.as_fd())?;
        let address = json!({ "type": "fd", "data": { "str": id } });
        let backend = json!({ "type": "socket", "data": { "addr": address, "server": false } });
        let arguments = json!({ "id": id, "backend": backend });
        self.qemu.execute("connect its channel", "chardev-change", arguments)?;
        if number > 0 {
            return Ok(ours);
        }

        // QEMU discards console output that it cannot write at once. Our descriptor shares its
        // flags with QEMU's, so we can make it wait instead, though not so long that it stops
        // answering commands.
        let make_blocking = || {
            rustix::net::sockopt::set_socket_send_buffer_size(&theirs, CHANNEL_BUFFER)?;
            theirs.set_write_timeout(Some(CHANNEL_STALL))?;
            theirs.set_nonblocking(false)
        };
        make_blocking().map_err(Error::host("set up the VM's channel"))?;
        Ok(ours)
    }

    fn memory_mib(&self) -> u64 {
        self.streams.granted_mib.load(Ordering::SeqCst)
    }

    fn grow(&self, memory_mib: u64) -> Result<(), Error> {
        let memory_mib = memory_mib.min(self.streams.memory_bytes() >> 20);
        self.streams.granted_mib.fetch_max(memory_mib, Ordering::SeqCst);
        Ok(())
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.streams.mac()
    }

    fn changed_tsc_khz(&self) -> Option<u64> {
        self.streams.changed_tsc_khz()
    }

    fn mobility(&self) -> Mobility {
        Mobility::Streamed(self.streams.clone())
    }
}
