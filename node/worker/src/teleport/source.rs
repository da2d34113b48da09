//! The sending side of a teleport.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_node_cluster::Cluster;
use ignite_node_cluster::identity::SERVER_NAME;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::stream::Sink;
use ignite_node_common::system::new_id;
use ignite_proto::api::{MigrateResult, MigrateVmEvent, MigrateVmRequest};
use ignite_swarm::handover::{Handover, Ticket};
use ignite_swarm::{NodeId, VmView};
use ignite_teleport::{Offer, Options, Report, Sender, Source};
use ignite_trace::{Span, Traced};
use ignite_vmm::EngineKind;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::companion::Packer;
use super::observer::Reporter;
use super::{Teleporter, files};
use crate::forwarder::Progress;
use crate::vm::Instance;

const DEFAULT_MAX_BLACKOUT_MS: u32 = 10;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);
const RESUME_TIMEOUT: Duration = Duration::from_secs(30);

/// A request to a VM's supervisor to send it away.
pub struct MoveRequest {
    pub options: MigrateVmRequest,
    /// 0 leaves the choice to the scheduler.
    pub target: NodeId,
    pub progress: Sink<MigrateVmEvent>,
    /// Dropping the other end cancels the teleport, if it has not reached the handover.
    pub result: oneshot::Sender<Result<MigrateResult>>,
    /// For the whole move.
    pub span: Span,
}

/// A guest that is paused here, and whole on the target.
struct Sent {
    sender: Sender,
    report: Report,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    /// The guest is running here.
    Stayed,
    /// This node must not run the guest again.
    Left,
}

enum Decision {
    /// With the cause.
    Stay(Error),
    /// With when the guest resumed on the target, if that is known.
    Leave(Result<Instant>),
}

/// Fails only if the guest stays and cannot be resumed. The client hears of everything else.
pub async fn depart(
    teleporter: &Teleporter,
    view: &VmView,
    instance: &Instance,
    forwarding: Option<&Progress>,
    mut request: MoveRequest,
) -> Result<Outcome> {
    let (cluster, began) = (&teleporter.cluster, Instant::now());
    let ticket = Ticket { vm_id: view.vm.id.clone(), id: new_id() };
    let machine = &instance.machine;
    let source = Source::new(machine.clone(), machine.mobility(), Arc::new(Packer::new(instance)));

    let opened = cluster.propose(ticket.begin(cluster.node_id, request.target)).await;
    let handover = match opened.and_then(|state| ticket.handover(&state).ok_or_else(called_off)) {
        Ok(handover) => handover,
        Err(error) => {
            let _ = request.result.send(Err(error));
            return Ok(Outcome::Stayed);
        }
    };
    teleporter.breakpoints.pass("teleport-opened").await;
    // QEMU does not count a page that the guest gives back as changed, so the copies would differ.
    let must_keep_pages = request.options.verify
        && view.spec().grow_memory
        && teleporter.builder.engine.kind() == EngineKind::Qemu;
    if must_keep_pages {
        instance.report_free_pages(false).await;
    }
    // Now, so that a stalled receiver adds nothing to the guest's pause.
    if let Some(forwarding) = forwarding {
        forwarding.freeze().await;
    }
    let sent = send(teleporter, &handover, instance, &source, &mut request).await;

    let mut client = Some(request.result);
    let mut answer = |outcome: Result<MigrateResult>| {
        tracing::info!(?outcome, "teleporting {}", view.vm.name);
        if let Some(client) = client.take() {
            METRICS.note_teleport(outcome.as_ref().ok());
            let _ = client.send(outcome);
        }
    };
    let cause = match sent {
        Err(cause) => cause,
        Ok(mut sent) => {
            teleporter.breakpoints.pass("teleport-sent").await;
            let in_doubt = |cause| {
                answer(Err(cause).context("the VM stays paused until the handover is decided"));
            };
            let Report { paused_at, held_at, .. } = sent.report;
            let blackout = request.span.child_since(&"blackout", paused_at);
            blackout.child_since(&"transfer", paused_at).end_at(held_at);
            let deciding = blackout.child_since(&"handover", held_at);
            match hand_over(cluster, &handover, &mut sent, in_doubt).within(deciding.clone()).await
            {
                Decision::Stay(cause) => cause,
                Decision::Leave(resumed) => {
                    if let Ok(resumed_at) = resumed {
                        [deciding, blackout].iter().for_each(|span| span.end_at(resumed_at));
                    }
                    let (state, Sent { report, .. }) = (cluster.state(), sent);
                    let millis = |from: Instant, to: Instant| (to - from).as_secs_f64() * 1e3;
                    answer(resumed.map(|resumed_at| MigrateResult {
                        from: state.node_name(cluster.node_id),
                        to: state.node_name(handover.target),
                        total_ms: millis(began, resumed_at),
                        blackout_ms: millis(report.paused_at, resumed_at),
                        transfer_ms: millis(report.paused_at, report.held_at),
                        handover_ms: millis(report.held_at, resumed_at),
                        rounds: report.rounds,
                        bytes: report.bytes,
                        throttle_percent: report.throttle_percent,
                        verified: request.options.verify,
                    }));
                    return Ok(Outcome::Left);
                }
            }
        }
    };
    let stayed = stay(instance, &source).await;
    forwarding.inspect(|it| it.thaw());
    // Closed before the client hears, so that it can try again at once. Without a quorum the
    // supervisor finds the teleport open, and abandons it later.
    if cause.code != Code::Unavailable && ticket.open(&cluster.state()).is_some() {
        let _ = cluster.propose(ticket.abort()).await;
    }
    answer(Err(cause));
    if must_keep_pages {
        instance.report_free_pages(true).await;
    }
    stayed
}

