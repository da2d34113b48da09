//! Writes arriving pages into a VM, and keeps its disks synced as they come.

use std::mem;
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
    is_first_round: bool,
    buffer: Vec<u8>,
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

    let mut writer = Writer {
        vm: vm.clone(),
        regions,
        gate: gate.clone(),
        is_first_round: true,
        buffer: Vec::new(),
    };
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
                writer.is_first_round = false;
                if mem::take(&mut unsynced) > 0 {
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
async fn help(mut writer: Writer, invitation: Arc<tokio::sync::Mutex<Invitation>>) {
    let Some(mut link) = invitation.lock().await.links.recv().await else { return };
    let serve = async {
        link.reply(Stage::Accepted).await?;
        loop {
            match link.next_step().await? {
                step::Kind::Pages(pages)
                    if matches!(writer.region(&pages), Ok((Region::Ram, _))) =>
                {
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
    async fn write(&mut self, link: &mut Link, pages: Pages) -> Result<u64, Error> {
        let (region, size) = self.region(&pages)?;
        let len = pages::check(&pages.runs, size)?;
        let mut data = mem::take(&mut self.buffer);
        data.resize(data.len().max(len), 0);
        match pages.compressed_len {
            None => link.read_bare(&mut data[..len]).await?,
            Some(packed) => {
                let packed = &mut data[..pages::check_packed(packed, len)?];
                link.read_bare(packed).await?;
                data = pages::decompress(packed, len)?;
            }
        }
        let write = move |vm: &(dyn Paged + 'static)| {
            let written =
                pages::unpack(&pages.runs, &data[..len]).try_fold(0, |written, (offset, bytes)| {
                    vm.write(region, offset, bytes).map(|()| written + bytes.len() as u64)
                });
            written.map(|written| (written, data))
        };
        let (written, data) = match region {
            // The host clears each page as it is first written. Meanwhile this thread can decrypt.
            Region::Ram if self.is_first_round => Gate::unordered().call(&self.vm, write).await?,
            Region::Ram => write(&*self.vm)?,
            Region::Disk(_) => self.gate.call(&self.vm, write).await?,
        };
        self.buffer = data;
        Ok(if region == Region::Ram { 0 } else { written })
    }
}
