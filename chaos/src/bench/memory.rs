//! A daemon's resident memory. The kernel keeps the peak, so nothing is sampled during a move.

use std::collections::HashMap;
use std::fs;

use anyhow::{Context, Result, anyhow};

use crate::host::{field, field_kib};
use crate::process::eventually;
use crate::swarm::Node;

fn read(node: &Node, file: &str) -> Result<String> {
    fs::read_to_string(format!("/proc/{}/{file}", node.pid()?))
        .with_context(|| format!("cannot read the memory use of {}", node.name))
}

fn status_kib(node: &Node, name: &str) -> Result<u64> {
    field_kib(&read(node, "status")?, name).with_context(|| format!("{} has ended", node.name))
}

/// What each daemon holds now, by pid.
pub fn idle_kib(nodes: &[Node]) -> Result<HashMap<u32, u64>> {
    nodes.iter().map(|node| Ok((node.pid()?, status_kib(node, "VmRSS")?))).collect()
}

/// What a daemon holds now, besides its guests' RAM.
pub fn own_kib(node: &Node) -> Result<u64> {
    Ok(status_kib(node, "VmRSS")?.saturating_sub(guest_kib(node)?))
}

pub fn reset_peak(node: &Node) -> Result<()> {
    fs::write(format!("/proc/{}/clear_refs", node.pid()?), "5")
        .with_context(|| format!("cannot reset the peak memory of {}", node.name))
}

pub fn peak_kib(node: &Node) -> Result<u64> {
    status_kib(node, "VmHWM")
}

/// The guest RAM that is resident in a daemon. The `qemu` engine keeps none there.
pub fn guest_kib(node: &Node) -> Result<u64> {
    Ok(guest_kib_in(&read(node, "smaps")?))
}

pub async fn await_no_guest(node: &Node) -> Result<()> {
    let check = async || match guest_kib(node)? {
        0 => Ok(Ok(())),
        kib => Ok(Err(anyhow!("it holds {kib} KiB"))),
    };
    eventually(&format!("{} to free a guest that has gone", node.name), check).await
}

/// Guest RAM is what the daemon keeps both from its children (`dc`) and from core dumps (`dd`).
fn guest_kib_in(smaps: &str) -> u64 {
    let (mut total, mut resident) = (0, 0);
    for line in smaps.lines() {
        resident = field_kib(line, "Rss").unwrap_or(resident);
        let flags = field(line, "VmFlags").unwrap_or_default().split(' ');
        if flags.filter(|flag| matches!(*flag, "dc" | "dd")).count() == 2 {
            total += resident;
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_guest_ram_is_counted() {
        let mapping = |kib: u64, flags: &str| {
            format!("7f00-7f80 rw-p 0 00:00 0\nSize: 999 kB\nRss:  {kib} kB\nVmFlags: {flags} \n")
        };
        let mappings = [(1, "rd wr"), (20, "rd dc ac dd"), (300, "rd dd"), (4000, "dc dd hg")];
        assert_eq!(guest_kib_in(&mappings.map(|(kib, flags)| mapping(kib, flags)).concat()), 4020);
    }
}
