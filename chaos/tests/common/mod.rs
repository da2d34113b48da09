//! Runs `ignite-chaos` on the `ignite` beside it, which `cargo test --workspace` builds.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

/// With `planted` bugs, the binary beside it is driven, since no other has them. Otherwise it is the
/// one that ships, if `scripts/test` has named that.
pub fn chaos(words: &str, dir: &Path, planted: &str) -> Output {
    // A swarm keeps every core busy.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let work = tempfile::tempdir().unwrap();
    let shipped = std::env::var("IGNITE_TEST_BINARY").ok().filter(|_| planted.is_empty());
    let output = Command::new(env!("CARGO_BIN_EXE_ignite-chaos"))
        .args(words.split(' '))
        .args(shipped.iter().flat_map(|path| ["--ignite", path]))
        .args(["--format", "json", "--work-dir"])
        .arg(work.path())
        // Generous, so that a loaded machine causes no failover.
        .envs([("IGNITE_ELECTION_TIMEOUT", "1s"), ("IGNITE_DOWN_AFTER", "5s")])
        .env("IGNITE_PLANT", planted)
        .current_dir(dir)
        .output()
        .unwrap();
    assert_eq!(fs::read_dir(work.path()).unwrap().count(), 0, "files were left: {output:?}");
    output
}

/// The folder in which `scripts/images` has made this one.
pub fn folder_with_image(name: &str) -> PathBuf {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/images");
    let output = Command::new(script).arg(name).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

pub fn result_of(output: Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(is_positive(&result["machine"]["cores"]), "{result:#}");
    result
}

pub fn is_positive(value: &Value) -> bool {
    value.as_f64().is_some_and(|number| number > 0.0)
}

pub fn length(list: &Value) -> usize {
    list.as_array().unwrap().len()
}
