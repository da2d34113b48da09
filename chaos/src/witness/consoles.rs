//! Hears probes, which have no network. The vCPU that writes a line to its console also adds it, with
//! the time, to a file of ours, so that needs nothing of the node's state or its other threads.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

use super::{Beat, FIRST_EXCLUSIVE_TAG, Guest, PLAIN_TAG, now};
use crate::swarm::Node;

/// The probe has no way to say which workload it is but this. Plain ones count from 1, and an
/// exclusive one from this times its tag.
const PASSES_A_TAG: u64 = 1_000_000_000;

/// The arguments of a probe that can be heard. It has enough memory for a teleport to take a while.
pub fn workload(tag: u16) -> Vec<String> {
    let first = if tag >= FIRST_EXCLUSIVE_TAG { u64::from(tag) * PASSES_A_TAG } else { 0 };
    vec!["probe.cold_mib=8".into(), format!("probe.count_from={first}")]
}

pub struct Console {
    host: usize,
    file: BufReader<File>,
    /// The start of a line that is being written.
    partial: String,
    booted_at: Duration,
}

impl Console {
    /// Call it before the node has a guest.
    pub fn open(node: &Node) -> Result<Self> {
        let file = File::create_new(node.file("breakpoints/console"))?;
        let booted_at = now() - Duration::try_from(clock_gettime(ClockId::Boottime))?;
        Ok(Self { host: node.index, file: BufReader::new(file), partial: String::new(), booted_at })
    }

    pub fn read_into(&mut self, beats: &mut Vec<Beat>) {
        while self.file.read_line(&mut self.partial).is_ok() && self.partial.ends_with('\n') {
            let line = std::mem::take(&mut self.partial);
            beats.extend(self.parse(&line));
        }
    }

    /// A line that a teleport cut in two is no beat.
    fn parse(&self, line: &str) -> Option<Beat> {
        let (head, number) = line.trim_end().split_once(" probe: pass ")?;
        let ((id, micros), number) = (head.split_once(' ')?, number.parse::<u64>().ok()?);
        let at = self.booted_at + Duration::from_micros(micros.parse().ok()?);
        let tag = u16::try_from(number / PASSES_A_TAG).ok()?.max(PLAIN_TAG);
        Some(Beat { at, host: self.host, guest: Guest::named(id)?, tag, number })
    }
}
