//! The sending half of a move.
//!
//! Each writable disk that is not shared is mirrored over NBD. After one pass over the disks, memory follows while the
//! mirrors keep up. QEMU then pauses the guest and waits, the mirrors finish, and only then does
//! the last of the memory go. So a target that has loaded the guest also has its disks.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use super::launch::socket_pair;
use super::monitor::Qemu;
use crate::{Departure, DiskImage, Error};

const PURPOSE: &str = "leave";
/// The most that QEMU accepts as `downtime-limit`.
const MAX_DOWNTIME_MS: u128 = 2_000_000;

#[derive(Clone, Copy)]
enum Phase {
    Opened,
    Disks,
    Memory,
    /// The guest is paused, and the mirrors are catching up.
    LastBlocks,
    ClosingMirrors,
    LastPages,
}

pub(super) struct Outgoing {
    phase: Phase,
    max_blackout: Duration,
    /// QEMU's ends of the lanes.
    memory: UnixStream,
    disks: Vec<UnixStream>,
}

impl Outgoing {
    pub fn open(qemu: &Qemu, max_blackout: Duration) -> Result<(Self, Vec<UnixStream>), Error> {
        let (ours, memory) = socket_pair()?;
        let (mut lanes, mut disks) = (vec![ours], Vec::new());
        for _ in qemu.travelling_disks() {
            let (ours, theirs) = socket_pair()?;
            lanes.push(ours);
            disks.push(theirs);
        }
        Ok((Self { phase: Phase::Opened, max_blackout, memory, disks }, lanes))
    }

    pub fn advance(&mut self, qemu: &Qemu) -> Result<Departure, Error> {
        let mirrors = Mirror::list(qemu)?;
        if let Some(reason) = mirrors.iter().find_map(|mirror| mirror.error.as_ref()) {
            return Err(failed("copy the VM's disk", reason));
        }
        // Until ours starts, QEMU still reports on the previous migration.
        let migration = match self.phase {
            Phase::Opened | Phase::Disks => Value::Null,
            _ => qemu.query("query-migrate")?,
        };
        let status = migration["status"].as_str().unwrap_or_default();
        if matches!(status, "failed" | "cancelled") {
            let reason = migration["error-desc"].as_str().unwrap_or(status);
            return Err(failed("copy the VM's memory", reason));
        }

        self.phase = match self.phase {
            Phase::Opened => {
                // So that less is left for the pause.
                qemu.with_shared_disks(DiskImage::sync)?;
                self.start_mirrors(qemu)?;
                Phase::Disks
            }
            // A guest that writes quickly may keep a mirror from ever being ready while it runs.
            Phase::Disks if mirrors.iter().all(|m| m.is("ready") || m.copied >= m.size) => {
                self.start_migration(qemu)?;
                Phase::Memory
            }
            Phase::Memory if status == "pre-switchover" => Phase::LastBlocks,
            Phase::LastBlocks if mirrors.iter().all(|mirror| mirror.is("ready")) => {
                for mirror in &mirrors {
                    // For a ready mirror this means: finish the copy, and keep the original.
                    qemu.execute(PURPOSE, "block-job-cancel", json!({ "device": mirror.id }))?;
                }
                Phase::ClosingMirrors
            }
            Phase::ClosingMirrors if mirrors.iter().all(|mirror| mirror.is("concluded")) => {
                remove_mirrors(qemu)?;
                qemu.with_shared_disks(DiskImage::sync)?;
                qemu.execute(PURPOSE, "migrate-continue", json!({ "state": "pre-switchover" }))?;
                Phase::LastPages
            }
            unchanged => unchanged,
        };

        let count = |name: &str| migration["ram"][name].as_u64().unwrap_or(0);
        let disks_left: u64 = mirrors.iter().map(|mirror| mirror.left).sum();
        Ok(Departure {
            round: u32::try_from(count("dirty-sync-count")).unwrap_or(u32::MAX),
            bytes_left: count("remaining") + disks_left,
            throttle_percent: migration["cpu-throttle-percentage"].as_u64().unwrap_or(0) as u32,
            paused_at: qemu.paused_at(),
            sent: status == "completed",
        })
    }

