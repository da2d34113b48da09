//! Builds the agent as a small static executable, for the initramfs to embed.
//!
//! Cargo cannot yet depend on a binary built with other flags, so this runs a second Cargo.

#[path = "probe/compile.rs"]
mod probe;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

const TARGET: &str = "x86_64-unknown-linux-gnu";
/// Defined in the workspace's manifest.
const PROFILE: &str = "agent";
const RUSTFLAGS: [&str; 2] = ["-Ctarget-feature=+crt-static", "-Crelocation-model=static"];
/// Only these: a change to another protocol leaves the agent as it is.
const SOURCES: [&str; 9] = [
    "agent/Cargo.toml",
    "agent/src",
    "channel/src",
    "copy/src",
    "../files/src",
    "../files/fuse/src",
    "../proto/ignite/agent",
    "../proto/ignite/files",
    "../proto/ignite/v1/vm.proto",
];
/// Settings of the outer build, such as Clippy's, that would change or break the inner one.
const OUTER_ONLY: [&str; 6] = [
    "CARGO_BUILD_RUSTC_WORKSPACE_WRAPPER",
    "CARGO_INCREMENTAL",
    "CLIPPY_ARGS",
    "RUSTC_WORKSPACE_WRAPPER",
    "RUSTC_WRAPPER",
    "RUSTFLAGS",
];

fn main() -> Result<(), Box<dyn Error>> {
    for source in SOURCES {
        println!("cargo::rerun-if-changed={source}");
    }
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    probe::compile(TARGET, &out_dir)?;
    let target_dir = outer_target_dir(&out_dir).join("guest-agent");

    let mut cargo = Command::new(env::var_os("CARGO").ok_or("CARGO is not set")?);
    for name in OUTER_ONLY {
        cargo.env_remove(name);
    }
    let status = cargo
        .args(["build", "--locked", "--manifest-path", "agent/Cargo.toml"])
        .args(["--target", TARGET, "--profile", PROFILE])
        .env("CARGO_TARGET_DIR", &target_dir)
        .env("CARGO_BUILD_BUILD_DIR", &target_dir)
        .env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"))
        // The outer Cargo reads our standard output as instructions.
        .stdout(io::stderr())
        .status()?;
    if !status.success() {
        return Err(format!("building the guest agent failed ({status}); see above").into());
    }
    fs::copy(target_dir.join(TARGET).join(PROFILE).join("ignite-agent"), out_dir.join("agent"))?;
    Ok(())
}

/// The folder above `PROFILE/build`, so that every profile and Clippy share one build of the agent.
fn outer_target_dir(out_dir: &Path) -> &Path {
    let build = out_dir.ancestors().take(4).find(|folder| folder.ends_with("build"));
    build.and_then(|build| build.ancestors().nth(2)).unwrap_or(out_dir)
}
