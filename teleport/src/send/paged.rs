//! Pre-copy: everything while the guest runs, then rounds of what it dirtied, then the pause.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ignite_proto::teleport::{self as proto, Reply, Stage, step};
use ignite_vmm::{Extent, Paged, Region};
use tokio::task::JoinSet;

use super::pump::Pump;
use super::transfer::Transfer;
use crate::convergence::{Convergence, Round, Verdict};
use crate::endpoint::Route;
use crate::pages::{self, ZeroPages};
use crate::wire::Link;
use crate::{Error, Report};

/// How often the first round looks at what the guest has written.
const DIRTY_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// A region, and the part of it that the target lacks.
struct Backlog {
    region: Region,
    size: u64,
    dirty: Vec<Extent>,
}

pub(super) async fn send(
    transfer: &Arc<Transfer>,
    link: &mut Link,
    route: &Route,
    vm: &Arc<dyn Paged>,
) -> Result<Report, Error> {
    let (source, options, meter) = (&transfer.source, transfer.options, &transfer.meter);
    let regions = vm.travelling_regions();
    let description = source.gate.call(vm, |vm| vm.describe()).await?.into();
    let begin = proto::BeginPaged { regions: pages::describe(&regions), description };
    link.send_step(step::Kind::BeginPaged(begin), meter).await?;
    let ready = link.expect(Stage::Ready, "the target to check the VM").await?;

    let empty = |&(region, size): &(Region, u64)| Backlog { region, size, dirty: Vec::new() };
    let backlogs: Vec<_> = regions.iter().map(empty).collect();
    let start =
        |vm: &(dyn Paged + 'static)| vm.start_tracking().and_then(|()| add_dirty(vm, backlogs));
    let mut backlogs = source.gate.call(vm, start).await?;

    let mut pump = Pump::new(transfer.clone(), vm.clone());
    let mut convergence = Convergence::new(options.max_blackout, options.max_bandwidth);
    let (mut round, mut throttle) = (1, 0);
    loop {
        let (started, sent_before, covered) = (Instant::now(), meter.bytes(), total(&backlogs));
        transfer.set_progress(round, covered, throttle);
        if round == 1 {
            send_all(transfer, &mut pump, link, &mut backlogs, (route, vm, &ready)).await?;
        } else {
            for (region, batch) in take_batches(&mut backlogs) {
                pump.send(link, region, batch, ZeroPages::Announce).await?;
            }
        }
        transfer.send_companion(link).await?;
        // Waiting for the target makes the measured rate that of the whole path, disk included,
        // and leaves nothing queued when the guest is paused.
        end_round(transfer, link).await?;
        let (elapsed, sent) = (started.elapsed(), meter.bytes() - sent_before);

        backlogs = source.gate.call(vm, |vm| add_dirty(vm, backlogs)).await?;
        let measured = Round { covered, left: total(&backlogs), sent, elapsed };
        let verdict = convergence.plan_next(measured);
        tracing::debug!(round, ?measured, ?verdict, "teleport round done");
        round += 1;
        match verdict {
            Verdict::Pause => break,
            Verdict::GiveUp(needed) => return Err(Error::TooBusy(needed)),
            Verdict::Continue(percent) if percent == throttle => {}
            Verdict::Continue(percent) => {
                source.throttle(percent).await?;
                throttle = percent;
            }
        }
    }

    transfer.set_progress(round, total(&backlogs), throttle);
    transfer.observer.before_pause().await.map_err(Error::Vm)?;
    let paused = vm.clone();
    // Saving comes before the last look at the dirty pages, in case it writes to memory.
    let collect = move || Ok((paused.save()?, add_dirty(&*paused, backlogs)?));
    let (paused_at, (state, mut backlogs)) = source.pause(collect).await?;
    for (region, batch) in take_batches(&mut backlogs) {
        pump.send(link, region, batch, ZeroPages::Announce).await?;
    }
    transfer.finish(link, state, round, paused_at).await
}

fn total(backlogs: &[Backlog]) -> u64 {
    backlogs.iter().map(|backlog| pages::total(&backlog.dirty)).sum()
}

fn add_dirty(
    vm: &dyn Paged,
    mut backlogs: Vec<Backlog>,
) -> Result<Vec<Backlog>, ignite_vmm::Error> {
    for Backlog { region, size, dirty } in &mut backlogs {
        dirty.extend(vm.take_dirty(*region)?);
        *dirty = pages::normalize(std::mem::take(dirty), *size);
    }
    Ok(backlogs)
}

/// Each batch with its region and that region's index. RAM comes last, because it changes fastest.
fn take_batches(
    backlogs: &mut [Backlog],
) -> impl Iterator<Item = ((u32, Region), Vec<Extent>)> + Send + use<> {
    let take = |(index, backlog): (u32, &mut Backlog)| {
        ((index, backlog.region), std::mem::take(&mut backlog.dirty))
    };
    let mut regions: Vec<_> = (0..).zip(backlogs).map(take).collect();
    regions.sort_by_key(|((_, region), _)| *region == Region::Ram);
    regions
        .into_iter()
        .flat_map(|(region, dirty)| pages::batches(dirty).map(move |batch| (region, batch)))
}

async fn end_round(transfer: &Transfer, link: &mut Link) -> Result<(), Error> {
    link.send_step(step::Kind::EndRound(proto::EndRound {}), &transfer.meter).await?;
    link.expect(Stage::RoundStored, "the target to store a round").await.map(drop)
}

/// The first round, which leaves in `backlogs` the RAM that it has seen the guest write meanwhile.
async fn send_all(
    transfer: &Arc<Transfer>,
    pump: &mut Pump,
    link: &mut Link,
    backlogs: &mut [Backlog],
    (route, vm, ready): (&Route, &Arc<dyn Paged>, &Reply),
) -> Result<(), Error> {
    let index = backlogs.iter().position(|backlog| backlog.region == Region::Ram);
    let index = index.ok_or_else(|| Error::Config("the VM has no memory".into()))?;
    let unsent = Mutex::new(std::mem::take(&mut backlogs[index].dirty).into());
    for (region, batch) in take_batches(backlogs) {
        pump.send(link, region, batch, ZeroPages::Skip).await?;
    }

    let ram = Arc::new(Ram { index: index as u32, unsent });
    let mut helpers = JoinSet::new();
    for _ in 0..(route.endpoint.connections - 1).min(ready.helpers as usize) {
        let (transfer, route, ram) = (transfer.clone(), route.clone(), ram.clone());
        let offer = proto::Offer { helps: ready.helper_token.clone(), ..Default::default() };
        let mut pump = Pump::new(transfer.clone(), vm.clone());
        helpers.spawn(async move {
            let mut link = route.connect(offer).await?;
            while ram.send_next(&mut pump, &mut link).await? {}
            end_round(&transfer, &mut link).await
        });
    }
    let mut look_at = Instant::now() + DIRTY_POLL_INTERVAL;
    while ram.send_next(pump, link).await? {
        if Instant::now() >= look_at {
            // What the guest has just written must go again anyway, so it need not go now.
            let (began, Backlog { size, dirty, .. }) = (Instant::now(), &mut backlogs[index]);
            dirty.extend(transfer.source.gate.call(vm, |vm| vm.take_dirty(Region::Ram)).await?);
            *dirty = pages::normalize(std::mem::take(dirty), *size);
            let mut unsent = ram.unsent();
            *unsent = pages::subtract(std::mem::take(&mut unsent), dirty);
            look_at = Instant::now() + DIRTY_POLL_INTERVAL.max(began.elapsed() * 20);
        }
    }
    while let Some(helped) = helpers.join_next().await {
        helped.map_err(|error| Error::Vm(error.into()))??;
    }
    Ok(())
}

/// The first round's RAM, which further connections share if both nodes have the cores.
struct Ram {
    index: u32,
    unsent: Mutex<VecDeque<Extent>>,
}

impl Ram {
    fn unsent(&self) -> MutexGuard<'_, VecDeque<Extent>> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// False when there is no more.
    async fn send_next(&self, pump: &mut Pump, link: &mut Link) -> Result<bool, Error> {
        let Some(batch) = pages::next_batch(&mut self.unsent()) else { return Ok(false) };
        pump.send(link, (self.index, Region::Ram), batch, ZeroPages::Skip).await.map(|()| true)
    }
}
