//! Runs the benchmarks at tiny sizes, for the shape of their results. No speed is asserted.
//!
//! They drive the `ignite` beside `ignite-chaos`, which `cargo test --workspace` builds.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::{Mutex, PoisonError};

use serde_json::Value;

fn chaos(words: &str, dir: &Path) -> Output {
    // A swarm keeps every core busy.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let work = tempfile::tempdir().unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_ignite-chaos"))
        .args(words.split(' '))
        .args(["--engine", "qemu", "--format", "json", "--work-dir"])
        .arg(work.path())
        // Generous, so that a loaded machine causes no failover.
        .envs([("IGNITE_ELECTION_TIMEOUT", "1s"), ("IGNITE_DOWN_AFTER", "15s")])
        .current_dir(dir)
        .output()
        .unwrap();
    assert_eq!(fs::read_dir(work.path()).unwrap().count(), 0, "files were left: {output:?}");
    output
}

fn result_of(output: Output) -> Value {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(is_positive(&result["machine"]["cores"]), "{result:#}");
    assert_eq!(result["build"]["engine"], "qemu");
    result
}

fn is_positive(value: &Value) -> bool {
    value.as_f64().is_some_and(|number| number > 0.0)
}

fn length(list: &Value) -> usize {
    list.as_array().unwrap().len()
}

#[test]
fn bench_teleport_moves_the_probe_on_every_side() {
    let dir = tempfile::tempdir().unwrap();
    let words = "bench teleport --moves 2 --memory 32M --plot plot.svg";
    let result = result_of(chaos(words, dir.path()));
    for side in ["ignite", "qemu_default", "qemu_tuned"].map(|name| &result[name]) {
        assert!(is_positive(&side["total_ms"]) && is_positive(&side["blackout_ms"]), "{side:#}");
        let samples = &side["samples"];
        assert_eq!(length(samples), 2);
        assert_eq!(samples[0]["from"], samples[1]["to"]);
        assert!(samples[0]["bytes"].as_u64().unwrap() >= 24 << 20, "{side:#}");
    }
    assert_eq!(result["parameters"]["random_mib"], 24);
    assert!(result["ignite"]["target_extra_mib"].is_number());
    assert!((0..2).all(|index| is_positive(&result["comparisons"][index]["ratio"])));
    assert!(fs::read_to_string(dir.path().join("plot.svg")).unwrap().contains("QEMU, tuned"));
}

#[test]
fn bench_net_measures_every_path() {
    let words = "bench net --rounds 1 --duration 1s --connections 2";
    let result = result_of(chaos(words, Path::new("/")));
    assert_eq!(length(&result["comparisons"]), 5);
    for comparison in result["comparisons"].as_array().unwrap() {
        let contest = &result[comparison["measure"].as_str().unwrap()];
        for side in ["ignite", comparison["peer"].as_str().unwrap(), "direct"] {
            assert!(contest[side]["median"].is_number(), "{contest:#}");
            assert_eq!(length(&contest[side]["samples"]), 1);
        }
    }
}

#[test]
fn a_run_that_fails_says_why_and_leaves_nothing() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("image.tar"), "not an archive").unwrap();
    let output = chaos("soak teleport --image image.tar", dir.path());
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    assert!(String::from_utf8_lossy(&output.stderr).contains("archive"), "{output:?}");
}
