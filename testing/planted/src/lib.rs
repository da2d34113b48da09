//! Bugs that a test can switch on, to show that a checker is able to fail.
//!
//! They exist only in what `cargo test` builds. Everywhere else [`Bug::is_planted`] is a constant
//! `false`, and the code behind it is compiled away.

use std::cell::Cell;
use std::sync::LazyLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// What a device writes to guest RAM is not marked dirty.
    UnmarkedDeviceWrites,
    /// A read is answered from the node's own copy, without asking the leader.
    StaleRead,
    /// Log entries are acknowledged without a sync, but for the first few, which form the swarm.
    AckBeforeSync,
    /// The source of a teleport does not see that the VM's epoch has moved on.
    HandoverIgnoresEpoch,
    /// Commands are applied with the node's own time.
    ApplyReadsClock,
    /// A vote is given up after the election timeout, however slow the disks are.
    VoteIgnoresSlowDisk,
    /// A node counts as silent while it has log entries to sync.
    LivenessWaitsForDisk,
    /// The node that takes over a shared volume goes on with the old generation's very file.
    TakeoverKeepsFile,
    /// The node that takes over a shared volume starts from an empty disk.
    TakeoverSkipsCopy,
}

thread_local! {
    static IN_THREAD: Cell<Option<Bug>> = const { Cell::new(None) };
}

impl Bug {
    /// True if the variable `IGNITE_PLANT` lists its name, or within [`Bug::plant_during`].
    #[inline]
    pub fn is_planted(self) -> bool {
        static NAMED: LazyLock<Option<String>> =
            LazyLock::new(|| std::env::var("IGNITE_PLANT").ok());
        cfg!(feature = "armed")
            && (IN_THREAD.get() == Some(self)
                || NAMED
                    .as_ref()
                    .is_some_and(|names| names.split(',').any(|name| name == format!("{self:?}"))))
    }

    /// For a test that shares its process with others.
    #[cfg(feature = "armed")]
    pub fn plant_during<T>(self, work: impl FnOnce() -> T) -> T {
        IN_THREAD.set(Some(self));
        let result = work();
        IN_THREAD.set(None);
        result
    }
}
