//! Sending a VM that copies itself. We carry its lanes, and pause it if it would never finish.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_proto::teleport::{BeginStreamed, Stage, step};
use tokio::time::{sleep, timeout};

use super::Transfer;
use crate::convergence::Convergence;
use crate::wire::STALL;
use crate::{Error, Report, Streamed, lanes};

const POLL_RUNNING: Duration = Duration::from_millis(10);
const POLL_PAUSED: Duration = Duration::from_millis(1);

pub(super) async fn send(
    transfer: &mut Transfer<'_>,
    vm: &Arc<dyn Streamed>,
) -> Result<Report, Error> {
    let (gate, meter, max_blackout) =
        (&transfer.source.gate, transfer.meter, transfer.max_blackout);
    let description = gate.call(vm, |vm| vm.describe()).await?;
    let sockets = gate.call(vm, move |vm| vm.open_departure(max_blackout)).await?;
    let begin = BeginStreamed { description: description.into(), lanes: sockets.len() as u32 };
    transfer.send(step::Kind::BeginStreamed(begin)).await?;
    transfer.link.expect(Stage::Ready, "the target to check the VM").await?;

    let lanes = timeout(STALL, lanes::open(&transfer.link.connection, sockets));
    let lanes =
        lanes.await.map_err(|_| Error::Timeout("the target to take the VM's streams"))??;
    tokio::select! {
        never = lanes::carry(lanes, meter) => match never {},
        result = drive(transfer, vm) => result,
    }
}

async fn drive(transfer: &mut Transfer<'_>, vm: &Arc<dyn Streamed>) -> Result<Report, Error> {
    let source = transfer.source;
    let mut convergence = Convergence::default();
    // The current round, and the most that was seen to be left in it.
    let (mut round, mut round_size) = (1, 0);
    let mut paused_at = None;
    let mut last_movement = ((0, 0), Instant::now());
    loop {
        transfer.send_companion().await?;
        let departure = source.gate.call(vm, |vm| vm.advance_departure()).await?;
        let mut pause = departure.paused_at.is_some() || departure.sent;
        if departure.round > round {
            pause |= !convergence.worth_continuing(departure.round - 1, round_size);
            (round, round_size) = (departure.round, 0);
        }
        round_size = round_size.max(departure.bytes_left);
        transfer.report(round, departure.bytes_left);

        if pause && paused_at.is_none() {
            let now = source.pause().await?;
            // A guest that was paused all along has been so for the teleport only since it began.
            paused_at = Some(departure.paused_at.unwrap_or(now).max(transfer.started));
        }
        if let Some(paused_at) = paused_at.filter(|_| departure.sent) {
            return transfer.finish(Vec::new(), round, paused_at).await;
        }

        // Not judged by the bytes sent, or a chatty companion would hide a stall.
        let position = (departure.round, departure.bytes_left);
        if position != last_movement.0 {
            last_movement = (position, Instant::now());
        } else if last_movement.1.elapsed() > STALL {
            return Err(Error::Timeout("the copy of the VM to get any further"));
        }
        sleep(if paused_at.is_some() { POLL_PAUSED } else { POLL_RUNNING }).await;
    }
}
