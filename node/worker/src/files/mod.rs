//! Joins each mount that is served to its server, wherever the two are.
//!
//! `ports` is the side of the VM that has the mount. The rest is the side of the node that has the
//! files: a host's path has a helper process there, and a volume has a guest that holds its disk.

mod ports;
mod relay;
mod volumes;

use std::collections::HashMap;
use std::future::pending;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_agent_client::{ExecInput, ExecOutput};
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::locks::Locks;
use ignite_node_common::stream::Sink;
use ignite_proto::api::{Chunk, Mount};
use ignite_proto::peer::ServeFilesPart;
use ignite_swarm::volume::is_served;
use ignite_swarm::{NodeId, State, VmView, bind};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::{Notify, mpsc};
use tonic::Streaming;

pub use self::ports::Ports;
pub use self::volumes::{Helpers, end_stale_servers};
use crate::directory::Directory;
use crate::vm::Builder;

/// One mount of one guest, from its boot to its end. It has one server.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Session {
    vm_id: String,
    boot: u64,
    /// Among the VM's mounts.
    index: usize,
}

impl Session {
    /// In the order of the VM's ports.
    fn all_of(view: &VmView) -> impl Iterator<Item = (Self, &Mount)> {
        let served = view.spec().mounts.iter().enumerate().filter(|(_, mount)| is_served(mount));
        served
            .map(|(index, it)| (Self { vm_id: view.vm.id.clone(), boot: view.vm.boot, index }, it))
    }

    fn name(&self) -> String {
        format!("{:.32}-{}-{}", self.vm_id, self.boot, self.index)
    }

    /// With its VM and the node that has its files, unless it is over.
    fn find<'a>(&self, state: &'a State) -> Option<(&'a Mount, &'a VmView, NodeId)> {
        let view =
            state.vm(&self.vm_id).filter(|it| it.may_be_served() && it.vm.boot == self.boot)?;
        let mount = view.spec().mounts.get(self.index).filter(|it| is_served(it))?;
        let node = match &mount.bind {
            Some(bind) => bind::node_of(bind, view.vm.node_id),
            None => state.volume(&mount.volume)?.node_id,
        };
        Some((mount, view, node))
    }
}

/// A way to a server, for one connection.
enum Server {
    /// Its control socket.
    Host(Arc<UnixStream>),
    Guest(ExecInput, ExecOutput),
    Remote(mpsc::Sender<ServeFilesPart>, Box<Streaming<Chunk>>),
}

pub struct Files {
    cluster: Arc<Cluster>,
    builder: Arc<Builder>,
    directory: Arc<Directory>,
    pub helpers: Helpers,
    /// The control sockets of the servers of this host's paths.
    hosts: Mutex<HashMap<Session, Arc<UnixStream>>>,
    starting: Locks,
    /// Asks for a refresh, though the state has not changed.
    again: Notify,
}

impl Files {
    pub fn new(builder: Arc<Builder>, directory: Arc<Directory>) -> Self {
        let (cluster, helpers) = (builder.cluster.clone(), Helpers::default());
        Self {
            cluster,
            builder,
            directory,
            helpers,
            hosts: Mutex::default(),
            starting: Locks::default(),
            again: Notify::new(),
        }
    }

    fn hosts(&self) -> MutexGuard<'_, HashMap<Session, Arc<UnixStream>>> {
        self.hosts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ends the servers that are over, and starts helpers. Call only once the local state is current.
    pub async fn keep(self: &Arc<Self>) {
        loop {
            let refresh = self.cluster.watch(|state| {
                self.hosts().retain(|session, _| session.find(state).is_some());
                self.start_helpers(state);
                None::<()>
            });
            tokio::select! {
                _ = refresh => return,
                () = self.again.notified() => {}
            }
        }
    }

    /// So that a VM whose paths cannot be had fails with the cause, before it boots.
    pub async fn check_binds(&self, view: &VmView) -> Result<()> {
        for (session, _) in Session::all_of(view).filter(|(_, mount)| mount.bind.is_some()) {
            self.reach(&session).await?;
        }
        Ok(())
    }

