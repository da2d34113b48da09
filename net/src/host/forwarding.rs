//! Lets the outside's answers in to the guests, on a host that does not otherwise forward.
//!
//! Linux forwards a packet if the device that it came in by says so. We turn that on device by
//! device and leave `ip_forward` alone, writing 2 where everyone else writes 1. So the kernel itself
//! remembers which devices are ours to guard and to turn off, even across a crash. If something
//! else later turns `ip_forward` on, every 2 becomes a 1 and we no longer stand in its way.

use std::path::PathBuf;
use std::{fs, io};

use super::{TAP_PREFIX, TUN_NAME};

const SETTINGS: &str = "/proc/sys/net/ipv4/conf";
const OFF: &str = "0";
const OURS: &str = "2";

/// The host's devices that forward only for us, or not at all.
pub fn devices() -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(SETTINGS)? {
        let Ok(name) = entry?.file_name().into_string() else { continue };
        let is_exempt =
            ["all", "default", "lo", TUN_NAME].contains(&&*name) || name.starts_with(TAP_PREFIX);
        if !is_exempt && (is(&name, OFF) || is(&name, OURS)) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

/// The firewall must be guarding the device already.
pub fn open(name: &str) -> io::Result<()> {
    replace(name, OFF, OURS)
}

pub fn close_all() -> io::Result<()> {
    devices()?.iter().try_for_each(|name| replace(name, OURS, OFF))
}

fn replace(name: &str, old: &str, new: &str) -> io::Result<()> {
    if is(name, old) { fs::write(path(name), new) } else { Ok(()) }
}

/// False if the device has gone.
fn is(name: &str, value: &str) -> bool {
    fs::read_to_string(path(name)).is_ok_and(|text| text.trim() == value)
}

fn path(name: &str) -> PathBuf {
    [SETTINGS, name, "forwarding"].iter().collect()
}
