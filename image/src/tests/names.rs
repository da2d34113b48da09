//! References and digests.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::support::assert_invalid;
use crate::{Digest, Reference};

#[test]
fn every_spelling_of_a_name_displays_alike() {
    let digest = Digest::of(b"");
    let pinned = format!("redis@{digest}");
    let cases = [
        ("redis", "redis:latest", "docker.io"),
        ("library/redis", "redis:latest", "docker.io"),
        ("index.docker.io/library/redis:latest", "redis:latest", "docker.io"),
        ("docker.io/redis:7.2-Alpine_1", "redis:7.2-Alpine_1", "docker.io"),
        ("docker.io/a__b/c--d.e", "a__b/c--d.e:latest", "docker.io"),
        ("docker.io/library/a/b", "library/a/b:latest", "docker.io"),
        ("docker.io/a.b/c", "docker.io/a.b/c:latest", "docker.io"),
        ("localhost:5000", "localhost:5000", "docker.io"),
        ("localhost/a", "localhost/a:latest", "localhost"),
        ("localhost:5000/a/b:1", "localhost:5000/a/b:1", "localhost:5000"),
        ("Registry.Example/a", "registry.example/a:latest", "registry.example"),
        ("[::1]:5000/a", "[::1]:5000/a:latest", "[::1]:5000"),
        (&format!("docker.io/library/redis:7@{digest}"), &pinned, "docker.io"),
    ];
    for (text, shown, registry) in cases {
        let name: Reference = text.parse().unwrap();
        assert_eq!((&*name.to_string(), name.registry()), (shown, registry));
    }
    let name: Reference = pinned.parse().unwrap();
    assert_eq!((name.digest(), name.tag(), &*name.repository()), (Some(digest), None, "redis"));
}

#[test]
fn bad_names_say_what_is_wrong() {
    let hex = Digest::of(b"").hex();
    let cases = [
        ("", "repository is missing"),
        ("Redis", "lower case"),
        ("redis:", "a tag is"),
        ("redis:-x", "a tag is"),
        ("a//b", "letters and digits"),
        ("a/../b", "letters and digits"),
        ("a___b", "letters and digits"),
        ("a\n", "\"a\\n\""),
        ("https://registry.example/a", "leave out"),
        ("host:99999/a", "HOST:PORT"),
        ("redis@sha256:abc", "64 lower-case hex"),
        (&format!("redis@sha256:{}", hex.to_uppercase()), "64 lower-case hex"),
        (&hex, "image id"),
        (&"a".repeat(250), "longer than 255"),
    ];
    for (text, words) in cases {
        assert_invalid(text.parse::<Reference>(), words);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_displayed_parses_back(
        text in "(docker\\.io/|library/|localhost|/|/|a|a|B|1|\\.|:|-|_|é){1,7}"
    ) {
        if let Ok(name) = text.parse::<Reference>() {
            prop_assert_eq!(name.to_string().parse::<Reference>().unwrap(), name);
        }
    }
}
