//! This build beside each released one, as a node and as a client.

mod api;
mod client;
mod level;
mod load;
mod rolling;

use std::fs;

use crate::harness::{cached, project};

/// A line of `testing/releases`.
struct Release {
    binary: String,
}

fn releases() -> Vec<Release> {
    let release = |commit: &str| {
        let binary = cached(&format!("releases/{commit}/ignite"));
        assert!(binary.is_file(), "the release {commit} is not built; run scripts/releases");
        Release { binary: binary.display().to_string() }
    };
    let list = fs::read_to_string(project("testing/releases")).unwrap();
    let releases: Vec<_> =
        list.lines().filter(|line| !line.starts_with('#')).map(release).collect();
    assert!(!releases.is_empty());
    releases
}
