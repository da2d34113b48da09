//! The part of the build script that compiles the probe, which has no dependencies for Cargo to
//! manage.

use std::env;
use std::error::Error;
use std::path::Path;
use std::process::Command;

pub fn compile(target: &str, out_dir: &Path) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=probe");
    let status = Command::new(env::var_os("RUSTC").ok_or("RUSTC is not set")?)
        .args(["probe/main.rs", "--edition=2024", "--target", target])
        .args(["-Copt-level=2", "-Cpanic=abort", "-Crelocation-model=static", "-Cstrip=symbols"])
        .arg("-Clink-args=-nostdlib -static -Wl,--build-id=none,-z,norelro,-T,probe/probe.ld")
        .arg("-o")
        .arg(out_dir.join("probe"))
        .status()?;
    if !status.success() {
        return Err(format!("building the probe failed ({status}); see above").into());
    }
    Ok(())
}
