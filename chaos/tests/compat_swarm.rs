//! The compatibility cases and the Dockerfiles, on both engines, against Docker.

pub mod common;

use std::env;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use common::{chaos, length, result_of};

/// As many as fit in an hour in the lab.
const ON_KVM: &str = "esbuild fuse haproxy memcached musl nginx s6 sshd tcpdump tini";

#[test]
fn every_case_does_on_qemu_as_in_docker() {
    let result = result_of(chaos("compat --engine qemu", Path::new("/"), ""));
    assert!(length(&result["cases"]) >= 25);
}

#[test]
fn some_cases_do_on_kvm_as_in_docker() {
    assert_eq!(count_on_kvm("compat", ON_KVM), ON_KVM.split(' ').count());
}

#[test]
fn dockerfiles_give_dockers_images_on_both_engines() {
    let result = result_of(chaos("dockerfiles --engine qemu", Path::new("/"), ""));
    assert!(length(&result["cases"]) >= 40);
    assert_eq!(count_on_kvm("dockerfiles", ""), length(&result["cases"]));
}

/// How many cases passed, as all must.
fn count_on_kvm(command: &str, cases: &str) -> usize {
    result_of(chaos(
        format!("{command} --prepare --engine qemu {cases}").trim(),
        Path::new("/"),
        "",
    ));
    // Under this name, the runner takes it to the lab if this host needs that.
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("kvm_compat");
    symlink(env!("CARGO_BIN_EXE_ignite-chaos"), &program).unwrap();
    let output = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/test-runner"))
        .arg(program)
        .args(format!("{command} --engine kvm --format json {cases} --ignite").split_whitespace())
        .arg(env::var("IGNITE_TEST_BINARY").expect("scripts/test names the release binary"))
        .output();
    length(&result_of(output.unwrap())["cases"])
}
