//! `doctor --deep` on a swarm.

use super::await_nothing_left;
use crate::harness::{column, shared, text};

#[test]
fn the_deep_check_tries_a_guest_and_leaves_nothing() {
    let swarm = shared();
    let images = swarm.any("images -q").ok();
    let checks = swarm.on("node2", "doctor --deep").list();
    let steps = &checks[checks.len() - 5..];
    assert_eq!(column(steps, "name"), ["boot", "snapshot", "restore", "resume", "teleport"]);
    assert!(
        steps.iter().all(|step| step["status"] == "ok" && text(step, "detail").contains(" ms")),
        "{steps:?}"
    );
    assert!(text(&steps[0], "detail").contains(&format!("the {} engine of node2", crate::ENGINE)));
    assert_eq!((swarm.any("ps -a -q").ok(), swarm.any("images -q").ok()), (String::new(), images));
    await_nothing_left(&swarm, &[]);
}
