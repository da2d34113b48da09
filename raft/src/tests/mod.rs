//! Real clusters over loopback, and the parts that the store's tests share with them. They are
//! inside the crate so that they can delay and fail the disk's syncs.

mod cluster;
mod convert;
mod durability;
mod failover;
pub(crate) mod kv;
mod membership;
mod protocol;
mod requests;
mod slowness;
mod snapshots;

use std::io;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::store::{RoomFn, SyncFn};

/// Far more than anything needs, even on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(120);

/// Tries until there is a result.
pub(crate) async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let attempts = async {
        loop {
            match attempt().await {
                Some(value) => return value,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    timeout(PATIENCE, attempts).await.unwrap_or_else(|_| panic!("never happened: {what}"))
}

pub(crate) async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, async || holds().then_some(())).await;
}

/// Stands between a store and its real disk.
#[derive(Clone, Default)]
pub(crate) struct Disk(Arc<(Mutex<DiskState>, Condvar)>);

#[derive(Clone, Copy, Default)]
pub(crate) struct DiskState {
    pub held: bool,
    pub broken: bool,
    pub full: bool,
    pub delay: Duration,
    /// Syncs that have been asked for, finished or not.
    pub syncs: u64,
}

impl Disk {
    pub fn set(&self, change: impl FnOnce(&mut DiskState)) {
        change(&mut self.0.0.lock().unwrap());
        self.0.1.notify_all();
    }

    pub fn syncs(&self) -> u64 {
        self.0.0.lock().unwrap().syncs
    }

    pub fn room_fn(&self) -> RoomFn {
        let disk = self.clone();
        Box::new(move || if disk.0.0.lock().unwrap().full { 0 } else { u64::MAX })
    }

    pub fn sync_fn(&self) -> SyncFn {
        let disk = self.clone();
        Box::new(move |db| {
            disk.set(|state| state.syncs += 1);
            let (state, changed) = &*disk.0;
            let held = |state: &mut DiskState| state.held;
            let state =
                *changed.wait_timeout_while(state.lock().unwrap(), PATIENCE, held).unwrap().0;
            std::thread::sleep(state.delay);
            if state.broken { Err(io::Error::other("the disk is on fire")) } else { db.sync() }
        })
    }
}
