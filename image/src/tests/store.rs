//! Blobs, leases and collection.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use super::support::{Bench, assert_fails, assert_invalid};
use crate::{BlobWriter, Digest, ErrorKind, Lease, Store};

fn start(lease: &Lease, text: &str) -> BlobWriter {
    let mut writer = lease.writer().unwrap();
    writer.write_all(text.as_bytes()).unwrap();
    writer
}

fn put(lease: &Lease, text: &str) -> Digest {
    start(lease, text).commit(None).unwrap().digest
}

#[test]
fn only_a_verified_commit_leaves_a_blob() {
    let bench = Bench::new();
    let digest = "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let digest = digest.parse().unwrap();
    drop(start(&bench.lease, "abc"));
    assert_invalid(start(&bench.lease, "abd").commit(Some(&digest)), "damaged");
    bench.assert_empty();
    assert_eq!(start(&bench.lease, "abc").commit(Some(&digest)).unwrap().size, 3);
    assert_eq!(fs::read(bench.store.path(&digest)).unwrap(), b"abc");
}

#[test]
fn collection_spares_what_is_kept_or_leased() {
    let Bench { store, lease, dir: _dir, .. } = Bench::new();
    let [kept, shared, loose] = ["kept", "shared", "loose"].map(|text| put(&lease, text));
    let (clone, other) = (lease.clone(), store.lease());
    assert!(other.add(&shared) && !other.add(&Digest::of(b"absent")));
    drop(lease);
    assert_eq!(store.collect(BTreeSet::new).unwrap(), 0);
    drop(clone);
    assert_eq!(store.collect(|| [kept.clone()].into()).unwrap(), 5);
    assert_eq!([kept, shared, loose].map(|digest| store.contains(&digest)), [true, true, false]);
}

#[test]
fn a_blob_that_a_lease_found_is_not_collected_under_it() {
    let Bench { store, dir: _dir, .. } = Bench::new();
    let done = AtomicBool::new(false);
    let lost = std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..100_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                store.collect(BTreeSet::new).unwrap();
                std::thread::yield_now();
            }
        });
        let lost = (0..50).any(|_| {
            let digest = put(&store.lease(), "contested");
            let lease = store.lease();
            lease.add(&digest) && (0..20).any(|_| !store.contains(&digest))
        });
        done.store(true, Ordering::Relaxed);
        lost
    });
    assert!(!lost);
}

#[test]
fn opening_clears_partial_files_and_refuses_a_newer_layout() {
    let bench = Bench::new();
    let digest = put(&bench.lease, "whole");
    fs::write(bench.path("store/tmp/partial"), "half").unwrap();
    assert!(Store::open(bench.path("store")).unwrap().contains(&digest));
    assert_eq!(bench.count("tmp"), 0);
    fs::write(bench.path("store/version"), "2\n").unwrap();
    assert_invalid(Store::open(bench.path("store")), "has version 2");
}

#[test]
fn more_than_the_disk_holds_is_refused_beforehand() {
    assert_fails(Bench::new().store.check_room(1 << 60), ErrorKind::Io, "MiB free");
}
