//! `doctor --deep`: puts a real guest through all that depends on the host's processor and KVM.

use std::io::Cursor;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ignite_client::Client;
use ignite_client::api::{
    CreateSnapshotRequest, CreateVmRequest, DeleteImageRequest, DeleteVmRequest, ListNodesRequest,
    LoadImagesRequest, LogOptions, MigrateVmRequest, NodeStatus, SnapshotRequest,
    StreamLogsRequest, VmSpec, VmState,
};
use ignite_dev::{DevSwarm, Options};
use tokio::time::timeout;

use super::{Check, Status};
use crate::commands::Globals;
use crate::output::progress::Spinner;
use crate::{failure, signals};

/// For each step. Under emulation, one takes many seconds.
const PATIENCE: Duration = Duration::from_secs(300);
/// The first may have been on its way before the step, and the second under way.
const LINES_OF_PROOF: usize = 3;

/// With no swarm to use, it makes one of two nodes for as long as it takes.
pub async fn run(
    member: Option<Client>,
    globals: &Globals,
    spinner: &Spinner,
) -> Result<Vec<Check>> {
    if let Some(client) = member {
        return examine(client, spinner).await;
    }
    spinner.say("Starting two nodes");
    let scratch = tempfile::Builder::new().prefix("ignite-doctor-").tempdir_in("/var/tmp")?;
    let (dir, builder) = (scratch.path().join("swarm"), globals.target.builder());
    let engine = std::env::var("IGNITE_ENGINE").unwrap_or("auto".into());
    let options = Options { nodes: 2, engine: &engine, connect: false };
    let nodes = match DevSwarm::up(&dir, options, &builder, signals::interruption()?, drop).await {
        Ok(swarm) => swarm.nodes(),
        Err(error) if error.is::<failure::Exit>() => return Err(error),
        Err(error) => {
            let cause = failure::describe(&error);
            let detail =
                format!("this host is in no swarm, and none could be made for the test: {cause}");
            return Ok(vec![Check::new("boot", Status::Failed, Err(detail))]);
        }
    };
    let checks = examine(builder.hosts([nodes[0].host()]).connect_lazily(), spinner).await;
    ignite_dev::down(&dir).and(checks)
}

async fn examine(client: Client, spinner: &Spinner) -> Result<Vec<Check>> {
    let unique = std::time::UNIX_EPOCH.elapsed()?.subsec_nanos();
    let name = format!("ignite-doctor-{unique:08x}");
    let image = format!("localhost/{name}");
    let mut trial = Trial { client: &client, spinner, name: &name, checks: Vec::new() };
    let outcome = signals::interruptible(async { Ok(trial.all_steps(&image).await) }).await;
    // Either may never have been made.
    let _ =
        client.delete_vm(DeleteVmRequest { vm: name.clone(), force: true, no_wait: false }).await;
    let _ = client.delete_image(DeleteImageRequest { image, force: true }).await;
    outcome.map(|_| trial.checks)
}

struct Trial<'a> {
    client: &'a Client,
    spinner: &'a Spinner,
    name: &'a str,
    checks: Vec<Check>,
}

