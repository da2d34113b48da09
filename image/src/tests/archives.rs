//! Loading and saving, with archives from real tools and of every shape.

use std::fs::{self, File};

use serde_json::{Value, json};

use super::support::fixture::{Fixture, bytes, describe, entry, gzip, index, tar, zstd};
use super::support::{
    Bench, assert_fails, assert_invalid, assert_made_by_umoci, make_with_umoci, noise, run,
};
use crate::manifest::{OCI_INDEX, OCI_MANIFEST};
use crate::{ErrorKind, Loaded, load, save};

fn tags(loaded: &Loaded) -> Vec<String> {
    loaded.tags.iter().map(ToString::to_string).collect()
}

fn saved(bench: &Bench, images: &[Loaded]) -> Result<Vec<u8>, crate::Error> {
    let images: Vec<_> = images.iter().map(|l| (l.image.clone(), l.tags.clone())).collect();
    let mut archive = Vec::new();
    save(&bench.store, &images, &mut archive).map(|()| archive)
}

fn named(mut entry: Value, name: &str) -> Value {
    entry["annotations"] = json!({ "io.containerd.image.name": name });
    entry
}

/// Docker's layout before version 25, with a repeated layer as a symbolic link.
fn old_docker_archive() -> Vec<u8> {
    let (first, second) = (tar().file("a", noise(3000)), tar().file(".wh.a", "").file("b", "b"));
    let image = Fixture::new([first.clone(), second, first]);
    let config = format!("{}.json", image.id().hex());
    let layers = ["1/layer.tar", "2/layer.tar", "3/layer.tar"];
    let list =
        json!([{ "Config": config, "RepoTags": ["app:1", "a.example/b:2"], "Layers": layers }]);
    let archive =
        tar().dir("./").symlink("./3/layer.tar", "../1/layer.tar").file("./1/VERSION", "1");
    let archive = archive.file("./1/layer.tar", &image.layers[0]).file(layers[1], &image.layers[1]);
    archive.file(&config, bytes(&image.config)).file("./manifest.json", bytes(&list)).end()
}

#[test]
fn archives_from_umoci_and_skopeo_load() {
    let bench = Bench::new();
    let dir = bench.dir.path();
    make_with_umoci(dir);
    run(dir, "tar -C layout -cf umoci.tar .");
    let copy = "skopeo --insecure-policy copy oci:layout:v1";
    run(dir, &format!("{copy} docker-archive:docker.tar:team/app:2"));
    run(dir, &format!("{copy} oci-archive:oci.tar:localhost/app:3"));
    let cases: [(_, &[&str]); 3] =
        [("umoci.tar", &[]), ("docker.tar", &["team/app:2"]), ("oci.tar", &["localhost/app:3"])];
    for (file, names) in cases {
        let loaded = load(&bench.lease, File::open(bench.path(file)).unwrap()).unwrap();
        assert_eq!(loaded.len(), 1);
        assert_eq!(tags(&loaded[0]), names);
        assert_made_by_umoci(&bench, &loaded[0].image);
    }
}

#[test]
fn an_old_docker_archive_loads_however_it_is_compressed() {
    let archive = old_docker_archive();
    for form in [gzip(&archive), zstd(&archive), archive] {
        let bench = Bench::new();
        let loaded = bench.load(&form).unwrap();
        assert_eq!(tags(&loaded[0]), ["app:1", "a.example/b:2"]);
        assert_eq!(bench.disk(&loaded[0].image).paths(), ["a", "b"]);
        assert_eq!((bench.count("blobs/sha256"), bench.count("tmp")), (5, 0));
    }
}

#[test]
fn skopeo_reads_what_is_saved_both_ways() {
    let bench = Bench::new();
    let loaded = bench.load(&old_docker_archive()).unwrap();
    fs::write(bench.path("saved.tar"), saved(&bench, &loaded).unwrap()).unwrap();
    for source in ["docker-archive:saved.tar:app:1", "oci-archive:saved.tar:2"] {
        run(bench.dir.path(), &format!("skopeo --insecure-policy copy {source} oci-archive:b.tar"));
        let back = bench.load(&fs::read(bench.path("b.tar")).unwrap()).unwrap();
        assert_eq!(back[0].image.rootfs, loaded[0].image.rootfs);
        fs::remove_file(bench.path("b.tar")).unwrap();
    }
}

#[test]
fn what_is_saved_loads_back_the_same() {
    let bench = Bench::new();
    let mut images = bench.load(&old_docker_archive()).unwrap();
    images.extend(bench.load(&Fixture::saying("unnamed").oci_archive(json!(null))).unwrap());
    let archive = saved(&bench, &images).unwrap();
    assert_eq!(Bench::new().load(&archive).unwrap(), images);

    let layer = bench.store.path(&images[1].image.layers[0].digest);
    fs::write(&layer, "rot").unwrap();
    assert_invalid(saved(&bench, &images), "damaged");
    fs::remove_file(layer).unwrap();
    assert_fails(saved(&bench, &images), ErrorKind::NotFound, "lacks the blob");
}

