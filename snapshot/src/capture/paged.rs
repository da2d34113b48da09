//! Copies a kvm machine: rounds of what changed while it runs, then the rest while it is paused.

use std::path::Path;

use ignite_proto::snapshot::Kvm;
use ignite_proto::snapshot::manifest::Engine;
use ignite_vmm::{EngineKind, Extent, Region, Snapshottable};

use super::{Capture, Contents, Scope};
use crate::Error;
use crate::gc::bytes_in;
use crate::increment::Increment;
use crate::layer::room;
use crate::manifest::Manifest;

const MAX_ROUNDS: usize = 8;
/// After a round this small, the next has little to gain.
const SMALL_ROUND_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
enum Round {
    /// What changed since the parent is not known, so everything is compared with it.
    Whole,
    Changes,
    Last,
}

pub(super) fn copy(
    capture: &mut Capture<'_>,
    machine: &dyn Snapshottable,
    stage: &Path,
    scope: Scope,
    parent: Option<&Manifest>,
) -> Result<Contents, Error> {
    let (sizes, mut regions) = (machine.regions(), Vec::new());
    let Some(&(Region::Ram, memory_bytes)) = sizes.first() else {
        return Err(ignite_vmm::Error::Stopped.into());
    };
    for (region, size) in sizes {
        let parent = match region {
            Region::Ram => parent.filter(|p| p.engine_kind() == EngineKind::Kvm).map(|p| &p.memory),
            Region::Disk(index) if scope == Scope::Snapshot => {
                parent.and_then(|p| p.disks.get(&index))
            }
            Region::Disk(_) => continue,
        };
        regions.push((region, Increment::new(capture.folder, stage, size, parent)?));
    }
    let is_known = machine.begin_changes(parent.map(|parent| &*parent.record.id))?;
    let mut round = if is_known { Round::Changes } else { Round::Whole };
    if scope == Scope::Snapshot {
        let mut before = u64::MAX;
        for _ in 0..MAX_ROUNDS {
            let bytes = copy_round(machine, &mut regions, round)?;
            round = Round::Changes;
            // A guest that writes as fast as we copy is not held back: it gets a longer pause.
            if bytes <= SMALL_ROUND_BYTES || bytes > before / 4 * 3 {
                break;
            }
            before = bytes;
        }
        round = Round::Last;
    }
    capture.pause()?;
    let state = machine.save()?.into();
    copy_round(machine, &mut regions, round)?;
    if scope == Scope::Hibernation {
        machine.sync_disks()?;
    }

    let memory = regions.remove(0).1;
    let disks = regions.into_iter().filter_map(|(region, increment)| match region {
        Region::Disk(index) => Some((index, increment)),
        Region::Ram => None,
    });
    Ok(Contents {
        engine: Engine::Kvm(Kvm { state }),
        memory_bytes,
        memory,
        disks: disks.collect(),
    })
}

/// Returns how many bytes it looked at.
fn copy_round(
    machine: &dyn Snapshottable,
    regions: &mut [(Region, Increment)],
    round: Round,
) -> Result<u64, Error> {
    let (mut buffer, mut bytes) = (Vec::new(), 0);
    for (region, increment) in regions {
        let mut changes = machine.take_changes(*region)?;
        if round == Round::Whole {
            changes = increment.with_parents(changes);
        }
        bytes += bytes_in(&changes);
        for piece in changes.into_iter().flat_map(Extent::pieces) {
            let data = room(&mut buffer, piece);
            machine.read(*region, piece.offset, data)?;
            match round {
                Round::Last => increment.store_last(piece.offset, data)?,
                Round::Whole | Round::Changes => increment.store_changed(piece.offset, data)?,
            }
        }
    }
    Ok(bytes)
}
