//! A program that uses the SDK builds none of the node.

use std::process::Command;

const OF_THE_NODE: [&str; 5] = ["kvm-ioctls", "librocksdb-sys", "openraft", "quinn", "rocksdb"];

/// Those of them that building this package builds.
fn built_for(package: &str) -> Vec<&'static str> {
    let tree = Command::new(env!("CARGO"))
        .args("tree --frozen --edges normal,build --prefix none --package".split(' '))
        .arg(package)
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(tree.status.success(), "{}", String::from_utf8_lossy(&tree.stderr));
    let tree = String::from_utf8(tree.stdout).unwrap();
    let is_built = |name: &&str| tree.lines().any(|line| line.split(' ').next() == Some(name));
    OF_THE_NODE.into_iter().filter(is_built).collect()
}

#[test]
fn the_sdk_builds_no_database_hypervisor_or_raft() {
    assert_eq!(built_for("ignite-client"), [""; 0]);
    assert_eq!(built_for("ignite"), OF_THE_NODE, "the check would not notice them");
}
