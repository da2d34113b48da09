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

/// Returns true if this node must not run the guest again. Otherwise the guest is running.
pub async fn depart(
    worker: &Worker,
    view: &VmView,
    instance: &Instance,
    departure: Departure,
) -> bool {
    let Departure { request, target, progress, mut result } = departure;
    let (cluster, began) = (&worker.cluster, Instant::now());
    let ticket = Ticket { vm_id: view.vm.id.clone(), id: new_id() };
    let source = adapter::source(instance.machine.clone(), Arc::new(Packer::new(instance)));

    let opened = match open(cluster, &ticket, target).await {
        Ok(opened) => opened,
        Err(error) => {
            let _ = result.send(Err(error));
            return false;
        }
    };
    let sending = send(worker, &ticket, opened, source.clone(), &request, &progress, &mut result);
    let mut sent = match sending.await {
        Ok(sent) => sent,
        Err(error) => {
            // Closed before the client hears, so that it can try again at once. If this fails, the
            // supervisor finds the teleport open and abandons it.
            let _ = cluster.propose(ticket.abort()).await;
            let _ = result.send(Err(error));
            return false;
        }
    };

    let (has_left, outcome) = hand_over(cluster, &ticket, &mut sent, &source).await;
    let state = cluster.state();
    let outcome = outcome.map(|resumed_at| MigrateResult {
        from: state.node_name(cluster.node_id),
        to: state.node_name(sent.target),
        total_ms: (resumed_at - began).as_secs_f64() * 1e3,
        blackout_ms: (resumed_at - sent.report.paused_at).as_secs_f64() * 1e3,
        rounds: sent.report.rounds,
        bytes: sent.report.bytes,
    });
    tracing::info!(?outcome, "the teleport of {} has ended", view.vm.name);
    let _ = result.send(outcome);
    has_left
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

/// After an error, the guest is running.
async fn send(
    worker: &Worker,
    ticket: &Ticket,
    (open, epoch): (Teleport, u64),
    source: Source,
    request: &MigrateVmRequest,
    progress: &Sink<MigrateVmEvent>,
    client: &mut oneshot::Sender<Result<MigrateResult>>,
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
        let report = sender.send(source, options(request), show, cancel.clone()).await?;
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
        closed = cluster.watch(|state| (!ticket.is_open(state)).then(called_off)) => {
            closed.unwrap_or_else(|stopping| stopping)
        }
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

/// Returns whether this node must not run the guest again, and when it resumed on the target.
async fn hand_over(
    cluster: &Cluster,
    ticket: &Ticket,
    sent: &mut Sent,
    source: &Source,
) -> (bool, Result<Instant>) {
    let deciding = async {
        if cluster.propose(Command::EndTeleport(sent.handover.clone())).await.is_err() {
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
        Err(stopping) => (true, Err(stopping)),
        Ok(true) => match source.resume().await {
            Ok(()) => {
                (false, Err(Error::aborted("the handover was not committed, so the VM stays")))
            }
            Err(error) => (false, Err(error).context("the VM stays, but cannot be resumed")),
        },
        Ok(false) => {
            let _ = tokio::time::timeout(RESUME_TIMEOUT, &mut confirmed).await;
            let silent = Err(Error::unavailable("no answer in time"));
            let resumed =
                confirmed.take_output().map_or(silent, |result| result.map_err(Error::from));
            (
                true,
                resumed.context(
                    "the VM was handed over, but its new node has not confirmed that it runs",
                ),
            )
        }
    }
}
