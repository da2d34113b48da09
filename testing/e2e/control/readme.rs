//! The README's tour, as it is written.

use std::fs;
use std::path::Path;

use crate::harness::{Command, IGNITE, project, take_turn};

/// The test is root already. The machine's own daemon is hidden, and guests' names go nowhere.
const PRELUDE: &str = r#"set -e
mount -t tmpfs none /run
sudo() { "$@"; }
trap 'ignite dev down' EXIT
echo 'nameserver 127.0.0.1' >"$IGNITE_RESOLV_CONF"
"#;

#[test]
fn the_readmes_commands_work() {
    let _turn = take_turn();
    let readme = fs::read_to_string(project("README.md")).unwrap();
    let tour = readme.split("```").find(|block| block.contains("ignite dev up")).unwrap();
    let script = PRELUDE.to_owned() + tour.strip_prefix("sh").unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let folder = Path::new(IGNITE).parent().unwrap().display();
    let output = Command::new("unshare")
        .arg("--mount")
        .sh(&script)
        .in_dir(project(""))
        .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
        .env("IGNITE_HOST", "")
        .env("IGNITE_DEV_DIR", scratch.path().join("swarm"))
        .env("IGNITE_RESOLV_CONF", scratch.path().join("resolv.conf"))
        .env("IGNITE_ELECTION_TIMEOUT", "1s")
        .ok();
    assert!(output.contains("web.2 moved from") && output.contains("web.3"), "{output}");
}
