//! The sending side of a teleport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_proto::api::{
    MigrateProgress, MigrateResult, MigrateVmEvent, MigrateVmRequest, migrate_vm_event::Event,
};
use ignite_proto::store::{BeginTeleport, EndTeleport, Teleport, request::Command};
use ignite_swarm::{NodeId, VmView};
use ignite_teleport::{Offer, Options, Progress, Report, Sender, Source};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::luggage::Packer;
use super::{Ticket, adapter};
use crate::cluster::Cluster;
use crate::error::{Context, Error, Result};
use crate::identity::SERVER_NAME;
use crate::stream::Sink;
use crate::system::new_id;
use crate::worker::{Instance, Worker};

const DEFAULT_MAX_BLACKOUT_MS: u32 = 10;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);
const RESUME_TIMEOUT: Duration = Duration::from_secs(30);

/// A request to a VM's supervisor to send it away.
pub struct Departure {
    pub request: MigrateVmRequest,
    /// 0 leaves the choice to the scheduler.
    pub target: NodeId,
    pub progress: Sink<MigrateVmEvent>,
    /// Dropping the other end cancels the teleport, if it has not reached the handover.
    pub result: oneshot::Sender<Result<MigrateResult>>,
}

/// A guest that is paused here, and whole on the target.
struct Sent {
    sender: Sender,
    report: Report,
    handover: EndTeleport,
    target: NodeId,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Departed {
    /// The guest is running here.
    Stayed,
    /// This node must not run the guest again.
    Left,
}

/// Fails only if the guest stays and cannot be resumed. The client hears of everything else.
pub async fn depart(
    worker: &Worker,
    view: &VmView,
    instance: &Instance,
    mut departure: Departure,
) -> Result<Departed> {
    let (cluster, began) = (&worker.cluster, Instant::now());
    let ticket = Ticket { vm_id: view.vm.id.clone(), id: new_id() };
    let source = adapter::source(instance.machine.clone(), Arc::new(Packer::new(instance)));

    let opened = match open(cluster, &ticket, departure.target).await {
        Ok(opened) => opened,
        Err(error) => {
            let _ = departure.result.send(Err(error));
            return Ok(Departed::Stayed);
        }
    };
    let mut sent = match send(worker, &ticket, opened, instance, &source, &mut departure).await {
        Ok(sent) => sent,
        Err(error) => {
            let stayed = stay(instance, &source).await;
            // Closed before the client hears, so that it can try again at once. Without a quorum
            // the supervisor finds the teleport open, and abandons it later.
            if error.code != Code::Unavailable {
                let _ = cluster.propose(ticket.abort()).await;
            }
            let _ = departure.result.send(Err(error));
            return stayed;
        }
    };

    let mut client = Some(departure.result);
    let mut answer = |outcome: Result<MigrateResult>| {
        tracing::info!(?outcome, "teleporting {}", view.vm.name);
        let _ = client.take().map(|client| client.send(outcome));
    };
    let in_doubt =
        |cause| answer(Err(cause).context("the VM stays paused until the handover is decided"));
    let Some(resumed) = hand_over(cluster, &ticket, &mut sent, in_doubt).await else {
        let stayed = stay(instance, &source).await;
        answer(Err(Error::aborted("the handover was not committed, so the VM stays where it is")));
        return stayed;
    };
    let state = cluster.state();
    answer(resumed.map(|resumed_at| MigrateResult {
        from: state.node_name(cluster.node_id),
        to: state.node_name(sent.target),
        total_ms: (resumed_at - began).as_secs_f64() * 1e3,
        blackout_ms: (resumed_at - sent.report.paused_at).as_secs_f64() * 1e3,
        rounds: sent.report.rounds,
        bytes: sent.report.bytes,
    }));
    Ok(Departed::Left)
}

/// Makes sure that the guest runs, unless its machine has ended by itself.
async fn stay(instance: &Instance, source: &Source) -> Result<Departed> {
    let mut resumed = source.resume().await;
    if resumed.is_err() {
        resumed = source.resume().await;
    }
    if instance.machine.exit().borrow().is_none() {
        resumed.context("it could not be resumed after a failed teleport")?;
    }
    Ok(Departed::Stayed)
}

/// Closes a teleport that nothing is carrying out.
pub async fn abandon(cluster: &Cluster, view: &VmView) {
    if let Some(open) = &view.vm.teleport {
        let _ = cluster
            .propose(Ticket { vm_id: view.vm.id.clone(), id: open.id.clone() }.abort())
            .await;
    }
}

/// Records the intent and reserves room. Returns that record, with the VM's epoch.
async fn open(cluster: &Cluster, ticket: &Ticket, target: NodeId) -> Result<(Teleport, u64)> {
    let (vm_id, teleport_id) = (ticket.vm_id.clone(), ticket.id.clone());
    let begin = BeginTeleport { vm_id, teleport_id, source: cluster.node_id, target };
    let state = cluster.propose(Command::BeginTeleport(begin)).await?;
    let view = state.vm(&ticket.vm_id).filter(|_| ticket.is_open(&state));
    view.and_then(|view| Some((view.vm.teleport.clone()?, view.vm.epoch))).ok_or_else(called_off)
}

fn called_off() -> Error {
    Error::aborted("the teleport was called off: the VM was stopped, or one of its nodes went down")
}

async fn send(
    worker: &Worker,
    ticket: &Ticket,
    (open, epoch): (Teleport, u64),
    instance: &Instance,
    source: &Source,
    Departure { request, progress, result: client, .. }: &mut Departure,
) -> Result<Sent> {
    let (cluster, cancel) = (&worker.cluster, CancellationToken::new());
    let transfer = async {
        let (address, tls) = cluster.peers.locate(open.target)?;
        let offer = Offer {
            teleport_id: ticket.id.clone(),
            vm_id: ticket.vm_id.clone(),
            engine: worker.host.engine.kind().to_string(),
        };
        let offering =
            cancel.run_until_cancelled(worker.endpoint.offer(address, tls, SERVER_NAME, offer));
        let mut sender = offering.await.ok_or_else(called_off)??;
        let show = |now: Progress| progress.offer(progress_event(&now));
        let report = sender.send(source.clone(), options(request), show, cancel.clone()).await?;
        let handover = EndTeleport {
            vm_id: ticket.vm_id.clone(),
            teleport_id: ticket.id.clone(),
            hand_over: true,
            epoch,
            target_process: open.target_process.clone(),
        };
        Ok::<_, Error>(Sent { sender, report, handover, target: open.target })
    };
    let timeout = Some(request.timeout_ms)
        .filter(|ms| *ms > 0)
        .map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let doing = format!("cannot teleport to {}", cluster.state().node_name(open.target));

    // The transfer is never dropped halfway: it is told to cancel, and puts the guest back itself.
    let mut transfer = std::pin::pin!(transfer);
    let cause = tokio::select! {
        sent = &mut transfer => return sent.context(doing),
        // Also ends with the quorum, since the guest would otherwise be paused until that returns.
        closed = cluster.wait(|state| (!ticket.is_open(state)).then(called_off)) => {
            closed.unwrap_or_else(|cause| cause)
        }
        _ = instance.ended() => Error::aborted("the VM has ended"),
        () = client.closed() => Error::new(Code::Cancelled, "the client has gone"),
        () = tokio::time::sleep(timeout) => Error::new(
            Code::DeadlineExceeded,
            format!("it did not finish within {timeout:?}, so the VM stays where it is"),
        ),
    };
    cancel.cancel();
    transfer.await.map_err(|_| cause).context(doing)
}

fn options(request: &MigrateVmRequest) -> Options {
    let max_blackout_ms = Some(request.max_blackout_ms).filter(|ms| *ms > 0);
    Options {
        max_blackout: Duration::from_millis(
            max_blackout_ms.unwrap_or(DEFAULT_MAX_BLACKOUT_MS).into(),
        ),
        max_bandwidth: Some(request.max_bandwidth).filter(|rate| *rate > 0),
    }
}

fn progress_event(now: &Progress) -> MigrateVmEvent {
    let progress = MigrateProgress {
        round: now.round,
        bytes_sent: now.bytes_sent,
        bytes_left: now.bytes_left,
        bytes_per_second: now.bytes_per_second,
    };
    MigrateVmEvent { event: Some(Event::Progress(progress)) }
}

/// `None` if the log decides that the VM stays. Otherwise this node must not run the guest again,
/// and the result is when it resumed on the target.
async fn hand_over(
    cluster: &Cluster,
    ticket: &Ticket,
    sent: &mut Sent,
    in_doubt: impl FnOnce(Error),
) -> Option<Result<Instant>> {
    let deciding = async {
        let proposed = cluster.propose(Command::EndTeleport(sent.handover.clone())).await;
        if let Some(cause) = proposed.err().filter(|error| error.code == Code::Unavailable) {
            in_doubt(cause);
        }
        if ticket.is_open(&cluster.state()) {
            // The handover may be in the log all the same. An abort behind it settles the matter.
            let _ = cluster.insist(ticket.abort()).await;
        }
        let is_still_ours = |view: &VmView| view.vm.epoch == sent.handover.epoch;
        let closed = cluster.watch(|state| {
            (!ticket.is_open(state)).then(|| state.vm(&ticket.vm_id).is_some_and(is_still_ours))
        });
        closed.await
    };
    // The target may learn of the handover before this node does.
    let confirmed = async { sent.sender.resumed().await.map(|()| Instant::now()) };
    let mut confirmed = std::pin::pin!(futures_util::future::maybe_done(confirmed));
    let mut deciding = std::pin::pin!(deciding);
    let is_still_ours = tokio::select! {
        decided = &mut deciding => decided,
        () = &mut confirmed => deciding.await,
    };
    match is_still_ours {
        Ok(true) => None,
        Ok(false) => {
            let _ = tokio::time::timeout(RESUME_TIMEOUT, &mut confirmed).await;
            let silent = Err(Error::unavailable("no answer in time"));
            let resumed =
                confirmed.take_output().map_or(silent, |result| result.map_err(Error::from));
            Some(
                resumed.context(
                    "the VM was handed over, but its new node has not confirmed that it runs",
                ),
            )
        }
        Err(stopping) => Some(Err(stopping)),
    }
}
