//! The swarm keeps its promises under faults, and each checker fails when it does not.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Output;

use common::{chaos, folder_with_image, is_positive, length, result_of};
use serde_json::Value;

#[test]
fn a_short_run_with_every_fault_breaks_no_promise() {
    run_with_every_fault("qemu");
}

#[test]
fn every_fault_breaks_no_promise_on_the_kvm_engine() {
    run_with_every_fault("kvm");
}

fn run_with_every_fault(engine: &str) {
    let dir = tempfile::tempdir().unwrap();
    let words = format!("run --engine {engine} --seed 1 --duration 1s --out out");
    let result = result_of(chaos(&words, dir.path(), ""));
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
fn assert_caught(planted: &str, options: &str, checkers: &[&str]) {
    let (dir, mut missing) = (tempfile::tempdir().unwrap(), BTreeSet::from_iter(checkers));
    for seed in 1..=5 {
        let words = format!("run --seed {seed} --settle 5s {options}");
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
    assert_caught(
        "StaleRead,ApplyReadsClock",
        "--engine qemu --duration 6s --faults cut",
        &["linearizable", "state_hash"],
    );
}

#[test]
fn an_acknowledgement_before_the_sync_is_caught() {
    assert_caught(
        "AckBeforeSync",
        "--engine qemu --duration 6s --faults power",
        &["linearizable", "lost_write"],
    );
}

#[test]
fn a_handover_that_ignores_its_epoch_is_caught() {
    for engine in ["qemu", "kvm"] {
        let options = format!("--engine {engine} --duration 6s --faults loss");
        assert_caught("HandoverIgnoresEpoch", &options, &["ran_twice", "recovery", "leak"]);
    }
}

#[test]
fn a_vote_that_will_not_wait_for_slow_disks_is_caught() {
    let options = "--engine kvm --duration 40s --faults slow-sync,kill-leader";
    assert_caught("VoteIgnoresSlowDisk", options, &["progress"]);
}

#[test]
fn liveness_that_waits_for_the_disk_is_caught() {
    assert_caught(
        "LivenessWaitsForDisk",
        "--engine kvm --duration 60s --faults stall",
        &["lost_vm"],
    );
}

#[test]
fn a_teleport_survives_faults_in_its_phases() {
    // A killed source in the copy, a cut-off leader at the handover, and a frozen target after it.
    for (engine, case) in ["qemu", "kvm"].into_iter().flat_map(|it| [(it, 9), (it, 26), (it, 31)]) {
        let words = format!("soak handover --engine {engine} --first {case} --every 36");
        let result = result_of(chaos(&words, Path::new("/"), ""));
        assert!(length(&result["cases"]) == 1 && is_positive(&result["beats"]), "{result:#}");
    }
}

fn soak_storage(options: &str, planted: &str) -> Output {
    let words = format!("soak storage --image postgres.tar --engine qemu --seed 1 {options}");
    chaos(&words, &folder_with_image("postgres"), planted)
}

#[test]
fn a_database_on_shared_storage_outlives_each_kind_of_death() {
    let result = result_of(soak_storage("--deaths 4", ""));
    let deaths = result["samples"].as_array().unwrap();
    let faults = BTreeSet::from_iter(deaths.iter().map(|death| death["fault"].as_str().unwrap()));
    assert_eq!(Vec::from_iter(faults), ["cut", "freeze", "kill", "storage"]);
    assert!(is_positive(&result["rows"]), "{result:#}");
}

/// The soak ends at the first death that breaks a promise.
fn assert_takeover_caught(planted: &str, options: &str, checker: &str) {
    let output = soak_storage(options, planted);
    let result: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let found = result["violations"].as_array().unwrap();
    assert!(found.iter().any(|violation| violation["checker"] == checker), "{result:#}");
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_takeover_that_keeps_the_old_writers_file_is_caught() {
    // A cut that falls within a sync holds no write back, so one death may not be enough.
    assert_takeover_caught("TakeoverKeepsFile", "--faults storage --deaths 8", "late_write");
}

#[test]
fn a_takeover_that_skips_its_copy_is_caught() {
    assert_takeover_caught("TakeoverSkipsCopy", "--faults kill --deaths 1", "lost_row");
}
