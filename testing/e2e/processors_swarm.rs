//! The `kvm` engine on both makes of processor under Linux 6.1, emulated. `doctor --deep` boots, moves,
//! snapshots and resumes a guest that keeps checking its vector registers.

pub mod harness;

use std::process::Command;

use harness::{IGNITE, project};
use serde_json::Value;

const ENGINE: &str = "kvm";

/// It may take longer than the harness lets any command.
fn assert_sound(lab: &mut Command, registers: &str) {
    let slow = [
        ("IGNITE_ELECTION_TIMEOUT", "6s"),
        ("IGNITE_DOWN_AFTER", "20s"),
        ("IGNITE_CONNECT_TIMEOUT", "60s"),
    ];
    let output = lab.envs(slow).env("IGNITE_HOST", "unix:///nonexistent").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let printed = String::from_utf8_lossy(&output.stdout);
    let checks: Vec<Value> = serde_json::from_str(&printed[printed.find('[').unwrap()..]).unwrap();
    let detail = |name: &str| {
        let check = checks.iter().find(|check| check["name"] == name && check["status"] == "ok");
        harness::text(check.unwrap_or_else(|| panic!("{name} did not pass: {printed}")), "detail")
    };
    assert!(detail("boot").contains(&format!("the {ENGINE} engine")), "{printed}");
    for step in ["boot", "snapshot", "restore", "resume", "teleport"] {
        assert!(detail(step).ends_with(&format!(" {registers} registers are intact")), "{printed}");
    }
}

#[test]
fn a_guest_keeps_its_avx_512_registers_on_intel() {
    let mut lab = Command::new(project("scripts/intel-lab"));
    // The lab's output is a terminal, where progress would be shown.
    let script = "set -o pipefail; ignite doctor --deep --format json 2>&1 | cat";
    assert_sound(lab.args([IGNITE, script]), "AVX-512");
}

/// QEMU cannot give a nested guest AVX.
#[test]
fn a_guest_keeps_its_sse_registers_on_amd() {
    let mut lab = Command::new(project("scripts/lab"));
    lab.env("IGNITE_LAB_KERNEL", "6.1").args([IGNITE, "doctor", "--deep", "--format", "json"]);
    assert_sound(&mut lab, "SSE");
}