#[test]
fn names_come_from_the_usual_annotations() {
    let (name, reference) = ("io.containerd.image.name", "org.opencontainers.image.ref.name");
    let pinned = format!("app@{}", crate::Digest::of(b""));
    let cases: [(_, &[&str]); 5] = [
        (json!({ reference: "latest" }), &[]),
        (json!({ reference: "Not a: name" }), &[]),
        (json!({ name: pinned }), &[]),
        (json!({ reference: "app:1" }), &["app:1"]),
        (json!({ name: "docker.io/library/app:2", reference: "2" }), &["app:2"]),
    ];
    for (annotations, names) in cases {
        let loaded = Bench::new().load(&Fixture::saying("").oci_archive(annotations)).unwrap();
        assert_eq!(tags(&loaded[0]), names);
    }
}

#[test]
fn nested_indexes_yield_the_image_for_our_platform() {
    let (ours, arm) = (Fixture::saying("ours"), Fixture::saying("arm").for_architecture("arm64"));
    let mut attestation = entry(OCI_MANIFEST, b"{}", "unknown/unknown");
    attestation["annotations"] = json!({ "vnd.docker.reference.type": "attestation-manifest" });
    let for_arm = entry(OCI_MANIFEST, &arm.manifest(), "linux/arm64");
    let inner = index([
        attestation.clone(),
        entry(OCI_MANIFEST, b"not exported", "linux/amd64"),
        for_arm.clone(),
        entry(OCI_MANIFEST, &ours.manifest(), "linux/amd64/v2"),
    ]);
    let blobs = arm.add_blobs(ours.add_blobs(tar())).blob(&inner).blob(b"{}");
    let load = |entries| Bench::new().load(&blobs.clone().file("index.json", index(entries)).end());
    let nested = named(describe(OCI_INDEX, &inner), "app:1");

    let loaded = load(vec![attestation, named(for_arm.clone(), "app:1"), nested.clone()]).unwrap();
    assert_eq!((loaded.len(), &loaded[0].image.id), (1, &ours.id()));
    assert_eq!(tags(&loaded[0]), ["app:1"]);
    assert_invalid(load(vec![for_arm.clone()]), "only for linux/arm64");
    assert_invalid(load(vec![nested, named(for_arm, "arm:1")]), "arm:1: there is no image");

    let (mut blobs, mut top) = (blobs, inner);
    for _ in 0..5 {
        top = index([describe(OCI_INDEX, &top)]);
        blobs = blobs.blob(&top);
    }
    assert_invalid(Bench::new().load(&blobs.file("index.json", top).end()), "nested more than");
}

#[test]
fn a_truncated_archive_is_refused_and_leaves_nothing() {
    let bench = Bench::new();
    let plain = old_docker_archive();
    // A tar is whole once the first of its two closing blocks is there.
    let cuts = (512..plain.len() - 512).step_by(256).chain([plain.len() - 1]);
    for length in cuts {
        assert_invalid(bench.load(&plain[..length]), "truncated");
    }
    for packed in [gzip(&plain), zstd(&plain)] {
        for length in [20, packed.len() / 2, packed.len() - 1] {
            assert_invalid(bench.load(&packed[..length]), "truncated");
        }
    }
    bench.assert_empty();
}

#[test]
fn a_damaged_archive_is_refused_and_leaves_nothing() {
    let bench = Bench::new();
    let flipped = |mut bytes: Vec<u8>, at: usize| {
        bytes[at] ^= 1;
        bytes
    };
    let (good, mut bad) = (Fixture::saying("good"), Fixture::saying("bad"));
    bad.layers = good.layers.clone();
    let both = [&good, &bad].map(|image| describe(OCI_MANIFEST, &image.manifest()));
    let list = bytes(&json!([{ "Config": "c", "Layers": [] }]));
    let packed = gzip(&old_docker_archive());
    let cases = [
        (vec![], "it is empty"),
        (b"<html>not found</html>".to_vec(), "does not begin with a tar header"),
        (tar().file("etc/passwd", "").end(), "neither manifest.json nor index.json"),
        (tar().file("index.json", "[".repeat(100_000)).end(), "malformed"),
        (tar().file("index.json", index([])).end(), "lists no image"),
        (tar().file("index.json", index(both.clone())).end(), "is missing"),
        (tar().file("manifest.json", &list).symlink("c", "c").end(), "loop of links"),
        (flipped(good.oci_archive(json!({})), 600), "its digest is"),
        (flipped(old_docker_archive(), 520), "header at byte 512 is damaged"),
        (flipped(packed.clone(), packed.len() - 6), "damaged"),
        (bad.add_blobs(good.add_blobs(tar())).file("index.json", index(both)).end(), "diff_id"),
        ((0..20_001).fold(tar(), |tar, _| tar.dir("d")).end(), "more than 20000 members"),
    ];
    for (archive, words) in cases {
        assert_invalid(bench.load(&archive), words);
        bench.assert_empty();
    }
}

#[test]
fn a_compressed_archive_cannot_swell_without_bound() {
    // A member of a type that is skipped, so that the test writes nothing.
    let header = tar().with(tar::EntryType::new(b'V'), "bomb", b"", |h| h.set_size(100 << 30));
    let bomb = [zstd(&header.0), zstd(&vec![0; 16 << 20]).repeat(6400)].concat();
    assert_invalid(Bench::new().load(&bomb), "unpacks to more than the limit");
}
