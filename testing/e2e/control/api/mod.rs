//! What a front end gets from the API itself, with no command line in between.

mod deploys;
mod filters;
mod patches;
mod pulls;

use std::sync::LazyLock;
use std::time::Duration;

use ignite_client::api::{CreateServiceRequest, VmSpec};
use ignite_client::{Client, Host};
use tokio::runtime::Runtime;

use crate::harness::{BUSYBOX, Swarm};

const PATIENCE: Duration = Duration::from_secs(180);

#[track_caller]
fn wait<T>(call: impl IntoFuture<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, call).await }).unwrap()
}

fn client(swarm: &Swarm, node: &str) -> Client {
    wait(Client::builder().hosts(Host::parse_list(&swarm.detail(node, "host")).unwrap()).connect())
        .unwrap()
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}

fn running(command: &str) -> VmSpec {
    VmSpec {
        image: BUSYBOX.into(),
        command: words(command),
        memory_mb: 64,
        stop_timeout_seconds: Some(0),
        ..VmSpec::default()
    }
}

fn service(name: &str, replicas: u32, spec: VmSpec) -> CreateServiceRequest {
    let (name, replicas, spec) = (name.into(), Some(replicas), Some(spec));
    CreateServiceRequest { name, replicas, spec, ..Default::default() }
}
