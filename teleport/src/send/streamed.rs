//! Sending a VM that copies and throttles itself. We carry its lanes, and see to it that it ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_proto::teleport::{BeginStreamed, Stage, step};
use ignite_vmm::Streamed;
use tokio::time::{sleep, timeout};

use super::transfer::Transfer;
use crate::convergence::{FIXED_COST_BYTES, GIVE_UP_AFTER, MAX_THROTTLE, time_for};
use crate::wire::{Link, STALL};
use crate::{Error, Report, lanes};

const POLL_RUNNING: Duration = Duration::from_millis(10);
const POLL_PAUSED: Duration = Duration::from_millis(1);

pub(super) async fn send(
    transfer: &Transfer,
    link: &mut Link,
    vm: &Arc<dyn Streamed>,
) -> Result<Report, Error> {
    let (gate, max_blackout) = (&transfer.source.gate, transfer.options.max_blackout);
    let description = gate.call(vm, |vm| vm.describe()).await?;
    let sockets = gate.call(vm, move |vm| vm.open_departure(max_blackout)).await?;
    let begin = BeginStreamed { description: description.into(), lanes: sockets.len() as u32 };
    link.send_step(step::Kind::BeginStreamed(begin), &transfer.meter).await?;
    link.expect(Stage::Ready, "the target to check the VM").await?;

    let lanes = timeout(STALL, lanes::open(&link.connection, sockets));
    let lanes =
        lanes.await.map_err(|_| Error::Timeout("the target to take the VM's streams"))??;
    tokio::select! {
        never = lanes::carry(lanes, &transfer.meter) => match never {},
        result = drive(transfer, link, vm) => result,
    }
}

async fn drive(
    transfer: &Transfer,
    link: &mut Link,
    vm: &Arc<dyn Streamed>,
) -> Result<Report, Error> {
    let source = &transfer.source;
    // The current round, and the most that was seen to be left in it.
    let (mut round, mut round_size) = (1, 0);
    // The smallest round at the highest throttle, and when it ended.
    let mut best: Option<(u64, Instant)> = None;
    let mut paused_at = None;
    let mut last_movement = ((0, 0), Instant::now());
    loop {
        transfer.send_companion(link).await?;
        let departure = source.gate.call(vm, |vm| vm.advance_departure()).await?;
        let mut pause = departure.paused_at.is_some() || departure.sent;
        if departure.round > round {
            if departure.throttle_percent >= MAX_THROTTLE && !pause {
                pause = round_size <= FIXED_COST_BYTES;
                let gain = |(least, _): &(u64, _)| round_size < least - least / 4;
                best = best.filter(|best| !gain(best)).or(Some((round_size, Instant::now())));
                if !pause && best.is_some_and(|(_, since)| since.elapsed() >= GIVE_UP_AFTER) {
                    return Err(Error::TooBusy(time_for(round_size, transfer.bytes_per_second())));
                }
            }
            (round, round_size) = (departure.round, 0);
        }
        round_size = round_size.max(departure.bytes_left);
        transfer.set_progress(round, departure.bytes_left, departure.throttle_percent);

        if pause && paused_at.is_none() {
            let (now, ()) = source.pause(|| Ok(())).await?;
            // A guest that was paused all along has been so for the teleport only since it began.
            paused_at = Some(departure.paused_at.unwrap_or(now).max(transfer.started));
        }
        if let Some(paused_at) = paused_at.filter(|_| departure.sent) {
            return transfer.finish(link, Vec::new(), round, paused_at).await;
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
