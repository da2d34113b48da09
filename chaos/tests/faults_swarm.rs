//! The swarm keeps its promises under faults, and each checker fails when it does not.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use common::{chaos, is_positive, length, result_of};
use serde_json::Value;

#[test]
fn a_short_run_with_every_fault_breaks_no_promise() {
    let dir = tempfile::tempdir().unwrap();
    let result =
        result_of(chaos("run --engine qemu --seed 1 --duration 1s --out out", dir.path(), ""));
    assert_eq!(length(&result["violations"]), 0);
    let faults = result["parameters"]["faults"].as_array().unwrap();
    let faults = faults.iter().map(|fault| format!("fault {}", fault.as_str().unwrap()));
    let seen = ["read ok", "write ok", "teleport ok", "hashes compared", "guest beats"];
    for count in faults.chain(seen.map(String::from)) {
        assert!(is_positive(&result["counts"][&count]), "no {count}: {result:#}");
    }
    for (file, sign) in
        [("history.jsonl", "if_version"), ("timeline.html", "kill-leader"), ("node3.log", "ready")]
    {
        assert!(fs::read_to_string(dir.path().join("out").join(file)).unwrap().contains(sign));
    }
}

/// Runs seeds until each of these checkers has failed. The first nearly always does.
fn assert_caught(planted: &str, faults: &str, checkers: &[&str]) {
    let (dir, mut missing) = (tempfile::tempdir().unwrap(), BTreeSet::from_iter(checkers));
    for seed in 1..=5 {
        let words =
            format!("run --engine qemu --seed {seed} --duration 6s --settle 5s --faults {faults}");
        let output = chaos(&words, dir.path(), planted);
        let result: Value =
            serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
        let found = result["violations"].as_array().unwrap();
        assert_eq!(output.status.success(), found.is_empty());
        missing.retain(|checker| found.iter().all(|violation| violation["checker"] != ***checker));
        if missing.is_empty() {
            return;
        }
    }
    panic!("{planted} never failed {missing:?}");
}

#[test]
fn a_stale_read_and_states_that_differ_are_caught() {
    assert_caught("StaleRead,ApplyReadsClock", "cut", &["linearizable", "state_hash"]);
}

#[test]
fn an_acknowledgement_before_the_sync_is_caught() {
    assert_caught("AckBeforeSync", "power", &["linearizable", "lost_write"]);
}

#[test]
fn a_handover_that_ignores_its_epoch_is_caught() {
    assert_caught("HandoverIgnoresEpoch", "loss", &["ran_twice", "recovery", "leak"]);
}

#[test]
fn a_teleport_survives_faults_in_its_phases() {
    // A killed source in the copy, a cut-off leader at the handover, and a frozen target after it.
    for case in [9, 26, 31] {
        let words = format!("soak handover --engine qemu --first {case} --every 36");
        let result = result_of(chaos(&words, Path::new("/"), ""));
        assert!(length(&result["cases"]) == 1 && is_positive(&result["beats"]), "{result:#}");
    }
}
