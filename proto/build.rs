//! Generates Rust from every `.proto` file under `ignite/`, with no need for `protoc`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=ignite");
    let mut files = Vec::new();
    collect_protos(Path::new("ignite"), &mut files)?;
    files.sort();

    // Reflection describes the public API only.
    let public = files.iter().filter(|file| file.starts_with("ignite/v1"));
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out_dir.join("api.bin"), protox::compile(public, ["."])?.encode_to_vec())?;

    // With their options, which say what level each field needs.
    let mut commands = protox::Compiler::new(["."])?;
    commands.include_imports(true).open_file("ignite/store/v1/commands.proto")?;
    fs::write(out_dir.join("commands.bin"), commands.encode_file_descriptor_set())?;

    let grpc = env::var_os("CARGO_FEATURE_GRPC").is_some();
    tonic_prost_build::configure()
        .build_client(grpc)
        .build_server(grpc)
        .bytes(".")
        // Ordered maps encode the same way on every node.
        .btree_map(".")
        .compile_fds(protox::compile(&files, ["."])?)?;
    Ok(())
}

fn collect_protos(dir: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            collect_protos(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    Ok(())
}