impl Trial<'_> {
    /// It ends at the first step that fails.
    async fn all_steps(&mut self, image: &str) -> Option<()> {
        let (client, vm) = (self.client, self.name.to_owned());
        self.step("boot", boot(client, &vm, image)).await?;
        let snapshot = async {
            let request = CreateSnapshotRequest { vm: vm.clone(), label: "doctor".into() };
            let (taken, time) = timed(client.create_snapshot(request)).await?;
            Ok(format!("{time}, paused for {:.1} ms", taken.pause_ms))
        };
        self.step("snapshot", snapshot).await?;
        let restore = async {
            let request = SnapshotRequest { vm: vm.clone(), snapshot: "doctor".into() };
            Ok(format!("{} back to the snapshot", timed(client.time_travel(request)).await?.1))
        };
        self.step("restore", restore).await?;
        let resume = async {
            let (_, asleep) = timed(client.hibernate_vm(&vm)).await?;
            Ok(format!("{}, after {asleep} to hibernate", timed(client.resume_vm(&vm)).await?.1))
        };
        self.step("resume", resume).await?;

        let nodes = client.list_nodes(ListNodesRequest::default()).await;
        if nodes.is_ok_and(|nodes| {
            nodes.iter().all(|it| it.is_self || it.status() != NodeStatus::Ready)
        }) {
            let detail = "not tried, since no other node is ready".into();
            self.checks.push(Check::new("teleport", Status::Warning, Err(detail)));
            return Some(());
        }
        let teleport = async {
            // The budget is generous, since what is being tried is that nothing is lost.
            let request = MigrateVmRequest {
                vm: vm.clone(),
                verify: true,
                max_blackout_ms: 300,
                ..Default::default()
            };
            let moved = client.migrate_vm(request).await?.finish().await?;
            let (to, total, pause) = (moved.to, moved.total_ms, moved.blackout_ms);
            Ok(format!(
                "{total:.0} ms to {to}, paused for {pause:.1} ms while all of it was compared"
            ))
        };
        self.step("teleport", teleport).await
    }

    /// A step has passed once the guest has checked itself after it.
    async fn step(
        &mut self,
        name: &'static str,
        action: impl Future<Output = Result<String>>,
    ) -> Option<()> {
        self.spinner.say(&format!("Trying a guest: {name}"));
        let proven = async {
            let done = action.await?;
            anyhow::Ok(format!(
                "{done}; its memory and {} registers are intact",
                self.await_proof().await?
            ))
        };
        let finding =
            timeout(PATIENCE, proven).await.context("the guest made no progress in time").flatten();
        let check =
            Check::new(name, Status::Failed, finding.map_err(|error| failure::describe(&error)));
        let has_passed = check.status == Status::Ok;
        self.checks.push(check);
        has_passed.then_some(())
    }

    /// Returns the kind of registers that the guest checks.
    async fn await_proof(&self) -> Result<String> {
        let options = Some(LogOptions { follow: true, tail: Some(0), since: 0 });
        let mut log =
            self.client.stream_logs(StreamLogsRequest { vm: self.name.into(), options }).await?;
        let mut text = String::new();
        while let Some(entry) = log.message().await? {
            let words = String::from_utf8_lossy(&entry.data);
            ensure!(!entry.stderr, "the guest found that {}", words.trim());
            text += &words;
            if let Some(line) =
                text.split_inclusive('\n').filter(|it| it.ends_with('\n')).nth(LINES_OF_PROOF - 1)
            {
                return Ok(line.trim().into());
            }
        }
        let ended = self.client.get_vm(self.name).await?;
        match ended.exit_code {
            Some(1) => bail!("the guest found a register or memory to have lost its value"),
            _ => bail!("the guest has ended: {}", ended.reason),
        }
    }
}

async fn boot(client: &Client, name: &str, image: &str) -> Result<String> {
    let archive = Cursor::new(ignite_node::self_test_image(image)?);
    client.load_images(LoadImagesRequest::default(), archive).await?;
    let info = client.get_info().await?;
    let spec = VmSpec {
        image: image.into(),
        vcpus: 2,
        memory_mb: 64,
        disk_mb: 32,
        networks: vec!["none".into()],
        ..Default::default()
    };
    let node = info.swarm.unwrap_or_default().node_id;
    let request = CreateVmRequest {
        name: name.into(),
        spec: Some(spec),
        node,
        no_pull: true,
        ..Default::default()
    };
    let (vm, time) = timed(client.create_vm(request)).await?;
    ensure!(vm.status() == VmState::Running, "the guest did not start: {}", vm.reason);
    Ok(format!("{time} with 2 vCPUs, on the {} engine of {}", info.engine, vm.node))
}

async fn timed<T>(call: impl Future<Output = ignite_client::Result<T>>) -> Result<(T, String)> {
    let began = Instant::now();
    Ok((call.await?, format!("{} ms", began.elapsed().as_millis())))
}
