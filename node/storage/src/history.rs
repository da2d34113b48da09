//! The histories of this node's VMs: finding snapshots in them, and saying what they are.
//!
//! Snapshots are no part of the swarm's state. They are in their VM's folder, move with it, and go
//! when it does.

use std::fs;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use ignite_node_common::error::{Error, Result};
use ignite_proto::api::{ObjectKind, SnapshotInfo};
use ignite_proto::peer::FoundSnapshot;
use ignite_proto::store::{Origin, SnapshotNote};
use ignite_snapshot::Error::Damaged;
use ignite_snapshot::{History, Snapshot};
use ignite_swarm::NodeId;
use prost::Message;

use crate::usage;

pub const NOTE_VERSION: u32 = 1;
const MIN_PREFIX: usize = 4;
const MAX_LABEL_BYTES: usize = 256;

/// Its methods block.
#[derive(Clone)]
pub struct Histories {
    /// Has a folder for each VM.
    pub vms: PathBuf,
}

/// What a VM's folder holds. A file that branches share counts for each.
#[derive(Clone, Copy)]
pub struct Footprint {
    pub bytes: u64,
    pub history_bytes: u64,
    pub snapshots: u64,
}

impl Histories {
    /// A VM's whole folder, which also has its disks and its log.
    pub fn vm_dir(&self, vm_id: &str) -> PathBuf {
        self.vms.join(vm_id)
    }

    fn path(&self, folder: &str) -> Result<PathBuf> {
        if folder.is_empty() || !folder.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::invalid("that is not a VM's id"));
        }
        Ok(self.vm_dir(folder).join("history"))
    }

    /// It only reads, so the folder may be changing or going meanwhile.
    pub fn footprint(&self, vm_id: &str) -> Footprint {
        let (whole, history) = (self.vm_dir(vm_id), self.path(vm_id).unwrap_or_default());
        let [bytes, history_bytes] = [&whole, &history].map(|it| usage::measure(it).values().sum());
        Footprint { bytes, history_bytes, snapshots: History::count(&history) as u64 }
    }

    /// Makes it if need be.
    pub fn open(&self, folder: &str) -> Result<History> {
        Ok(History::open(&self.path(folder)?)?)
    }

    /// `None` for the many VMs that never had one.
    pub fn existing(&self, folder: &str) -> Result<Option<History>> {
        self.path(folder)?.exists().then(|| self.open(folder)).transpose()
    }

    fn all(&self) -> impl Iterator<Item = (String, History)> {
        let folders = fs::read_dir(&self.vms).into_iter().flatten().flatten();
        let folders = folders.filter_map(|entry| entry.file_name().into_string().ok());
        folders.filter_map(|folder| Some((folder.clone(), self.existing(&folder).ok()??)))
    }

    /// The VMs that have saved state to wake from.
    pub fn saved(&self) -> Vec<String> {
        let saved = self.all().filter(|(_, history)| matches!(history.hibernated(), Ok(Some(_))));
        saved.map(|(folder, _)| folder).collect()
    }

    /// Oldest first, after those whose manifests are damaged.
    pub fn list(&self, folder: &str) -> Result<Vec<SnapshotInfo>> {
        let Some(history) = self.existing(folder)? else { return Ok(Vec::new()) };
        let (ids, head, whole) = (history.ids()?, history.head()?, history.list()?);
        let is_damaged = |id: &String| {
            !whole.iter().any(|it| it.id == *id) && matches!(history.get(id), Err(Damaged { .. }))
        };
        let damaged = ids.into_iter().filter(is_damaged).map(|id| SnapshotInfo {
            id,
            label: "(damaged)".into(),
            ..Default::default()
        });
        let show =
            |it: &Snapshot| SnapshotInfo { is_head: head.as_ref() == Some(&it.id), ..describe(it) };
        Ok(damaged.chain(whole.iter().map(show)).collect())
    }

    pub fn find_even_damaged(&self, folder: &str, reference: &str) -> Result<SnapshotInfo> {
        resolve(&self.list(folder)?, reference).cloned()
    }

    pub fn find(&self, folder: &str, reference: &str) -> Result<(History, Snapshot)> {
        let (id, history) = (self.find_even_damaged(folder, reference)?.id, self.open(folder)?);
        let snapshot = history.get(&id)?;
        Ok((history, snapshot))
    }

    /// The folder of any history that has a snapshot with this id, or this start of one.
    pub fn holder_of(&self, prefix: &str) -> Option<String> {
        let holds = |history: &History| {
            history.ids().is_ok_and(|ids| ids.iter().any(|id| id.starts_with(prefix)))
        };
        self.all()
            .find(|(_, history)| prefix.len() >= MIN_PREFIX && holds(history))
            .map(|(folder, _)| folder)
    }

    /// Gives a history a snapshot that it has, or that any other here has. Says whether it could.
    pub fn share(&self, snapshot_id: &str, folder: &str) -> Result<bool> {
        if self.open(folder)?.ids()?.iter().any(|id| id == snapshot_id) {
            return Ok(true);
        }
        let Some(holder) = self.holder_of(snapshot_id) else { return Ok(false) };
        self.open(&holder)?.fork(snapshot_id, &self.path(folder)?)?;
        Ok(true)
    }
}

