//! What a snapshot consists of, checked so that it can be relied on.

use std::collections::{BTreeMap, HashSet};
use std::iter;
use std::time::{Duration, SystemTime};

use ignite_proto::snapshot as proto;
use ignite_vmm::{EngineKind, PageMap};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::Error;

/// For one region. Each takes a descriptor while its disk is in use.
pub const MAX_LAYERS: usize = 16;
pub const MAX_ANCESTORS: usize = 1024;
const MAX_DISKS: usize = 16;
const ID_DIGITS: usize = 32;

/// What is known of a snapshot without opening its pages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// 32 random hexadecimal digits. A fork or an export keeps it.
    pub id: String,
    /// The nearest ancestor that this history still has.
    pub parent: Option<String>,
    pub label: String,
    pub time: SystemTime,
    pub engine: EngineKind,
    /// What the caller returned during the pause.
    pub note: Vec<u8>,
    pub mac: Option<[u8; 6]>,
    pub memory_bytes: u64,
    /// The index and size in bytes of each writable disk.
    pub disks: Vec<(usize, u64)>,
    /// Of the pages that it added to the store when it was taken.
    pub added_bytes: u64,
    /// Of all its pages, shared or not.
    pub total_bytes: u64,
}

/// Names a snapshot or a layer.
pub fn new_id() -> Result<String, Error> {
    let mut random = [0; ID_DIGITS / 2];
    getrandom(&mut random, GetRandomFlags::empty()).map_err(Error::io("choose an id"))?;
    Ok(format!("{:032x}", u128::from_le_bytes(random)))
}

/// Only an id may become a file's name.
pub fn is_id(text: &str) -> bool {
    text.len() == ID_DIGITS && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

pub fn is_lineage(ids: &[String]) -> bool {
    ids.len() <= MAX_ANCESTORS && ids.iter().all(|id| is_id(id))
}

/// RAM, a migration stream or a disk.
#[derive(Clone)]
pub struct Region {
    pub layers: Vec<String>,
    pub map: PageMap,
}

impl Region {
    fn decode(region: &proto::Region) -> Option<Self> {
        let layers = &region.layers;
        let is_sound = layers.len() <= MAX_LAYERS && layers.iter().all(|name| is_id(name));
        let map = PageMap::decode(region.map.as_ref().filter(|_| is_sound)?, layers.len())?;
        let shares = map.shares();
        let uses_all = shares.len() == layers.len() && !shares.contains(&0);
        uses_all.then(|| Self { layers: layers.clone(), map })
    }

    pub fn encode(&self) -> proto::Region {
        proto::Region { layers: self.layers.clone(), map: Some(self.map.encode()) }
    }
}

pub struct Manifest {
    pub record: proto::Manifest,
    pub engine: proto::manifest::Engine,
    pub memory: Region,
    pub disks: BTreeMap<usize, Region>,
}

impl Manifest {
    pub fn check(record: proto::Manifest, what: &str) -> Result<Self, Error> {
        let damaged = |cause| Error::damaged(what, cause);
        if !is_id(&record.id) || !is_lineage(&record.ancestors) {
            return Err(damaged("an id is malformed"));
        }
        if ![0, 6].contains(&record.mac.len()) || record.disks.len() > MAX_DISKS {
            return Err(damaged("its devices are not possible"));
        }
        let decode = |region: Option<&_>| {
            region.and_then(Region::decode).ok_or_else(|| damaged("a list of pages is malformed"))
        };
        let memory = decode(record.memory.as_ref())?;
        let disks = record.disks.iter().map(|(&i, disk)| Ok((i as usize, decode(Some(disk))?)));
        let disks = disks.collect::<Result<_, Error>>()?;
        let engine = record.engine.clone().ok_or_else(|| damaged("it names no known engine"))?;
        if matches!(&engine, proto::manifest::Engine::Qemu(q) if q.stream_bytes > memory.map.size())
        {
            return Err(damaged("its stream is longer than its pages"));
        }
        let (manifest, mut seen) = (Self { record, engine, memory, disks }, HashSet::new());
        if !manifest.regions().flat_map(|region| &region.layers).all(|name| seen.insert(name)) {
            return Err(damaged("it names a layer twice"));
        }
        Ok(manifest)
    }

    pub fn regions(&self) -> impl Iterator<Item = &Region> {
        iter::once(&self.memory).chain(self.disks.values())
    }

    pub fn engine_kind(&self) -> EngineKind {
        match self.engine {
            proto::manifest::Engine::Kvm(_) => EngineKind::Kvm,
            proto::manifest::Engine::Qemu(_) => EngineKind::Qemu,
        }
    }

    pub fn mac(&self) -> Option<[u8; 6]> {
        self.record.mac[..].try_into().ok()
    }

    /// Itself, then its ancestors.
    pub fn lineage(&self) -> Vec<String> {
        let all = iter::once(&self.record.id).chain(&self.record.ancestors);
        all.take(MAX_ANCESTORS).cloned().collect()
    }

    pub fn summary(&self, exists: impl Fn(&str) -> bool) -> Snapshot {
        let record = &self.record;
        Snapshot {
            id: record.id.clone(),
            parent: record.ancestors.iter().find(|id| exists(id)).cloned(),
            label: record.label.clone(),
            time: SystemTime::UNIX_EPOCH + Duration::from_millis(record.unix_time_ms),
            engine: self.engine_kind(),
            note: record.note.to_vec(),
            mac: self.mac(),
            memory_bytes: record.memory_bytes,
            disks: self.disks.iter().map(|(&index, disk)| (index, disk.map.size())).collect(),
            added_bytes: record.added_bytes,
            total_bytes: self.regions().flat_map(|region| region.map.shares()).sum(),
        }
    }
}
