//! Takes a request to move a VM, and what a source sends, to that VM's supervisor.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::identity::Caller;
use ignite_node_cluster::traces::about;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::Sink;
use ignite_proto::api::{MigrateVmEvent, MigrateVmRequest, migrate_vm_event::Event};
use ignite_proto::peer::FilesPart;
use ignite_swarm::VmView;
use ignite_swarm::handover::Ticket;
use ignite_teleport::{Connecting, Endpoint, Receiver};
use ignite_trace::Span;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::Streaming;

use crate::directory::Directory;
use crate::teleport::{Delivery, Incoming, MoveRequest};

const CLOSING_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HANDSHAKES: usize = 64;

/// `request.to` is a node's whole id, or empty.
pub async fn send(
    directory: Arc<Directory>,
    request: MigrateVmRequest,
    sink: Sink<MigrateVmEvent>,
) -> Result<()> {
    let is_cold = directory.cluster.state().vm(&request.vm).is_some_and(VmView::is_at_rest);
    let local = if is_cold {
        directory.local(&request.vm).await?
    } else {
        directory.running(&request.vm).await?.0
    };
    // The log must know that the VM runs before it will open a teleport.
    let is_settled = |view: &VmView| view.is_running() || !view.is_wanted();
    directory
        .cluster
        .wait(|state| state.vm(&request.vm).is_none_or(is_settled).then_some(()))
        .await?;
    // One that has just been cancelled takes a moment to close.
    let is_still = |view: &VmView| view.target().is_none();
    let closed =
        directory.cluster.watch(|state| state.vm(&request.vm).is_none_or(is_still).then_some(()));
    let busy = || Error::conflict("the VM is already teleporting");
    tokio::time::timeout(CLOSING_TIMEOUT, closed).await.map_err(|_| busy())??;

    let target = u64::from_str_radix(&request.to, 16).unwrap_or(0);
    let ((result, outcome), vm_id) = (oneshot::channel(), request.vm.clone());
    let mut span = Span::current().child_or_root(&"teleport");
    if let Some(view) = directory.cluster.state().vm(&vm_id) {
        span = about(span, view);
    }
    let progress = sink.clone();
    let request = MoveRequest { options: request, target, progress, result, span: span.clone() };
    local.moves.try_send(request).map_err(|_| busy())?;
    let has_ended = |view: &VmView| {
        !is_cold && view.has_ended() && view.vm.node_id == directory.cluster.node_id
    };
    let outcome = tokio::select! {
        biased;
        outcome = outcome => outcome.ok(),
        _ = directory.cluster.watch(|state| state.vm(&vm_id).filter(|view| has_ended(view)).map(drop)) => None,
    };
    let outcome =
        outcome.unwrap_or_else(|| Err(Error::conflict("the VM has just stopped or moved")));
    let done = outcome.inspect_err(|error| span.fail(&error.code))?;
    span.count("ignite.teleport.bytes", done.bytes);
    span.count("ignite.teleport.rounds", done.rounds.into());
    drop(span);
    sink.send(MigrateVmEvent { event: Some(Event::Done(done)) }).await
}

/// Passes each offer that the log has announced to the supervisor of its VM.
pub async fn accept_offers(endpoint: &Endpoint, directory: &Arc<Directory>) {
    let mut handshakes = JoinSet::new();
    while let Some(connecting) = endpoint.accept().await {
        while handshakes.try_join_next().is_some() {}
        if handshakes.len() < MAX_HANDSHAKES {
            handshakes.spawn(admit(directory.clone(), connecting));
        }
    }
}

async fn admit(directory: Arc<Directory>, connecting: Connecting) {
    let mut receiver = match connecting.handshake().await {
        Ok(Some(receiver)) => receiver,
        Ok(None) => return,
        Err(error) => return tracing::debug!("a teleport's handshake failed: {error}"),
    };
    let busy = |_| Error::conflict("the VM is already arriving");
    match check_offer(&directory, &receiver)
        .await
        .and_then(|incoming| incoming.try_reserve_owned().map_err(busy))
    {
        Ok(place) => drop(place.send(Incoming::Guest(Box::new(receiver)))),
        Err(error) => receiver.refuse(&error.to_string()).await,
    }
}

async fn check_offer(directory: &Directory, receiver: &Receiver) -> Result<mpsc::Sender<Incoming>> {
    let (cluster, offer) = (&directory.cluster, receiver.offer());
    let caller = Caller::of(receiver.peer_certificate())
        .filter(|caller| cluster.peers.roster.admits(caller))
        .ok_or_else(|| Error::denied("only a member of the swarm can send a VM"))?;
    let ticket = Ticket { vm_id: offer.vm_id.clone(), id: offer.teleport_id.clone() };
    let state = match cluster.state() {
        state if ticket.open(&state).is_some() => state,
        _ => cluster.read().await?,
    };
    let is_announced =
        |view: &VmView| view.vm.node_id == caller.id && view.target() == Some(cluster.node_id);
    if !ticket.open(&state).is_some_and(is_announced) {
        return Err(Error::conflict("no such teleport is under way"));
    }
    Ok(directory.local(&ticket.vm_id).await?.incoming.clone())
}

/// Passes files that the log has announced to the supervisor of their VM.
pub async fn accept_files(directory: &Directory, mut parts: Streaming<FilesPart>) -> Result<()> {
    let FilesPart { vm_id, teleport_id, .. } = parts.message().await?.unwrap_or_default();
    let (ticket, state) =
        (Ticket { vm_id, id: teleport_id.clone() }, directory.cluster.read().await?);
    if ticket.open(&state).is_none_or(|view| view.target() != Some(directory.cluster.node_id)) {
        return Err(Error::conflict("no such teleport is under way"));
    }
    let (result, outcome) = oneshot::channel();
    let incoming = directory.local(&ticket.vm_id).await?.incoming.clone();
    let queued =
        incoming.try_send(Incoming::Files(Box::new(Delivery { teleport_id, parts, result })));
    queued.map_err(|_| Error::conflict("the VM is already arriving"))?;
    outcome.await.map_err(|_| Error::aborted("the teleport was called off"))?
}