pub fn no_such(reference: &str) -> Error {
    Error::no_such(
        ObjectKind::Snapshot,
        reference,
        format!("no such snapshot: {:.80}", reference.escape_debug().to_string()),
    )
}

/// `snap:N` first, then the newest with that label, then a prefix of an id.
fn resolve<'a>(all: &'a [SnapshotInfo], reference: &str) -> Result<&'a SnapshotInfo> {
    if let Some(back) = reference.strip_prefix("snap:") {
        return back
            .parse()
            .ok()
            .and_then(|back| all.iter().nth_back(back))
            .ok_or_else(|| no_such(reference));
    }
    if let Some(labelled) = all.iter().rfind(|it| !reference.is_empty() && it.label == reference) {
        return Ok(labelled);
    }
    let mut matches =
        all.iter().filter(|it| reference.len() >= MIN_PREFIX && it.id.starts_with(reference));
    match (matches.next(), matches.next()) {
        (Some(_), Some(_)) => {
            Err(Error::invalid(format!("more than one snapshot's id starts with {reference}")))
        }
        (only, _) => only.ok_or_else(|| no_such(reference)),
    }
}

pub fn check_label(label: &str) -> Result<()> {
    if label.len() > MAX_LABEL_BYTES
        || label.starts_with("snap:")
        || label.contains(char::is_control)
    {
        return Err(Error::invalid(format!(
            "a label is up to {MAX_LABEL_BYTES} bytes, with no control character, and does not begin `snap:`"
        )));
    }
    Ok(())
}

pub fn note_of(snapshot: &Snapshot) -> Result<SnapshotNote> {
    match SnapshotNote::decode(&snapshot.note[..])? {
        note if note.version > NOTE_VERSION => {
            Err(Error::conflict("the snapshot is from a newer release; upgrade this node"))
        }
        note => Ok(note),
    }
}

/// All that another node needs to start a VM from a snapshot here.
pub fn locate(snapshot: &Snapshot, node_id: NodeId, folder: &str) -> Result<FoundSnapshot> {
    let (note, engine) = (note_of(snapshot)?, snapshot.engine.to_string());
    let origin = Origin {
        snapshot_id: snapshot.id.clone(),
        node_id,
        folder: folder.into(),
        engine,
        cpu: note.cpu.clone(),
        grown_mib: note.grown_mib,
    };
    let disk_bytes = snapshot.disks.iter().map(|(_, bytes)| *bytes).collect();
    Ok(FoundSnapshot { origin: Some(origin), note: Some(note), disk_bytes })
}

pub fn describe(snapshot: &Snapshot) -> SnapshotInfo {
    let note = note_of(snapshot).unwrap_or_default();
    SnapshotInfo {
        id: snapshot.id.clone(),
        parent: snapshot.parent.clone().unwrap_or_default(),
        label: snapshot.label.clone(),
        created_at: snapshot
            .time
            .duration_since(UNIX_EPOCH)
            .map_or(0, |time| time.as_millis() as i64),
        added_bytes: snapshot.added_bytes,
        total_bytes: snapshot.total_bytes,
        automatic: note.automatic,
        is_cold: note.is_cold,
        ..SnapshotInfo::default()
    }
}
