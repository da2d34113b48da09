//! Drives the real `ignite` binary as a user would, on swarms made by `ignite dev up`.
//!
//! Swarms need root, which the test runner gets for binaries named `*_swarm`. Every wait is on a
//! condition and has a deadline.

mod collector;
mod command;
mod context;
mod registry;
mod swarm;

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fmt, fs, thread};

use serde_json::Value;

pub use self::collector::{Collector, Span, Trace};
pub use self::command::{Command, IGNITE, Output, Running, ignite};
pub use self::context::Context;
pub use self::registry::Registry;
pub use self::swarm::{Shared, Swarm, shared, take_turn};

/// The test images' names begin with `localhost/`, so that a missing one is never sought abroad.
pub const BUSYBOX: &str = "localhost/busybox";

/// In the lab everything is ten to twenty times slower.
pub fn in_lab() -> bool {
    env::var_os("IGNITE_LAB").is_some()
}

fn patience() -> Duration {
    Duration::from_secs(if in_lab() { 600 } else { 90 })
}

/// Polls until `check` gives a value. Its last error says what was seen instead.
#[track_caller]
pub fn eventually<T, E: fmt::Display>(what: &str, mut check: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        match check() {
            Ok(value) => return value,
            Err(seen) => assert!(start.elapsed() < patience(), "waited in vain for {what}: {seen}"),
        }
        thread::sleep(asked.elapsed().clamp(Duration::from_millis(10), Duration::from_secs(1)) * 2);
    }
}

/// For [`eventually`]: passes on `value` if it is as wanted.
pub fn when<T: fmt::Debug>(value: T, wanted: impl FnOnce(&T) -> bool) -> Result<T, String> {
    if wanted(&value) { Ok(value) } else { Err(format!("{value:?}")) }
}

/// One text field of each object in a list.
pub fn column(list: &[Value], field: &str) -> Vec<String> {
    list.iter().map(|item| text(item, field)).collect()
}

#[track_caller]
pub fn text(item: &Value, field: &str) -> String {
    item[field].as_str().unwrap_or_else(|| panic!("no {field} in {item}")).to_owned()
}

/// The path of one of the images that `scripts/images` makes.
pub fn image(name: &str) -> PathBuf {
    let made = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/images"));
    PathBuf::from(made.arg(name.trim_end_matches(".tar")).ok()).join(name)
}

/// A path in the checkout.
pub fn project(path: &str) -> PathBuf {
    PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/..")).join(path)
}

/// One of the programs that `scripts/setup` puts in the cache.
pub fn cached(path: &str) -> PathBuf {
    ignite_node::kernel::cache_dir().unwrap().join(path)
}

/// A server's program, which `scripts/setup` has unpacked unless it was installed.
pub fn cached_program(name: &str) -> PathBuf {
    Some(cached("peers/usr/sbin").join(name)).filter(|it| it.exists()).unwrap_or(name.into())
}

/// Has `promtool` check a scrape.
#[track_caller]
pub fn check_metrics(metrics: &str) {
    let promtool = Command::new(cached_program("promtool").to_str().unwrap());
    let verdict = promtool.args("check metrics").feed(format!("{metrics}\n"));
    assert!(verdict.code == 0 && verdict.stderr.is_empty(), "{verdict:?}");
}

/// The live processes for which this `/proc/PID/stat` field, counted from 1, is `id`.
fn processes_with(field: usize, id: u64) -> Vec<String> {
    let stats = fs::read_dir("/proc").unwrap().flatten();
    let stats = stats.filter_map(|entry| fs::read_to_string(entry.path().join("stat")).ok());
    let matches = |stat: &String| {
        let fields: Vec<_> = stat.rsplit(") ").next().unwrap().split(' ').collect();
        fields[0] != "Z" && fields.get(field - 3) == Some(&id.to_string().as_str())
    };
    stats.filter(matches).collect()
}

pub fn children_of(pid: u64) -> Vec<String> {
    processes_with(4, pid)
}

/// A daemon and all that it started, even after its death.
pub fn session_of(pid: u64) -> Vec<String> {
    processes_with(6, pid)
}