    fn start_mirrors(&self, qemu: &Qemu) -> Result<(), Error> {
        for (disk, socket) in qemu.travelling_disks().zip(&self.disks) {
            let copy = copy_name(&disk.node);
            qemu.pass(&copy, socket.as_fd())?;
            // With `unmap` a hole crosses as one short request, and stays a hole.
            let client = json!({
                "driver": "nbd",
                "node-name": copy,
                "server": { "type": "fd", "str": copy },
                "export": disk.node,
                "discard": "unmap",
            });
            qemu.execute(PURPOSE, "blockdev-add", client)?;
            let mirror = json!({
                "job-id": copy,
                "device": disk.node,
                "target": copy,
                "sync": "full",
                "auto-dismiss": false,
            });
            qemu.execute(PURPOSE, "blockdev-mirror", mirror)?;
        }
        Ok(())
    }

    fn start_migration(&self, qemu: &Qemu) -> Result<(), Error> {
        let wanted = ["pause-before-switchover", "auto-converge"];
        let wanted = wanted.map(|name| json!({ "capability": name, "state": true }));
        qemu.execute(PURPOSE, "migrate-set-capabilities", json!({ "capabilities": wanted }))?;
        // Whoever carries the lanes sets the pace. The throttle's steps are large, because QEMU
        // takes two seconds over each.
        let parameters = json!({
            "downtime-limit": self.max_blackout.as_millis().clamp(1, MAX_DOWNTIME_MS) as u64,
            "max-bandwidth": 1u64 << 40,
            "cpu-throttle-initial": 60,
            "cpu-throttle-increment": 20,
            "max-cpu-throttle": 99,
        });
        qemu.execute(PURPOSE, "migrate-set-parameters", parameters)?;
        qemu.pass("outgoing", self.memory.as_fd())?;
        qemu.execute(PURPOSE, "migrate", json!({ "uri": "fd:outgoing" })).map(drop)
    }

    /// Works from what QEMU reports rather than from the phase, since any step may have been
    /// left half done.
    pub fn abort(&mut self, qemu: &Qemu) -> Result<(), Error> {
        // First, because QEMU answers no command while it waits on a lane.
        for socket in self.disks.iter().chain([&self.memory]) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        end_migration(qemu)?;
        for mirror in Mirror::list(qemu)? {
            // Refused if the mirror has just ended by itself, which serves as well.
            let _ = qemu.execute("stay", "job-cancel", json!({ "id": mirror.id }));
        }
        qemu.wait_until("stay", || Ok(Mirror::list(qemu)?.iter().all(|m| m.is("concluded"))))?;
        remove_mirrors(qemu)
    }
}

/// Calls off a migration that is under way, and waits until the guest could run again.
pub(super) fn end_migration(qemu: &Qemu) -> Result<(), Error> {
    qemu.execute("stay", "migrate_cancel", json!({}))?;
    qemu.wait_until("stay", || {
        let migration = qemu.query("query-migrate")?;
        let status = migration["status"].as_str();
        let over = matches!(status, None | Some("completed" | "failed" | "cancelled"));
        Ok(over && qemu.run_state()? != "finish-migrate")
    })
}

fn copy_name(node: &str) -> String {
    format!("{node}-copy")
}

/// Forgets the concluded mirrors, and closes their connections.
fn remove_mirrors(qemu: &Qemu) -> Result<(), Error> {
    for mirror in Mirror::list(qemu)? {
        qemu.execute(PURPOSE, "job-dismiss", json!({ "id": mirror.id }))?;
    }
    for disk in qemu.travelling_disks() {
        let node = json!({ "node-name": copy_name(&disk.node) });
        // Refused if it was never added. Asking first is no better: listing the nodes fails
        // once one has lost its connection.
        let _ = qemu.execute(PURPOSE, "blockdev-del", node);
    }
    Ok(())
}

fn failed(action: &str, reason: &str) -> Error {
    Error::host(action)(io::Error::other(reason))
}

struct Mirror {
    id: String,
    status: String,
    error: Option<String>,
    size: u64,
    copied: u64,
    left: u64,
}

impl Mirror {
    fn list(qemu: &Qemu) -> Result<Vec<Self>, Error> {
        let jobs = qemu.query("query-jobs")?;
        let mirrors = qemu.travelling_disks().filter_map(|disk| {
            let id = copy_name(&disk.node);
            let job = jobs.as_array()?.iter().find(|job| job["id"] == id)?;
            let count = |name: &str| job[name].as_u64().unwrap_or(0);
            Some(Self {
                id,
                status: job["status"].as_str().unwrap_or_default().to_owned(),
                error: job["error"].as_str().map(str::to_owned),
                size: disk.size,
                copied: count("current-progress"),
                left: count("total-progress").saturating_sub(count("current-progress")),
            })
        });
        Ok(mirrors.collect())
    }

    fn is(&self, status: &str) -> bool {
        self.status == status
    }
}