/// Makes sure that the guest runs, unless its machine has ended by itself.
async fn stay(instance: &Instance, source: &Source) -> Result<Outcome> {
    let mut resumed = source.resume().await;
    if resumed.is_err() {
        resumed = source.resume().await;
    }
    if instance.machine.exit().borrow().is_none() {
        resumed.context("it could not be resumed after a failed teleport")?;
    }
    instance.set_clock();
    Ok(Outcome::Stayed)
}

/// Closes a teleport that nothing is carrying out.
pub async fn abandon(cluster: &Cluster, view: &VmView) {
    let _ = cluster.propose(Ticket::of(view).abort()).await;
}

pub(super) fn called_off() -> Error {
    Error::aborted("the teleport was called off: the VM was stopped, or one of its nodes went down")
}

async fn send(
    teleporter: &Teleporter,
    handover @ Handover { ticket, target, .. }: &Handover,
    instance: &Instance,
    source: &Source,
    MoveRequest { options: request, progress, result: client, .. }: &mut MoveRequest,
) -> Result<Sent> {
    let (cluster, cancel) = (&teleporter.cluster, CancellationToken::new());
    let transfer = async {
        cancel
            .run_until_cancelled(files::send(teleporter, handover, None).traced("files"))
            .await
            .ok_or_else(called_off)??;
        let (address, tls) = cluster.peers.locate(*target)?;
        let offer = Offer {
            teleport_id: ticket.id.clone(),
            vm_id: ticket.vm_id.clone(),
            engine: teleporter.builder.engine.kind().to_string(),
        };
        let silence = cluster.state().timings().down_after * 2;
        let offering = cancel.run_until_cancelled(teleporter.endpoint.offer(
            address,
            tls,
            SERVER_NAME,
            offer,
            silence,
        ));
        let mut sender = offering.traced("connect").await.ok_or_else(called_off)??;
        let reporter = Arc::new(Reporter::new(cluster.clone(), progress.clone()));
        let report =
            sender.send(source.clone(), options(request), reporter.clone(), cancel.clone()).await?;
        reporter.end_round(report.bytes);
        Ok::<_, Error>(Sent { sender, report })
    };
    let timeout = Some(request.timeout_ms)
        .filter(|ms| *ms > 0)
        .map_or(DEFAULT_TIMEOUT, Duration::from_millis);
    let doing = format!("cannot teleport to {}", cluster.state().node_name(*target));

    // The transfer is never dropped halfway: it is told to cancel, and puts the guest back itself.
    let mut transfer = std::pin::pin!(transfer);
    let cause = tokio::select! {
        sent = &mut transfer => return sent.context(doing),
        // Also ends with the quorum, since the guest would otherwise be paused until that returns.
        closed = cluster.wait(|state| ticket.open(state).is_none().then(called_off)) => {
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
        verify: request.verify,
    }
}

async fn hand_over(
    cluster: &Cluster,
    handover: &Handover,
    Sent { sender, report }: &mut Sent,
    in_doubt: impl FnOnce(Error),
) -> Decision {
    let deciding = async {
        match cluster.propose(handover.command()).await {
            // It is in no log, and only this node could have put it there.
            Err(cause) if cause.changed_nothing => return Ok(Some(cause)),
            Err(cause) if cause.code == Code::Unavailable => in_doubt(cause),
            _ => {}
        }
        if handover.may_source_resume(&cluster.state()).is_none() {
            // The handover may be in the log all the same. An abort behind it settles the matter.
            let _ = cluster.propose_until_committed(handover.ticket.abort()).await;
        }
        let may_resume = cluster.watch(|state| handover.may_source_resume(state)).await?;
        Ok(may_resume.then(called_off))
    };
    // The target may learn of the handover before this node does.
    let mut confirmed = std::pin::pin!(futures_util::future::maybe_done(sender.resumed(report)));
    let mut deciding = std::pin::pin!(deciding);
    let cause_to_stay = tokio::select! {
        decided = &mut deciding => decided,
        () = &mut confirmed => deciding.await,
    };
    match cause_to_stay {
        Ok(Some(cause)) => Decision::Stay(cause.after("the VM stays where it is")),
        Ok(None) => {
            let _ = tokio::time::timeout(RESUME_TIMEOUT, &mut confirmed).await;
            let silent = Err(Error::unavailable("no answer in time"));
            let resumed =
                confirmed.take_output().map_or(silent, |result| result.map_err(Error::from));
            let doing = "the VM was handed over, but its new node has not confirmed that it runs";
            Decision::Leave(resumed.context(doing))
        }
        Err(stopping) => Decision::Leave(Err(stopping)),
    }
}
