//! What layers mean: whiteouts, links, attributes, compression, and hostile paths.

use serde_json::json;
use tar::EntryType;

use super::support::fixture::{Fixture, gzip, tar, zstd};
use super::support::{Bench, assert_invalid, merge, noise};

#[test]
fn whiteouts_remove_only_lower_content_in_any_order() {
    let lower = tar().file("d/old", "").file("d/sub/old", "").file("f", "old").file("gone/x", "");
    let upper = ["d/new", "d/sub/new", "d/.wh..wh..opq", "f", ".wh.f", ".wh.gone", ".wh.absent"];
    for turn in 0..upper.len() {
        let mut names = upper;
        names.rotate_left(turn);
        let upper = names.iter().fold(tar(), |tar, name| tar.file(name, "new"));
        let disk = merge([lower.clone(), upper]).unwrap();
        assert_eq!(disk.paths(), ["d", "d/new", "d/sub", "d/sub/new", "f"]);
        assert_eq!(disk.text("f"), "new");
    }
}

#[test]
fn no_whiteout_name_reaches_the_guest() {
    let layer = tar().file(".wh..wh..opq", "").file(".wh..wh.plnk/1", "").dir(".wh..wh.orph");
    let layer = layer.file("a/.wh.", "").file("a/.wh...", "").dir("a");
    assert_eq!(merge([layer]).unwrap().paths(), ["a"]);
    assert_invalid(merge([tar().symlink("l", ".wh.x").file("l/f", "")]), "whiteout");
}

#[test]
fn an_opaque_directory_over_a_symlink_spares_the_links_target() {
    let lower = tar().file("usr/lib/libc", "").symlink("lib", "usr/lib");
    let disk = merge([lower, tar().file("lib/.wh..wh..opq", "").dir("lib")]).unwrap();
    assert_eq!(disk.paths(), ["lib", "usr", "usr/lib", "usr/lib/libc"]);
}

#[test]
fn a_hard_link_outlives_its_target() {
    let lower = tar().file("a", "first").link("b", "a").link("d/c", "./a");
    let disk = merge([lower.clone()]).unwrap();
    assert_eq!((&disk.0["a"], &disk.0["a"], disk.0["a"].links), (&disk.0["b"], &disk.0["d/c"], 3));

    for upper in [tar().file(".wh.a", ""), tar().file("a", "second"), tar().dir("a")] {
        let disk = merge([lower.clone(), upper]).unwrap();
        assert_eq!((disk.text("b"), disk.0["b"].links), ("first", 2));
        assert_eq!(disk.0["b"].nid, disk.0["d/c"].nid);
    }
    let renamed = merge([lower, tar().link("e", "a").file(".wh.a", "")]).unwrap();
    assert_eq!(renamed.text("e"), "first");
}

#[test]
fn attributes_owners_and_special_bits_are_kept() {
    // CAP_DAC_OVERRIDE and CAP_FOWNER together make the byte of a newline.
    let capability = b"\x01\0\0\x02\x0a\x20\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    let records: [(&str, &[u8]); 7] = [
        ("SCHILY.xattr.security.capability", capability),
        ("SCHILY.xattr.user.empty", b""),
        ("SCHILY.xattr.user.large", &[b'='; 9000]),
        ("SCHILY.xattr.trusted.overlay.redirect", b"/etc"),
        ("SCHILY.xattr.com.apple.provenance", b"x"),
        ("uid", b"4000000000"),
        ("mtime", b"1700000000.25"),
    ];
    let layer = tar().pax(&records).with(EntryType::Regular, "ping", b"elf", |header| {
        header.set_mode(0o6751);
        header.set_gid(3_000_000_000);
    });
    let layer = layer.with(EntryType::Directory, "tmp", b"", |header| header.set_mode(0o1777));
    let disk = merge([layer, tar().file("tmp/later", "")]).unwrap();

    let ping = &disk.0["ping"];
    assert_eq!((ping.mode, ping.owner), (0o106_751, (4_000_000_000, 3_000_000_000)));
    assert_eq!((ping.mtime, disk.text("ping")), ((1_700_000_000, 250_000_000), "elf"));
    let kept = records[..3].iter().map(|(key, value)| (key[13..].to_owned(), value.to_vec()));
    assert_eq!(ping.xattrs, kept.collect());
    assert_eq!(disk.0["tmp"].mode, 0o41_777);
}

#[test]
fn every_compression_gives_the_same_disk() {
    let plain = tar().file("a", noise(70_000)).file("z", "last").end();
    let (front, back) = plain.split_at(30_001);
    let skippable = b"\x53\x2a\x4d\x18\x03\0\0\0toc".to_vec();
    let forms = [
        plain.clone(),
        gzip(&plain),
        [gzip(front), gzip(b""), gzip(back)].concat(),
        zstd(&plain),
        [skippable.clone(), zstd(front), skippable.clone(), zstd(back), skippable].concat(),
    ];
    let bench = Bench::new();
    let fixture = Fixture::from_bytes(vec![plain.clone()]);
    let import = |form| bench.import(&Fixture { layers: vec![form], ..fixture.clone() }).unwrap();
    let images = forms.map(import);
    assert!(images.iter().all(|image| image.rootfs == images[0].rootfs));
    assert_eq!(bench.disk(&images[0]).text("z"), "last");
}

