//! The kinds of fault, and what each excuses.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// SIGKILL of the leader
    KillLeader,
    /// SIGKILL of any node
    KillNode,
    /// SIGKILL of all nodes at once
    KillAll,
    /// SIGSTOP
    Freeze,
    /// A minority and the rest cannot hear each other
    Cut,
    /// One node hears nobody, or nobody hears it
    OneWay,
    /// Two nodes cannot hear each other, and both hear the rest
    Partial,
    /// Every node loses up to a fifth of its packets
    Loss,
    /// A node's disk fills up
    FullDisk,
    /// All nodes die and lose what they had not synced
    Power,
    /// A node is removed or wiped, and joins again
    Membership,
    /// Every sync of one node, or of all, takes up to 1.5 s
    SlowSync,
    /// A node's syncs stand still for up to 30 s
    Stall,
    /// A node's packets take up to 300 ms each way
    Delay,
    /// A node's time of day jumps by up to an hour, and later back
    ClockStep,
}

impl Fault {
    pub fn needs_disks(self) -> bool {
        matches!(self, Self::FullDisk | Self::Power)
    }

    pub fn needs_preload(self) -> bool {
        matches!(self, Self::SlowSync | Self::Stall | Self::ClockStep)
    }

    /// It makes every step of an election or a write take longer.
    pub fn slows(self) -> bool {
        matches!(self, Self::SlowSync | Self::Delay)
    }

    /// Its victims are dead or out of reach, and may rightly lose their VMs.
    pub fn cuts_off(self) -> bool {
        !(self.needs_preload() || matches!(self, Self::Delay | Self::FullDisk))
    }

    /// Its victims cannot be counted on for a quorum.
    pub fn disables(self) -> bool {
        self.cuts_off() || matches!(self, Self::Stall | Self::FullDisk)
    }

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}
