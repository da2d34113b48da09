//! Writes arriving pages into a VM, and keeps its disks synced as they come.

use std::sync::Arc;

use ignite_proto::teleport::{BeginPaged, Pages, Reply, Stage, step};
use ignite_vmm::{Paged, Region};
use tokio::task::JoinSet;

use super::{Target, out_of_turn};
use crate::gate::Gate;
use crate::helpers::Invitation;
use crate::wire::Link;
use crate::{Error, pages};

/// Keeps any one sync short enough not to look like a stall.
const MAX_UNSYNCED: u64 = 128 << 20;

/// Writes the pages of one connection.
#[derive(Clone)]
struct Writer {
    vm: Arc<dyn Paged>,
    regions: Vec<(Region, u64)>,
    gate: Gate,
}

/// Returns the fingerprints, if the source asks for them.
pub(super) async fn receive(
    link: &mut Link,
    target: &Target,
    vm: &Arc<dyn Paged>,
    BeginPaged { regions: theirs, description }: BeginPaged,
    (invitation, helpers): (Invitation, usize),
) -> Result<Vec<u64>, Error> {
    let (regions, gate) = (vm.travelling_regions(), &target.gate);
    if theirs != pages::describe(&regions) {
        let ours: Vec<_> = regions.iter().map(|(name, size)| format!("{name}: {size}")).collect();
        return Err(Error::Config(format!(
            "the VM's memory or disks differ from the bytes prepared for it ({})",
            ours.join(", ")
        )));
    }
    gate.call(vm, move |vm| vm.admit(&description)).await?;
    let helper_token = invitation.token.clone();
    let ready = Reply { helpers: helpers as u32, helper_token, ..Reply::default() };
    link.reply_with(Stage::Ready, ready).await?;

    let writer = Writer { vm: vm.clone(), regions, gate: gate.clone() };
    let (invitation, mut helping) = (Arc::new(tokio::sync::Mutex::new(invitation)), JoinSet::new());
    for _ in 0..helpers {
        helping.spawn(help(writer.clone(), invitation.clone()));
    }
    drop(invitation);

    let sync = || gate.call(vm, |vm| vm.sync_disks());
    let mut unsynced = 0;
    loop {
        match link.next_step().await? {
            step::Kind::Pages(pages) => {
                unsynced += writer.write(link, pages).await?;
                if unsynced >= MAX_UNSYNCED {
                    sync().await?;
                    unsynced = 0;
                }
            }
            step::Kind::Companion(chunk) => target.append(chunk).await?,
            step::Kind::EndRound(_) => {
                helping.shutdown().await;
                if std::mem::take(&mut unsynced) > 0 {
                    sync().await?;
                }
                link.reply(Stage::RoundStored).await?;
            }
            step::Kind::Finish(finish) => {
                helping.shutdown().await;
                let restore = move |vm: &(dyn Paged + 'static)| {
                    if unsynced > 0 {
                        vm.sync_disks()?;
                    }
                    // First, because restoring the guest's clock writes to its memory.
                    let fingerprints = if finish.verify { vm.fingerprints()? } else { Vec::new() };
                    vm.restore(&finish.state).map(|()| fingerprints)
                };
                return gate.call(vm, restore).await;
            }
            step::Kind::BeginPaged(_) | step::Kind::BeginStreamed(_) => return Err(out_of_turn()),
        }
    }
}

/// Serves one further connection. The source hears of a failure, and ends the teleport.
async fn help(writer: Writer, invitation: Arc<tokio::sync::Mutex<Invitation>>) {
    let Some(mut link) = invitation.lock().await.links.recv().await else { return };
    let is_ram = |pages: &Pages| matches!(writer.region(pages), Ok((Region::Ram, _)));
    let serve = async {
        link.reply(Stage::Accepted).await?;
        loop {
            match link.next_step().await? {
                step::Kind::Pages(pages) if is_ram(&pages) => {
                    writer.write(&mut link, pages).await?
                }
                step::Kind::EndRound(_) => return Ok(()),
                _ => return Err(out_of_turn()),
            };
        }
    };
    match serve.await {
        Ok(()) => link.conclude(Stage::RoundStored, "").await,
        Err(error) => link.conclude(Stage::Failed, &error.to_string()).await,
    }
}

impl Writer {
    fn region(&self, pages: &Pages) -> Result<(Region, u64), Error> {
        let unknown = || Error::Protocol("it sent pages of a region that the VM lacks".into());
        self.regions.get(pages.region as usize).copied().ok_or_else(unknown)
    }

    /// Returns how much was written to a disk.
    async fn write(&self, link: &mut Link, pages: Pages) -> Result<u64, Error> {
        let (region, size) = self.region(&pages)?;
        let len = pages::check(&pages.runs, size)?;
        let data = match pages.compressed_len {
            None if region == Region::Ram => return self.stream(link, &pages).await.map(|()| 0),
            None => link.read_bare(len).await?,
            Some(packed) => {
                pages::decompress(&link.read_bare(pages::check_packed(packed, len)?).await?, len)?
            }
        };
        let write = move |vm: &(dyn Paged + 'static)| {
            pages::unpack(&pages.runs, &data).try_fold(0, |written, (offset, bytes)| {
                vm.write(region, offset, bytes)?;
                Ok::<_, ignite_vmm::Error>(written + bytes.len() as u64)
            })
        };
        match region {
            Region::Ram => write(&*self.vm).map(|_| 0).map_err(Error::from),
            Region::Disk(_) => self.gate.call(&self.vm, write).await,
        }
    }

    /// Copies checked runs from their packets straight into RAM.
    async fn stream(&self, link: &mut Link, pages: &Pages) -> Result<(), Error> {
        let write = |at, bytes: &[u8]| self.vm.write(Region::Ram, at, bytes).map_err(Error::from);
        for run in &pages.runs {
            if run.zero {
                write(run.offset, pages::zeroes(run))?;
                continue;
            }
            let (mut at, end) = (run.offset, run.offset + run.len);
            while at < end {
                let bytes = link.read_some((end - at) as usize).await?;
                write(at, &bytes)?;
                at += bytes.len() as u64;
            }
        }
        Ok(())
    }
}
