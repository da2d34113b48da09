//! Links the system's RocksDB, its libraries and libstdc++ statically into a release build, where
//! the system has their archives. Such a binary needs only glibc 2.34 and libgcc.
//!
//! It does that by putting linker scripts in the shared libraries' place, so that no other crate has
//! to be compiled differently for it.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

/// What distributions build RocksDB with. Zstandard is linked in already.
const COMPANIONS: [&str; 6] = ["gflags", "snappy", "z", "bz2", "lz4", "uring"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed=ROCKSDB_LIB_DIR");
    println!("cargo::rustc-check-cfg=cfg(static_libstdcxx)");
    if env::var("PROFILE")? != "release" || env::var_os("ROCKSDB_LIB_DIR").is_none() {
        return Ok(());
    }
    let (Some(rocksdb), Some(libstdcxx)) = (archive("rocksdb"), archive("stdc++")) else {
        return Ok(());
    };
    let companions = COMPANIONS.into_iter().filter_map(archive).collect::<Vec<_>>().join(" ");
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    fs::write(out_dir.join("librocksdb.so"), format!("GROUP({rocksdb} {companions} {libstdcxx})"))?;
    fs::write(out_dir.join("libstdc++.so"), format!("GROUP({libstdcxx})"))?;
    println!("cargo::rustc-link-search=native={}", out_dir.display());
    println!("cargo::rustc-cfg=static_libstdcxx");
    Ok(())
}

/// The compiler gives the bare name back if it has no such file.
fn archive(name: &str) -> Option<String> {
    let asked = Command::new("cc").arg(format!("-print-file-name=lib{name}.a")).output().ok()?;
    String::from_utf8(asked.stdout)
        .ok()
        .map(|path| path.trim().to_owned())
        .filter(|path| path.starts_with('/'))
}
