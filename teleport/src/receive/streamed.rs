//! Feeds arriving lanes to a VM that loads itself, and watches it do so.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_proto::teleport::{BeginStreamed, Finish, Stage, step};
use ignite_vmm::Streamed;
use tokio::time::{sleep, timeout};

use super::{Target, out_of_turn};
use crate::meter::Meter;
use crate::wire::{Link, STALL};
use crate::{Error, lanes};

const POLL_COPYING: Duration = Duration::from_millis(100);
const POLL_FINISHING: Duration = Duration::from_millis(1);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// Returns the fingerprints, if the source asks for them.
pub(super) async fn receive(
    link: &mut Link,
    target: &Target,
    vm: &Arc<dyn Streamed>,
    begin: BeginStreamed,
) -> Result<Vec<u64>, Error> {
    let BeginStreamed { description, lanes: count } = begin;
    let sockets = target.gate.call(vm, move |vm| vm.open_arrival(&description)).await?;
    if sockets.len() != count as usize {
        let needed = sockets.len();
        return Err(Error::Protocol(format!("it has {count} lanes and the VM needs {needed}")));
    }
    link.reply(Stage::Ready).await?;

    let lanes = timeout(STALL, lanes::accept(&link.connection, sockets));
    let lanes = lanes.await.map_err(|_| Error::Timeout("the VM's streams"))??;
    let unlimited = Meter::new(None);
    tokio::select! {
        never = lanes::carry(lanes, &unlimited) => match never {},
        result = load(link, target, vm) => result,
    }
}

async fn load(link: &mut Link, target: &Target, vm: &Arc<dyn Streamed>) -> Result<Vec<u64>, Error> {
    let Finish { verify, .. } = tokio::select! {
        result = until_finish(link, target) => result?,
        Err(error) = watch(target, vm) => return Err(error),
    };
    // What the source wrote last may still be on its way.
    let deadline = Instant::now() + STALL;
    while !target.gate.call(vm, |vm| vm.advance_arrival()).await? {
        if let Some(reason) = link.connection.close_reason() {
            return Err(crate::wire::closed(reason));
        }
        if Instant::now() > deadline {
            return Err(Error::Timeout("the rest of the VM"));
        }
        sleep(POLL_FINISHING).await;
    }
    target.gate.call(vm, |vm| vm.sync_disks()).await?;
    if verify { target.gate.call(vm, |vm| vm.fingerprints()).await } else { Ok(Vec::new()) }
}

async fn until_finish(link: &mut Link, target: &Target) -> Result<Finish, Error> {
    loop {
        match link.next_step().await? {
            step::Kind::Companion(chunk) => target.append(chunk).await?,
            step::Kind::Finish(finish) => return Ok(finish),
            _ => return Err(out_of_turn()),
        }
    }
}

/// Notices a VM that has failed, and keeps the last sync short.
async fn watch(target: &Target, vm: &Arc<dyn Streamed>) -> Result<Infallible, Error> {
    let mut synced = Instant::now();
    loop {
        sleep(POLL_COPYING).await;
        target.gate.call(vm, |vm| vm.advance_arrival()).await?;
        if synced.elapsed() >= SYNC_INTERVAL {
            target.gate.call(vm, |vm| vm.sync_disks()).await?;
            synced = Instant::now();
        }
    }
}
