//! The machine that a run is on.

use std::path::Path;
use std::time::Duration;
use std::{env, fs, thread};

use serde_json::{Value, json};

/// Under `scripts/lab` everything is ten to twenty times slower.
pub fn in_lab() -> bool {
    env::var_os("IGNITE_LAB").is_some()
}

/// How long anything may go without progress before the run fails.
pub fn patience() -> Duration {
    Duration::from_secs(if in_lab() { 600 } else { 120 })
}

/// The value on the first line of a `/proc` file that reads `name: value`.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

/// Such a value that counts kB.
pub fn field_kib(text: &str, name: &str) -> Option<u64> {
    field(text, name)?.strip_suffix(" kB")?.parse().ok()
}

/// `hardware`, `emulated`, `software` or `none`. Only the first two can run Linux.
pub fn kvm() -> &'static str {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let mut flags = field(&cpuinfo, "flags").unwrap_or_default().split(' ');
    if in_lab() {
        "emulated"
    } else if !Path::new("/dev/kvm").exists() {
        "none"
    } else if flags.any(|flag| matches!(flag, "vmx" | "svm")) {
        "hardware"
    } else {
        "software"
    }
}

/// Call it before the run, so that the load is other programs'.
pub fn describe() -> Value {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    json!({
        "cpu": field(&cpuinfo, "model name"),
        "cores": thread::available_parallelism().map_or(1, usize::from),
        "memory_mib": field_kib(&read("/proc/meminfo"), "MemTotal").map(|kib| kib / 1024),
        "kernel": rustix::system::uname().release().to_string_lossy(),
        "kvm": kvm(),
        "load": load(),
    })
}

pub fn load() -> Option<f64> {
    fs::read_to_string("/proc/loadavg").ok()?.split(' ').next()?.parse().ok()
}
