//! What a new client asks of the API needs only its own node to be new.

use super::level::on;
use crate::harness::{BUSYBOX, Swarm, column};

#[track_caller]
pub fn check_revision(swarm: &Swarm, new: &str, old: &str) {
    on(swarm, old, &format!("service create -d --name idle --replicas 0 {BUSYBOX}")).ok();
    let update = "service update idle --env-add A=1";
    for words in ["ps -f name=none", "node ps", update, &format!("run --pull never {BUSYBOX}")] {
        on(swarm, old, words).fails("upgrade this node");
    }
    assert_eq!(on(swarm, new, update).json()["version"], 2);
    assert_eq!(column(&on(swarm, new, "service ls -f name=idle").list(), "name"), ["idle"]);
    on(swarm, old, "service rm idle").ok();
}
