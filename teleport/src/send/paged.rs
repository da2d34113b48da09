//! Pre-copy: everything while the guest runs, then rounds of what it dirtied, then the pause.

use std::sync::Arc;
use std::time::Instant;

use ignite_proto::teleport::{self as proto, Stage, step};

use super::Transfer;
use crate::convergence::{Convergence, fits};
use crate::pages::{self, ZeroPages};
use crate::{Error, Extent, Paged, Region, Report};

/// A region, and the part of it that the target lacks.
struct Backlog {
    region: Region,
    size: u64,
    dirty: Vec<Extent>,
}

pub(super) async fn send(
    transfer: &mut Transfer<'_>,
    vm: &Arc<dyn Paged>,
) -> Result<Report, Error> {
    let source = transfer.source;
    let regions = vm.regions();
    let begin = proto::BeginPaged { regions: pages::describe(&regions) };
    transfer.send(step::Kind::BeginPaged(begin)).await?;
    transfer.link.expect(Stage::Ready, "the target to check the VM").await?;

    let mut backlogs: Vec<_> =
        regions.iter().map(|&(region, size)| Backlog { region, size, dirty: Vec::new() }).collect();
    source.gate.call(vm, |vm| vm.start_tracking()).await?;
    collect_dirty(transfer, vm, &mut backlogs).await?;

    let mut convergence = Convergence::default();
    let mut round = 1;
    loop {
        let (started, sent_before) = (Instant::now(), transfer.meter.bytes());
        send_pages(transfer, vm, &mut backlogs, round).await?;
        transfer.send_companion().await?;
        // Waiting for the target makes the measured rate that of the whole path, disk included,
        // and leaves nothing queued when the guest is paused.
        transfer.send(step::Kind::EndRound(proto::EndRound {})).await?;
        transfer.link.expect(Stage::RoundStored, "the target to store a round").await?;
        let (elapsed, sent) = (started.elapsed(), transfer.meter.bytes() - sent_before);

        collect_dirty(transfer, vm, &mut backlogs).await?;
        let left = bytes_left(&backlogs);
        tracing::debug!(round, sent, ?elapsed, left, "teleport round done");
        let go_on = !fits(left, sent, elapsed, transfer.max_blackout)
            && convergence.worth_continuing(round, left);
        round += 1;
        if !go_on {
            break;
        }
    }

    let paused_at = source.pause().await?;
    // Before the last look at the dirty pages, in case saving a device writes to memory.
    let state = source.gate.call(vm, |vm| vm.save()).await?;
    collect_dirty(transfer, vm, &mut backlogs).await?;
    send_pages(transfer, vm, &mut backlogs, round).await?;
    transfer.finish(state, round, paused_at).await
}

fn bytes_left(backlogs: &[Backlog]) -> u64 {
    backlogs.iter().map(|backlog| pages::total(&backlog.dirty)).sum()
}

async fn collect_dirty(
    transfer: &Transfer<'_>,
    vm: &Arc<dyn Paged>,
    backlogs: &mut [Backlog],
) -> Result<(), Error> {
    for backlog in backlogs {
        let (region, size) = (backlog.region, backlog.size);
        let mut dirty = std::mem::take(&mut backlog.dirty);
        let collect = transfer.source.gate.call(vm, move |vm| {
            dirty.extend(vm.take_dirty(region)?);
            Ok(pages::normalize(dirty, size))
        });
        backlog.dirty = collect.await?;
    }
    Ok(())
}

async fn send_pages(
    transfer: &mut Transfer<'_>,
    vm: &Arc<dyn Paged>,
    backlogs: &mut [Backlog],
    round: u32,
) -> Result<(), Error> {
    let zero_pages = if round == 1 { ZeroPages::Skip } else { ZeroPages::Announce };
    let mut left = bytes_left(backlogs);
    transfer.report(round, left);
    for (index, backlog) in (0..).zip(backlogs) {
        let region = backlog.region;
        for batch in pages::batches(std::mem::take(&mut backlog.dirty)) {
            left -= pages::total(&batch);
            let pack = transfer.source.gate.call(vm, move |vm| {
                pages::pack(index, &batch, zero_pages, |at, buffer| vm.read(region, at, buffer))
            });
            let pages = pack.await?;
            if !pages.runs.is_empty() {
                transfer.send(step::Kind::Pages(pages)).await?;
            }
            transfer.report(round, left);
        }
    }
    Ok(())
}
