//! Keeps each of a machine's ports connected to the server of its mount.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ignite_files::marker;
use ignite_node_common::error::{Error, Result, blocking};
use ignite_proto::api::VolumeRoute;
use ignite_swarm::VmView;
use ignite_swarm::volume::volumes_by;
use ignite_vmm::Machine;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::{Files, Session};

/// The least and the most time between two attempts to connect.
const RETRY_PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));
/// How long a guest first has to send a marker back. It doubles with each that is sent.
const MARKER_TIME: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(16));

/// Dropping it ends the connections.
#[derive(Default)]
pub struct Ports {
    _tasks: JoinSet<()>,
    /// How many mounts are not known to have a server.
    unserved: Arc<AtomicUsize>,
}

impl Ports {
    pub fn connect(files: &Arc<Files>, view: &VmView, machine: &Arc<dyn Machine>) -> Self {
        let exports = volumes_by(view.spec(), VolumeRoute::Nfs).count();
        let (mut tasks, unserved) = (JoinSet::new(), Arc::new(AtomicUsize::new(exports)));
        for (number, (session, mount)) in (1..).zip(Session::all_of(view)) {
            unserved.fetch_add(1, Ordering::Relaxed);
            let (files, machine, unserved) = (files.clone(), machine.clone(), unserved.clone());
            let label = format!("{:?} of {}", mount.target, view.vm.name);
            tasks.spawn(Port { files, machine, number, session, unserved, label }.keep_connected());
        }
        Self { _tasks: tasks, unserved }
    }

    /// Whether the guest may be waiting for files through no fault of its own.
    pub fn may_be_waiting(&self) -> bool {
        self.unserved.load(Ordering::Relaxed) > 0
    }
}

struct Port {
    files: Arc<Files>,
    machine: Arc<dyn Machine>,
    number: usize,
    session: Session,
    unserved: Arc<AtomicUsize>,
    label: String,
}

impl Port {
    async fn keep_connected(self) {
        let (mut pause, mut complaint) = (RETRY_PAUSE.0, String::new());
        loop {
            let (began, mut was_served) = (Instant::now(), false);
            let outcome = tokio::select! {
                biased;
                error = self.files.until_changed(&self.session) => Err(error),
                outcome = self.connect(&mut was_served) => outcome,
            };
            self.unserved.fetch_add(was_served.into(), Ordering::Relaxed);
            let cause = outcome.err().map(|error| error.to_string()).unwrap_or_default();
            if pause == RETRY_PAUSE.1 && !cause.is_empty() && cause != complaint {
                tracing::warn!("the mount {} waits: {cause}", self.label);
                complaint = cause;
            }
            pause = if began.elapsed() > RETRY_PAUSE.1 {
                RETRY_PAUSE.0
            } else {
                RETRY_PAUSE.1.min(pause * 2)
            };
            sleep(pause).await;
        }
    }

    async fn connect(&self, was_served: &mut bool) -> Result<()> {
        let server = self.files.reach(&self.session).await?;
        // From here on, a silence is the guest's.
        self.unserved.fetch_sub(1, Ordering::Relaxed);
        *was_served = true;
        let (machine, number) = (self.machine.clone(), self.number);
        let guest = synchronize(blocking(move || machine.connect_port(number)).await?).await?;
        self.files.serve(&self.session, server, guest).await
    }
}

/// Returns once the guest is waiting for a server's greeting. See [`marker`].
async fn synchronize(port: UnixStream) -> Result<UnixStream> {
    port.set_nonblocking(true)?;
    let (mut port, mut patience) = (tokio::net::UnixStream::from_std(port)?, MARKER_TIME.0);
    let (mut read, mut buffer) = (Vec::new(), vec![0; 16 << 10]);
    loop {
        let number = ignite_files::random();
        port.write_all(&marker::of(number)).await?;
        let answer = async {
            loop {
                let len @ 1.. = port.read(&mut buffer).await? else {
                    return Err(Error::aborted("its machine has stopped"));
                };
                read.extend(&buffer[..len]);
                read.drain(..read.len().saturating_sub(marker::LEN));
                if let Some(heard) = marker::at_end_of(&read).filter(|it| [0, number].contains(it))
                {
                    return Ok(heard);
                }
            }
        };
        match timeout(patience, answer).await.ok().transpose()? {
            Some(heard) if heard == number => return Ok(port.into_std()?),
            // A guest that says this over and over must not keep the node busy.
            Some(_) => sleep(Duration::from_millis(2)).await,
            None => patience = MARKER_TIME.1.min(patience * 2),
        }
    }
}