    async fn reach(&self, session: &Session) -> Result<Server> {
        let state = self.cluster.state();
        let (mount, view, node) = session.find(&state).ok_or_else(over)?;
        if node != self.cluster.node_id {
            let (requests, answers) = relay::call(&self.cluster, node, session).await?;
            return Ok(Server::Remote(requests, Box::new(answers)));
        } else if mount.bind.is_none() {
            return self.reach_volume(session, mount).await;
        }
        let _turn = self.starting.of(&session.name()).lock_owned().await;
        if let Some(control) = self.hosts().get(session) {
            return Ok(Server::Host(control.clone()));
        }
        let control =
            Arc::new(self.builder.host_paths.serve(&state, mount, &view.spec().mounts).await?);
        self.hosts().insert(session.clone(), control.clone());
        Ok(Server::Host(control))
    }

    /// Returns when the connection ends. `guest` does not block.
    async fn serve(&self, session: &Session, server: Server, guest: UnixStream) -> Result<()> {
        match server {
            Server::Guest(input, output) => relay::to_guest(guest, input, output).await,
            Server::Remote(requests, answers) => relay::to_node(guest, requests, *answers).await,
            Server::Host(control) => {
                let ((closed_when_done, mut until_done), guest) =
                    (pipe::pipe()?, Connection(guest));
                guest.0.set_nonblocking(false)?;
                let descriptors = [guest.0.as_fd(), guest.0.as_fd(), closed_when_done.as_fd()];
                // The next connection starts another in place of one that has died.
                ignite_files::hand_over(&control, &descriptors).inspect_err(|error| {
                    if error.kind() != std::io::ErrorKind::WouldBlock {
                        self.hosts().remove(session);
                    }
                })?;
                drop((closed_when_done, control));
                Ok(until_done.read(&mut [0]).await.map(drop)?)
            }
        }
    }

    /// Resolves when a connection that is made now must end: the session is over, or its server has
    /// moved or cannot answer. On a node that is stopping, guests still need their files.
    fn until_changed(&self, session: &Session) -> impl Future<Output = Error> {
        let place = move |state: &State| {
            let (mount, _, node) = session.find(state)?;
            Some((
                node,
                state.volume_holder(&mount.volume).map(|it| (it.vm.id.clone(), it.vm.paused)),
            ))
        };
        let before = place(&self.cluster.state());
        async move {
            match self.cluster.watch(|state| (place(state) != before).then_some(())).await {
                Ok(()) => Error::aborted("its server has changed"),
                Err(_) => pending().await,
            }
        }
    }

    /// Takes a call from the node of the VM.
    pub async fn answer(
        &self,
        mut requests: Streaming<ServeFilesPart>,
        sink: Sink<Chunk>,
    ) -> Result<()> {
        let ServeFilesPart { vm_id, boot, mount, .. } =
            requests.message().await?.unwrap_or_default();
        let session = Session { vm_id, boot, index: mount as usize };
        let is_here =
            |state: &State| session.find(state).is_some_and(|it| it.2 == self.cluster.node_id);
        // The caller may have seen a newer state.
        if !is_here(&self.cluster.state()) && !is_here(&*self.cluster.read().await?) {
            return Err(over());
        }
        let served = async {
            let (server, (ours, theirs)) =
                (self.reach(&session).await?, tokio::net::UnixStream::pair()?);
            sink.send(Chunk::default()).await?;
            tokio::select! {
                outcome = self.serve(&session, server, theirs.into_std()?) => outcome,
                outcome = relay::from_node(ours, requests, &sink) => outcome,
            }
        };
        tokio::select! {
            biased;
            error = self.until_changed(&session) => Err(error),
            outcome = served => outcome,
        }
    }
}

fn over() -> Error {
    Error::conflict("the mount is no longer served there")
}

/// Ends when this is dropped, also for a server that has a copy of it.
struct Connection(UnixStream);

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