#[test]
fn a_layer_that_is_not_what_the_config_says_is_refused() {
    let bench = Bench::new();
    let good = Fixture::new([tar().file("a", noise(5000))]);
    let plain = &good.layers[0];
    let import =
        |layer: &[u8]| bench.import(&Fixture { layers: vec![layer.into()], ..good.clone() });
    assert_invalid(import(&tar().file("a", "other").end()), "wrong diff_id");
    assert_invalid(import(&[plain, &[0; 512][..]].concat()), "wrong diff_id");
    for cut in [&plain[..2000], &gzip(plain)[..2000], &zstd(plain)[..2000]] {
        assert_invalid(import(cut), "truncated");
    }
    assert_invalid(import(b"\xfd7zXZ\0\0"), "xz compression is not supported");
    assert_invalid(bench.import(&Fixture { layers: vec![], ..good }), "lists 0 layers");
    bench.assert_empty();
}

#[test]
fn paths_and_links_stay_inside_the_tree() {
    let bench = Bench::new();
    let outside = bench.path("outside");
    std::fs::create_dir(&outside).unwrap();
    let host = outside.to_str().unwrap();
    let lower = tar().file("../../up", "").file("/abs", "").file("a/../b/./c", "");
    let lower = lower.symlink("out", host).symlink("b/climb", "../../../b");
    let upper = tar().file("out/f", "").file("b/climb/g", "").file("b/climb/.wh.c", "");
    let disk = bench.disk(&bench.import(&Fixture::new([lower, upper])).unwrap());

    for path in ["up", "abs", "b/g", &format!("{}/f", &host[1..])] {
        assert!(disk.0.contains_key(path), "{path}");
    }
    assert!(!disk.0.contains_key("b/c"));
    assert_eq!(std::fs::read_dir(&outside).unwrap().count(), 0);

    std::fs::write(outside.join("secret"), "").unwrap();
    assert_invalid(merge([tar().link("l", &format!("../..{host}/secret"))]), "does not exist");
}

#[test]
fn malformed_layers_are_refused_with_the_cause() {
    let huge = |size| tar().with(EntryType::Regular, "bomb", b"", |h| h.set_size(size));
    let cases = [
        (tar().symlink("a", "b").symlink("b", "/a").file("a/f", ""), "symbolic links loop"),
        (tar().dir("d").link("l", "d"), "is a directory"),
        (tar().file("f", "").file("f/g", ""), "not a directory"),
        (tar().file("..", ""), "the root must be a directory"),
        (tar().file(&"n".repeat(256), ""), "longer than 255"),
        (tar().file(&"n/".repeat(2100), ""), "over 4095 bytes"),
        (tar().pax(&[("path", b"a\0\x1b[2J")]).file("a", ""), "NUL: a\\0\\u{1b}[2J"),
        (tar().pax(&[("uid", b"4294967296")]).file("a", ""), "invalid uid"),
        (tar().pax(&[("SCHILY.xattr.user.a", &[0; 1 << 16])]).file("a", ""), "too large"),
        (tar().pax(&[("GNU.sparse.major", b"1")]).file("a", ""), "sparse"),
        (tar().with(EntryType::XHeader, "x", b"", |h| h.set_size(1 << 30)), "over 1 MiB"),
        (tar().with(EntryType::XHeader, "x", b"1 a=b\n", |_| ()).file("a", ""), "PAX record"),
        (huge(2 << 30), "more than the limit"),
        (huge(u64::MAX), "more than the limit"),
    ];
    for (layer, words) in cases {
        assert_invalid(merge([layer]), words);
    }
    assert_invalid(merge(vec![tar(); 257]), "257 layers");
}

#[test]
fn a_flood_of_directories_is_refused() {
    let deep = "d/".repeat(2040);
    let layer = (0..250).fold(tar(), |tar, i| tar.dir(&format!("{i}/{deep}")));
    assert_invalid(merge([layer]), "more than 500000 directories");
}

#[test]
fn empty_and_unterminated_layers_are_accepted() {
    let bench = Bench::new();
    let unpadded = tar().file("a", "text").0[..516].to_vec();
    let image = bench.import(&Fixture::from_bytes(vec![vec![], unpadded, vec![0; 1024]])).unwrap();
    assert_eq!(bench.disk(&image).text("a"), "text");
    assert!(merge([]).unwrap().paths().is_empty());
}

#[test]
fn the_config_gives_bounded_defaults() {
    let bench = Bench::new();
    let with = |key: &str, value| {
        let mut fixture = Fixture::saying("hi");
        fixture.config[key] = value;
        bench.import(&fixture)
    };
    let config = json!({
        "Entrypoint": null, "Cmd": ["sh"], "Env": ["A=b"], "WorkingDir": "/w", "User": "1",
        "StopSignal": "SIGQUIT", "Labels": null,
    });
    let expected = crate::Defaults {
        entrypoint: vec![],
        cmd: vec!["sh".into()],
        env: vec!["A=b".into()],
        workdir: "/w".into(),
        user: "1".into(),
        stop_signal: "SIGQUIT".into(),
        healthcheck: None,
    };
    assert_eq!(with("config", config).unwrap().defaults, expected);
    for (text, seconds) in [
        ("2023-11-14T22:13:20.123456789Z", Some(1_700_000_000)),
        ("2023-11-14T17:43:20-04:30", Some(1_700_000_000)),
        ("0001-01-01T00:00:00Z", None),
        ("yesterday, at about tea time", None),
    ] {
        assert_eq!(with("created", json!(text)).unwrap().created, seconds);
    }
    assert_invalid(with("config", json!({ "Env": vec![""; 20_000] })), "over 128 KiB");
    assert_invalid(with("config", json!({ "Cmd": ["a\0"] })), "NUL");
    assert_invalid(with("padding", json!(" ".repeat(8 << 20))), "limit of 8 MiB");
    assert_invalid(with("os", json!("windows")), "only for windows/amd64");
}
