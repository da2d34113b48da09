//! Hosts' paths, and volumes that are not simply one VM's disk on one node.

mod host;
mod nfs;
mod projects;
mod shared_dir;
mod sharing;

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::{Command, Swarm, eventually, project, when};

/// A new folder, which holds `tool.c` as the program `tool`.
fn folder_with_tool(swarm: &Swarm, name: &str) -> PathBuf {
    let folder = swarm.file(name);
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();
    let compile = Command::new("cc").args("-static -O1 -o").arg(folder.join("tool"));
    compile.arg(project("testing/e2e/vms/files/tool.c")).ok();
    folder
}

fn bind(path: &Path, target: &str) -> String {
    format!("-v {}:{target}", path.display())
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

#[track_caller]
fn await_output(swarm: &Swarm, vm: &str, script: &str, expected: &str) {
    eventually(&format!("{vm} to give {expected:?} for {script}"), || {
        when(swarm.any("exec").arg(vm).sh(script).try_ok()?, |output| output == expected)
    });
}

#[track_caller]
fn await_log(swarm: &Swarm, vm: &str, line: &str) {
    eventually(&format!("{vm} to print {line:?}"), || {
        when(swarm.any("logs").arg(vm).try_ok()?, |log| log.lines().any(|it| it == line))
    });
}
