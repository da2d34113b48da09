//! Knows which guests run where from what they emit, and not from what the nodes report.
//!
//! A guest emits numbered beats. Two copies of one guest count on from the same number.

pub mod consoles;
pub mod pings;

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use ignite_client::api::VmInfo;

use self::consoles::Console;
use crate::swarm::Node;

/// A ping's number has sixteen bits, and comes round again after nearly an hour.
const NUMBER_REMEMBERED: Duration = Duration::from_secs(1200);
/// Tags from here up are of workloads that must never have two guests running at once.
pub const FIRST_EXCLUSIVE_TAG: u16 = 200;
pub const PLAIN_TAG: u16 = 56;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Guest {
    At(Ipv4Addr),
    /// The start of its VM's id.
    Id(u64),
}

impl Guest {
    fn named(id: &str) -> Option<Self> {
        u64::from_str_radix(id.get(..12)?, 16).ok().map(Self::Id)
    }

    pub fn of(vm: &VmInfo) -> Option<Self> {
        vm.ip.parse().ok().map(Self::At).or_else(|| Self::named(&vm.id))
    }
}

impl fmt::Display for Guest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::At(address) => address.fmt(formatter),
            Self::Id(id) => write!(formatter, "{id:012x}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Beat {
    /// Since the Unix epoch, by the kernel's clock as it was emitted.
    pub at: Duration,
    pub host: usize,
    pub guest: Guest,
    pub tag: u16,
    pub number: u64,
}

pub fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub struct Witness {
    beats: Arc<Mutex<Vec<Beat>>>,
    consoles: RefCell<Vec<Console>>,
}

impl Witness {
    pub fn listen(nodes: &[Node]) -> Result<Self> {
        let beats = Arc::default();
        nodes.iter().try_for_each(|node| pings::listen(node, Arc::downgrade(&beats)))?;
        let consoles = nodes.iter().map(Console::open).collect::<Result<Vec<_>>>()?;
        Ok(Self { beats, consoles: consoles.into() })
    }

    fn beats(&self) -> MutexGuard<'_, Vec<Beat>> {
        let mut beats = lock(&self.beats);
        self.consoles.borrow_mut().iter_mut().for_each(|console| console.read_into(&mut beats));
        beats
    }

    pub fn count(&self) -> usize {
        self.beats().len()
    }

    pub fn since(&self, time: Duration) -> Vec<Beat> {
        self.beats().iter().copied().filter(|beat| beat.at >= time).collect()
    }

    pub fn violations(&self) -> Vec<String> {
        judge(self.since(Duration::ZERO))
    }
}

fn lock(beats: &Mutex<Vec<Beat>>) -> MutexGuard<'_, Vec<Beat>> {
    beats.lock().unwrap_or_else(PoisonError::into_inner)
}

/// One line for each guest that ran when it must not have.
fn judge(mut beats: Vec<Beat>) -> Vec<String> {
    beats.sort_by_key(|beat| beat.at);
    let mut emitted = HashMap::new();
    // For each exclusive workload, its guests in the order in which they began.
    let mut successions = HashMap::<u16, Vec<Beat>>::new();
    let mut found = HashMap::new();
    for beat in beats {
        let Beat { at, guest, number, tag, host } = beat;
        if let Some(earlier) = emitted.insert((guest, number), beat)
            && at - earlier.at < NUMBER_REMEMBERED
        {
            let [first, second] = [earlier.host + 1, host + 1];
            found.entry(guest).or_insert(format!(
                "{guest} ran twice: it sent beat {number} from node{first}, and again from node{second}"
            ));
        }
        if tag >= FIRST_EXCLUSIVE_TAG {
            let guests = successions.entry(tag).or_default();
            match guests.iter().position(|first| first.guest == guest).map(|at| guests.get(at + 1)) {
                None => guests.push(beat),
                Some(None) => {}
                Some(Some(heir)) => drop(found.entry(guest).or_insert(format!(
                    "an exclusive replica ran twice: {guest} still ran on node{} {:?} after {} began",
                    host + 1,
                    at - heir.at,
                    heir.guest
                ))),
            }
        }
    }
    found.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is a host, a guest and a number, a millisecond after the last.
    fn verdict(tag: u16, beats: &[(usize, u8, u64)]) -> Vec<String> {
        let beat = |(millis, &(host, guest, number))| Beat {
            at: Duration::from_millis(millis),
            host,
            guest: Guest::At([10, 0, 0, guest].into()),
            tag,
            number,
        };
        judge((0..).zip(beats).map(beat).collect())
    }

    #[test]
    fn a_move_is_fine_and_a_second_copy_is_not() {
        assert!(verdict(PLAIN_TAG, &[(0, 1, 1), (0, 1, 2), (1, 1, 3), (0, 1, 4)]).is_empty());
        let twice = verdict(PLAIN_TAG, &[(0, 1, 1), (1, 1, 2), (0, 1, 2)]);
        assert_eq!(twice, ["10.0.0.1 ran twice: it sent beat 2 from node2, and again from node1"]);
    }

    #[test]
    fn only_exclusive_guests_must_not_overlap() {
        let overlap = [(0, 1, 1), (1, 2, 1), (0, 1, 2)];
        assert!(verdict(PLAIN_TAG, &overlap).is_empty());
        assert!(verdict(FIRST_EXCLUSIVE_TAG, &overlap[..2]).is_empty());
        assert!(verdict(FIRST_EXCLUSIVE_TAG, &overlap)[0].contains("10.0.0.1 still ran on node1"));
    }
}
