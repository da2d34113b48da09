//! Writes arriving pages into a VM, and keeps its disks synced as they come.

use std::sync::Arc;

use ignite_proto::teleport::{BeginPaged, Pages, Stage, step};

use super::{Target, out_of_turn};
use crate::wire::Link;
use crate::{Error, Paged, Region, pages};

/// Keeps any one sync short enough not to look like a stall.
const MAX_UNSYNCED: u64 = 128 << 20;

pub(super) async fn receive(
    link: &mut Link,
    target: &Target,
    vm: &Arc<dyn Paged>,
    begin: BeginPaged,
) -> Result<(), Error> {
    let regions = vm.regions();
    if begin.regions != pages::describe(&regions) {
        let ours: Vec<_> = regions.iter().map(|(name, size)| format!("{name}: {size}")).collect();
        return Err(Error::Config(format!(
            "the VM's memory or disks differ from the bytes prepared for it ({})",
            ours.join(", ")
        )));
    }
    link.reply(Stage::Ready).await?;

    let sync = || target.gate.call(vm, |vm| vm.sync_disks());
    let mut unsynced = 0;
    loop {
        match link.next_step().await? {
            step::Kind::Pages(pages) => {
                let &(region, size) = regions.get(pages.region as usize).ok_or_else(|| {
                    Error::Protocol("it sent pages of a region that the VM lacks".into())
                })?;
                let vm = Arc::clone(vm);
                let written = target.gate.run(move || write(&*vm, region, size, &pages)).await??;
                unsynced += if region == Region::Ram { 0 } else { written };
                if unsynced >= MAX_UNSYNCED {
                    sync().await?;
                    unsynced = 0;
                }
            }
            step::Kind::Companion(chunk) => target.append(chunk).await?,
            step::Kind::EndRound(_) => {
                sync().await?;
                unsynced = 0;
                link.reply(Stage::RoundStored).await?;
            }
            step::Kind::Finish(finish) => {
                sync().await?;
                return target.gate.call(vm, move |vm| vm.restore(&finish.state)).await;
            }
            step::Kind::BeginPaged(_) | step::Kind::BeginStreamed(_) => return Err(out_of_turn()),
        }
    }
}

fn write(vm: &dyn Paged, region: Region, size: u64, pages: &Pages) -> Result<u64, Error> {
    let mut written = 0;
    for (offset, bytes) in pages::unpack(pages, size)? {
        vm.write(region, offset, bytes).map_err(Error::Vm)?;
        written += bytes.len() as u64;
    }
    Ok(written)
}
