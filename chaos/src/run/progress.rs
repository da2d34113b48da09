//! The checker `progress`: while all nodes but one are sound and hear each other, writes succeed.
//!
//! With more nodes out, a quorum may or may not be left, since the voters change as nodes fail.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use ignite_client::api::SwarmSettings;
use tokio::time::{sleep, timeout};

use super::Run;
use super::clients::call_limit;
use super::fault::Fault;
use super::journal::{Checker, Injection};
use crate::swarm::Node;

const WRITE_EVERY: Duration = Duration::from_millis(500);

/// Each node has a client of its own, so none waits on another that is out.
pub async fn watch(run: &Run<'_>) -> Vec<u64> {
    let written = RefCell::new(Vec::new());
    let write_through = async |node: &Node| {
        while !run.is_over.get() {
            let write = node
                .client
                .update_swarm(SwarmSettings { auto_rebalance: Some(false), ..Default::default() });
            if let Ok(Ok(_)) = timeout(call_limit() * 3, write).await {
                written.borrow_mut().push(run.journal.now());
            }
            sleep(WRITE_EVERY).await;
        }
    };
    join_all(run.swarm.nodes.iter().map(write_through)).await;
    written.take()
}

/// `written` is when each write succeeded.
pub fn judge(run: &Run<'_>, written: &[u64]) {
    let waits = waits(&run.journal.injections.borrow(), written);
    let longest = waits.iter().map(|wait| wait.until - wait.from).max().unwrap_or(0);
    run.journal.record("longest wait of a majority, ms", longest as usize / 1000);
    for Wait { from, until, is_slowed } in waits {
        let limit = call_limit() * if is_slowed { 4 } else { 2 };
        if Duration::from_micros(until - from) > limit {
            let [from, until] = [from, until].map(|micros| micros as f64 / 1e6);
            let what =
                format!("a connected majority made no write from {from:.1} s to {until:.1} s");
            run.journal.violate(Checker::Progress, what);
        }
    }
}

#[derive(Debug, PartialEq)]
struct Wait {
    from: u64,
    until: u64,
    is_slowed: bool,
}

/// The stretches with no write, in which one node at most was out, and no other failed or came back.
fn waits(injections: &[Injection], written: &[u64]) -> Vec<Wait> {
    let outages = || injections.iter().filter(|it| it.fault.disables());
    let edges = outages().flat_map(|it| [it.began, it.ended]);
    let end = injections.iter().map(|it| it.ended).max();
    let times = BTreeSet::from_iter(edges.chain(written.iter().copied()).chain(end).chain([0]));
    let wait = |(&from, &until): (&u64, &u64)| {
        let overlaps = |it: &&Injection| it.began < until && it.ended > from;
        // Without either of two nodes that cannot hear each other, the rest can.
        let out = outages()
            .filter(overlaps)
            .flat_map(|it| &it.struck[usize::from(it.fault == Fault::Partial)..]);
        let is_slowed = injections.iter().filter(overlaps).any(|it| it.fault.slows());
        (BTreeSet::from_iter(out).len() <= 1).then_some(Wait { from, until, is_slowed })
    };
    times.iter().zip(times.iter().skip(1)).filter_map(wait).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_with_a_majority_counts() {
        let strike = |fault, began, ended, struck: &[usize]| Injection {
            began,
            ended,
            lane: 0,
            fault,
            victim: String::new(),
            struck: struck.into(),
        };
        let injections = [
            strike(Fault::Partial, 10, 40, &[0, 1]),
            strike(Fault::Stall, 20, 30, &[2]),
            strike(Fault::SlowSync, 35, 60, &[0, 1, 2]),
        ];
        let found =
            waits(&injections, &[5, 50]).into_iter().map(|it| (it.from, it.until, it.is_slowed));
        let expected = [
            (0, 5, false),
            (5, 10, false),
            (10, 20, false),
            (30, 40, true),
            (40, 50, true),
            (50, 60, true),
        ];
        assert_eq!(found.collect::<Vec<_>>(), expected);
    }
}
