//! Fuzz targets: exports from anywhere, and a history whose files have been damaged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ignite_proto::snapshot::frame::Part;
use ignite_proto::snapshot::manifest::Engine;
use ignite_proto::snapshot::{self as proto, DiskPages, End, Frame, Head, LayerPages};
use ignite_seeded::{Input, Target, join};
use ignite_vmm::{Disk, Extent, PAGE, PageMap};
use prost::Message;

use crate::History;
use crate::manifest::Region;
use crate::record::{self, Writer};

/// The input is a list of frames, which may hold several exports. They are sealed here, and each
/// byte of their pages stands for a whole page.
pub const IMPORT: Target = Target { name: "snapshot_import", seeds: import_seeds, run: import };
/// The input is a list of writes: which file, where, and the bytes. None at all cuts the file there.
pub const STORE: Target = Target { name: "snapshot_store", seeds: store_seeds, run: store };

const MAX_PAGES: usize = 16;
const EMPTY_RECORD_BYTES: u64 = 20;

pub fn id(digit: char) -> String {
    digit.to_string().repeat(32)
}

pub fn parts() -> Vec<Part> {
    let map = PageMap::empty(8 * PAGE).overlaid(&[Extent { offset: PAGE, len: PAGE }], 0);
    let manifest = proto::Manifest {
        id: id('1'),
        memory: Some(Region { layers: vec![id('a')], map }.encode()),
        engine: Some(Engine::Kvm(Default::default())),
        ..Default::default()
    };
    let data = vec![7; PAGE as usize];
    vec![
        Part::Snapshot(manifest.clone()),
        Part::LayerPages(LayerPages { layer: id('a'), offset: PAGE, data: data.clone().into() }),
        Part::Hibernated(manifest),
        Part::Disk(proto::Disk { index: 0, size_bytes: PAGE }),
        Part::DiskPages(DiskPages { offset: 0, data: data.into() }),
        Part::End(End { head: Some(Head { lineage: vec![id('1')], is_restoring: false }) }),
    ]
}

pub fn seal(parts: Vec<Part>) -> Vec<u8> {
    let mut stream = Vec::new();
    let mut writer = Writer::new(record::EXPORT, &mut stream).unwrap();
    parts.into_iter().for_each(|part| writer.put(&Frame { part: Some(part) }).unwrap());
    stream
}

pub fn files_in(path: &Path) -> usize {
    fs::read_dir(path).map_or(1, |entries| entries.map(|e| files_in(&e.unwrap().path())).sum())
}

fn map_pages(mut part: Part, change: impl Fn(&[u8]) -> Vec<u8>) -> Part {
    if let Part::LayerPages(LayerPages { data, .. }) | Part::DiskPages(DiskPages { data, .. }) =
        &mut part
    {
        *data = change(data).into();
    }
    part
}

fn import_seeds() -> Vec<Vec<u8>> {
    // A child that has more of its parent's layer, one of its own, and a disk.
    let page = |number| [Extent { offset: number * PAGE, len: PAGE }];
    let map = PageMap::empty(8 * PAGE).overlaid(&page(2), 0).overlaid(&page(5), 1);
    let child = proto::Manifest {
        id: id('2'),
        ancestors: vec![id('1')],
        mac: vec![2; 6].into(),
        memory: Some(Region { layers: vec![id('a'), id('b')], map }.encode()),
        disks: [(1, Region { layers: Vec::new(), map: PageMap::empty(PAGE) }.encode())].into(),
        engine: Some(Engine::Qemu(proto::Qemu { stream_bytes: 9, ..Default::default() })),
        ..Default::default()
    };
    let pages = |layer, number| {
        Part::LayerPages(LayerPages { layer: id(layer), offset: number * PAGE, data: "x".into() })
    };
    let later =
        vec![Part::Snapshot(child), pages('a', 2), pages('b', 5), Part::End(End::default())];
    let frame =
        |part| Frame { part: Some(map_pages(part, |data| data[..1].into())) }.encode_to_vec();
    [parts(), [parts(), later].concat()].map(|parts| join(parts.into_iter().map(frame))).into()
}

fn import(input: &[u8]) -> bool {
    let spread = |data: &[u8]| {
        data.iter().take(MAX_PAGES).map(|&byte| [byte; PAGE as usize]).collect::<Vec<_>>().concat()
    };
    let parts = Input(input).pieces().filter_map(|frame| Frame::decode(frame).ok()?.part);
    let parts: Vec<_> = parts.map(|part| map_pages(part, spread)).collect();
    let folder = ignite_seeded::folder();
    let history = History::open(&folder.path().join("history")).unwrap();
    let disks = [Disk { path: folder.path().join("disk"), read_only: false }];
    let mut is_accepted = !parts.is_empty();
    for export in parts.split_inclusive(|part| matches!(part, Part::End(_))) {
        let before = files_in(folder.path());
        if history.import(&seal(export.into())[..], &disks).is_err() {
            assert!(files_in(folder.path()) <= before, "a refused import left a file");
            is_accepted = false;
        }
    }
    // Whatever was accepted is whole, and stays so as the rest is removed.
    for snapshot in history.list().unwrap() {
        history.verify(&snapshot.id).unwrap();
        history.export(&snapshot.id, &[], std::io::sink()).unwrap();
        history.remove(&snapshot.id).unwrap();
    }
    is_accepted
}

/// Each writes what is there already, or where nothing reads.
fn store_seeds() -> Vec<Vec<u8>> {
    [&b"\0\x08\0\x01"[..], b"\x01\0\0IGNITHED", b"\x02\0\x10\x07\x07", b"\x02\0\x80\x01"]
        .map(|write| join([write]))
        .into()
}

fn store(input: &[u8]) -> bool {
    let folder = ignite_seeded::folder();
    let history = History::open(folder.path()).unwrap();
    let mut parts = parts();
    parts.retain(|part| matches!(part, Part::Snapshot(_) | Part::LayerPages(_) | Part::End(_)));
    history.import(&seal(parts)[..], &[]).unwrap();
    let export = || {
        let mut stream = Vec::new();
        history.export_all(&[], None, &mut stream).map(|()| stream)
    };
    let (sound, home) = (export().unwrap(), &history.folder);
    let paths =
        [home.snapshots.join(id('1')), folder.path().join("head"), home.layers.join(id('a'))];
    for mut write in Input(input).pieces().map(Input) {
        let path = &paths[usize::from(write.u8()) % paths.len()];
        let (file, at) = (File::options().write(true).open(path).unwrap(), write.u16().into());
        if write.0.is_empty() { file.set_len(at) } else { file.write_all_at(write.0, at) }.unwrap();
    }
    let read = export();
    // Zeros, cut off at the right place, are the very bytes of an empty head.
    let is_headless = fs::metadata(&paths[1]).unwrap().len() == EMPTY_RECORD_BYTES;
    assert!(
        is_headless || !read.as_ref().is_ok_and(|read| *read != sound),
        "damage went unnoticed"
    );
    history.remove(&id('1')).expect("a damaged snapshot can be removed");
    read.is_ok()
}

#[test]
fn a_mutated_export_imports_whole_or_not_at_all() {
    IMPORT.check(40);
}

#[test]
fn damage_to_a_stored_file_is_noticed() {
    STORE.check(24);
}
