//! Counts what guests hold, so that one cannot take it all.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, PoisonError};

pub struct Quota {
    per_guest: usize,
    in_all: usize,
    held: Arc<Mutex<Held>>,
}

#[derive(Default)]
struct Held {
    by_guest: HashMap<Ipv4Addr, usize>,
    in_all: usize,
}

/// One unit, given back when dropped.
pub struct Permit {
    guest: Ipv4Addr,
    held: Arc<Mutex<Held>>,
}

impl Quota {
    pub fn new(per_guest: usize, in_all: usize) -> Quota {
        Quota { per_guest, in_all, held: Arc::default() }
    }

    pub fn take(&self, guest: Ipv4Addr) -> Option<Permit> {
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        let own = held.by_guest.get(&guest).copied().unwrap_or(0);
        if own >= self.per_guest || held.in_all >= self.in_all {
            return None;
        }
        held.by_guest.insert(guest, own + 1);
        held.in_all += 1;
        Some(Permit { guest, held: self.held.clone() })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
        held.in_all -= 1;
        if let Some(own @ 2..) = held.by_guest.remove(&self.guest) {
            held.by_guest.insert(self.guest, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_each_guest_and_all_together() {
        let quota = Quota::new(2, 3);
        let take = |guest| quota.take(Ipv4Addr::new(10, 0, 0, guest));
        let first = [take(1).unwrap(), take(1).unwrap()];
        assert!(take(1).is_none());
        let second = take(2).unwrap();
        assert!(take(3).is_none());
        drop((first, second));
        assert!(take(1).is_some());
        assert!(quota.held.lock().unwrap().by_guest.is_empty());
    }
}
