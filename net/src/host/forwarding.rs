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
const FORWARDING: &str = "forwarding";
const OFF: &str = "0";
const OURS: &str = "2";

/// The host's devices that forward only for us, or not at all.
pub fn devices() -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(SETTINGS)? {
        let Ok(name) = entry?.file_name().into_string() else { continue };
        let is_exempt =
            ["all", "default", "lo", TUN_NAME].contains(&&*name) || name.starts_with(TAP_PREFIX);
        if !is_exempt && (is(&name, FORWARDING, OFF) || is(&name, FORWARDING, OURS)) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}

/// The firewall must be guarding the device already.
pub fn open(name: &str) -> io::Result<()> {
    replace(name, FORWARDING, OFF, OURS)
}

pub fn close_all() -> io::Result<()> {
    devices()?.iter().try_for_each(|name| replace(name, FORWARDING, OURS, OFF))
}

/// Puts back what was changed on our own devices: by turning `ip_forward` off, or by a
/// distribution's default for new devices of strict reverse-path filtering.
pub fn repair_own_devices() -> io::Result<()> {
    for entry in fs::read_dir(SETTINGS)? {
        let Ok(name) = entry?.file_name().into_string() else { continue };
        if name == TUN_NAME || name.starts_with(TAP_PREFIX) {
            // A TAP may go at any moment.
            let _ = replace(&name, FORWARDING, OFF, "1").and(replace(&name, "rp_filter", "1", "2"));
        }
    }
    Ok(())
}

fn replace(name: &str, setting: &str, old: &str, new: &str) -> io::Result<()> {
    if is(name, setting, old) { fs::write(path(name, setting), new) } else { Ok(()) }
}

/// False if the device has gone.
fn is(name: &str, setting: &str, value: &str) -> bool {
    fs::read_to_string(path(name, setting)).is_ok_and(|text| text.trim() == value)
}

fn path(name: &str, setting: &str) -> PathBuf {
    [SETTINGS, name, setting].iter().collect()
}
