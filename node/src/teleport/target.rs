//! The receiving side of a teleport.

use std::sync::Arc;
use std::time::Instant;

use ignite_swarm::VmView;
use ignite_swarm::handover::Ticket;
use ignite_teleport::{Connecting, Receiver};
use tokio::sync::mpsc;
use tokio::task::{JoinSet, block_in_place};

use super::adapter;
use super::files::Delivery;
use super::luggage::Unpacker;
use crate::error::{Error, Result};
use crate::identity::Caller;
use crate::log::Log;
use crate::worker::{Prepared, Purpose, Worker, destroy_machine};

const MAX_HANDSHAKES: usize = 64;

/// What a source sends to a VM's supervisor on the target.
pub enum Arrival {
    Files(Box<Delivery>),
    Guest(Box<Receiver>),
}

/// Passes each offer that the log has announced to the supervisor of its VM.
pub async fn accept(worker: &Arc<Worker>) {
    let mut handshakes = JoinSet::new();
    while let Some(connecting) = worker.endpoint.accept().await {
        while handshakes.try_join_next().is_some() {}
        if handshakes.len() < MAX_HANDSHAKES {
            handshakes.spawn(admit(worker.clone(), connecting));
        }
    }
}

async fn admit(worker: Arc<Worker>, connecting: Connecting) {
    let mut receiver = match connecting.handshake().await {
        Ok(Some(receiver)) => receiver,
        Ok(None) => return,
        Err(error) => return tracing::debug!("a teleport's handshake failed: {error}"),
    };
    let busy = |_| Error::conflict("the VM is already arriving");
    match check_offer(&worker, &receiver)
        .await
        .and_then(|arrivals| arrivals.try_reserve_owned().map_err(busy))
    {
        Ok(place) => drop(place.send(Arrival::Guest(Box::new(receiver)))),
        Err(error) => receiver.refuse(&error.to_string()).await,
    }
}

async fn check_offer(worker: &Arc<Worker>, receiver: &Receiver) -> Result<mpsc::Sender<Arrival>> {
    let (cluster, offer) = (&worker.cluster, receiver.offer());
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
    Ok(worker.local(&ticket.vm_id).await?.arrivals.clone())
}

/// Receives the VM of the teleport that is open in `view`, and returns once the log has closed it:
/// with `None` after an abort, and otherwise with the machine, running.
pub async fn arrive(
    worker: &Worker,
    view: &VmView,
    log: &Result<Arc<Log>>,
    arrivals: &mut mpsc::Receiver<Arrival>,
) -> Option<Result<Prepared>> {
    let ticket = Ticket::of(view);
    let is_handed_over =
        async || worker.cluster.watch(|state| ticket.may_target_run(state)).await.unwrap_or(false);
    // A handover can overtake the last steps of receiving, and must not interrupt them.
    let aborted = async || {
        if is_handed_over().await {
            std::future::pending::<()>().await;
        }
    };

    let mut receiver = loop {
        // The abort comes first, so that an offer for the next teleport stays queued for that one.
        let arrival = tokio::select! {
            biased;
            () = aborted() => return None,
            arrival = arrivals.recv() => arrival?,
        };
        match arrival {
            Arrival::Guest(receiver) if receiver.offer().teleport_id == ticket.id => {
                break receiver;
            }
            Arrival::Files(delivery) if delivery.teleport_id == ticket.id => {
                delivery.unpack(worker, view, log).await
            }
            _ => {}
        }
    };
    let files = tokio::select! {
        files = worker.fetch_boot_files(view.spec()) => files,
        () = aborted() => return None,
    };
    let prepared = match async {
        worker.build(view, Purpose::Arrival, view.status.cpu.clone(), files?, log.clone()?).await
    }
    .await
    {
        Ok(prepared) => prepared,
        Err(error) => {
            receiver.refuse(&error.to_string()).await;
            return is_handed_over().await.then_some(Err(error));
        }
    };

    let machine = prepared.machine.clone();
    let target = adapter::target(machine.clone(), Arc::new(Unpacker::new(&prepared)));
    let received = tokio::select! {
        received = receiver.receive(target) => received.map_err(Error::from),
        () = aborted() => Err(Error::aborted("the teleport was called off")),
    };
    let outcome = match (is_handed_over().await, received) {
        (false, _) => None,
        (true, Ok(())) => {
            worker.host.breakpoints.pass("teleport-committed").await;
            Some(block_in_place(|| Ok(machine.resume().map(|()| Instant::now())?)))
        }
        (true, Err(error)) => Some(Err(error)),
    };
    if let Some(Ok(resumed_at)) = outcome {
        tokio::spawn(async move { receiver.report_resumed(resumed_at).await });
        return Some(Ok(prepared));
    }
    destroy_machine(prepared.machine.clone()).await;
    outcome.and_then(Result::err).map(Err)
}
