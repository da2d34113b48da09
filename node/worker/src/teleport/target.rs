//! The receiving side of a teleport.

use std::sync::Arc;
use std::time::Instant;

use ignite_node_common::error::{Error, Result};
use ignite_node_storage::log::Log;
use ignite_swarm::VmView;
use ignite_swarm::handover::Ticket;
use ignite_teleport::{Receiver, Target};
use ignite_trace::Traced;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::Teleporter;
use super::companion::Unpacker;
use super::files::Delivery;
use crate::vm::{Prepared, Purpose, destroy_machine};

/// What a source sends to a VM's supervisor on the target.
pub enum Incoming {
    Files(Box<Delivery>),
    Guest(Box<Receiver>),
}

/// Receives the VM of the teleport that is open in `view`, and returns once the log has closed it:
/// with `None` after an abort, and otherwise with the machine, running.
pub async fn arrive(
    teleporter: &Teleporter,
    view: &VmView,
    log: &Result<Arc<Log>>,
    incoming: &mut mpsc::Receiver<Incoming>,
) -> Option<Result<Prepared>> {
    let ticket = Ticket::of(view);
    let is_handed_over = async || {
        teleporter.cluster.watch(|state| ticket.may_target_run(state)).await.unwrap_or(false)
    };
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
            arrival = incoming.recv() => arrival?,
        };
        match arrival {
            Incoming::Guest(receiver) if receiver.offer().teleport_id == ticket.id => {
                break receiver;
            }
            Incoming::Files(delivery) if delivery.teleport_id == ticket.id => {
                delivery.unpack(teleporter, view, log).await
            }
            _ => {}
        }
    };
    let files = tokio::select! {
        files = teleporter.builder.fetch_boot_files(view.spec()).traced("image") => files,
        () = aborted() => return None,
    };
    let prepared = match async {
        teleporter.builder.build(view, Purpose::Arrival, &view.status, files?, log.clone()?).await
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
    let target = Target::new(machine.mobility(), Arc::new(Unpacker::new(&prepared)));
    let received = tokio::select! {
        received = receiver.receive(target).traced("receive") => received.map_err(Error::from),
        () = aborted() => Err(Error::aborted("the teleport was called off")),
    };
    let outcome = match (is_handed_over().traced("await handover").await, received) {
        (false, _) => None,
        (true, Ok(())) => {
            teleporter.breakpoints.pass("teleport-committed").await;
            let _span = ignite_trace::span("resume");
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
