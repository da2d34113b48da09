//! Starts a VM, pipes text through a command in it, and removes it.
//!
//! `cargo run --example run_command IMAGE`, for an image that has `sleep` and `tr`.

use std::env;

use futures_util::stream;
use ignite_client::api::{CreateVmRequest, DeleteVmRequest, ExecStart, VmSpec};
use ignite_client::{Client, Finished, Input, Result};

#[tokio::main]
pub async fn main() -> Result<()> {
    let image = env::args().nth(1).unwrap_or("busybox".into());
    let finished = shout(&Client::connect().await?, &image, "hello from a microVM\n").await?;
    print!("{}", String::from_utf8_lossy(&finished.stdout));
    Ok(())
}

/// Has a new VM turn `text` into capitals.
pub async fn shout(client: &Client, image: &str, text: &'static str) -> Result<Finished> {
    let spec = VmSpec {
        image: image.into(),
        command: vec!["sleep".into(), "600".into()],
        memory_mb: 96,
        ..Default::default()
    };
    let vm = client.create_vm(CreateVmRequest { spec: Some(spec), ..Default::default() }).await?;

    let start = ExecStart {
        vm: vm.id.clone(),
        command: ["tr", "a-z", "A-Z"].map(String::from).into(),
        stdin: true,
        ..Default::default()
    };
    let input = stream::iter([Input::Stdin(text.into())]);
    let finished = async { client.exec_command(start, input).await?.finish(1 << 20).await }.await;

    client.delete_vm(DeleteVmRequest { vm: vm.id, force: true, ..Default::default() }).await?;
    finished
}
