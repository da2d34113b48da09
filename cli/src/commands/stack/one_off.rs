//! `compose run`: a VM that is set up like a service's replicas, and belongs to no service.

use std::process;

use anyhow::{Context, Result};
use ignite_client::Client;
use ignite_client::api::{
    CreateVmRequest, DeleteVmRequest, DeployTarget, Filter, ListVmsRequest, VmInfo, VmSpec, VmState,
};

use super::build::{When, provide};
use super::compose::Terminal;
use super::deploy::{Prepared, choose};
use super::files::Files;
use crate::commands::build::Common;
use crate::commands::pull::{self, Pulls};
use crate::commands::service::converge;
use crate::commands::spec::Process;
use crate::commands::{Globals, run};
use crate::mounts::{Locator, Scope};
use crate::output;
use crate::signals::interruptible;
use crate::units::now_ms;

/// Docker Compose's labels, by which `down` finds these VMs.
const PROJECT: &str = "com.docker.compose.project";
const SERVICE: &str = "com.docker.compose.service";
const ONE_OFF: &str = "com.docker.compose.oneoff";
/// The VM's own name. A branch has its origin's labels, and is not the project's to remove.
const NAME: &str = "ignite.one-off";

#[derive(clap::Args)]
pub struct OneOff {
    /// Print the VM's id once it runs, and leave it running
    #[arg(short, long)]
    detach: bool,
    /// Remove the VM when it ends
    #[arg(long)]
    rm: bool,
    /// The VM's name [default: a generated one]
    #[arg(long)]
    name: Option<String>,
    /// Do not deploy the services that it depends on
    #[arg(long)]
    no_deps: bool,
    /// Build images first, even if the swarm has them
    #[arg(long)]
    build: bool,
    /// Publish the service's ports
    #[arg(short = 'P', long)]
    service_ports: bool,
    /// Run this program in place of the service's entrypoint
    #[arg(long, value_name = "PROGRAM")]
    entrypoint: Option<String>,
    #[command(flatten)]
    terminal: Terminal,
    #[command(flatten)]
    process: Process,
    /// The service, then a command in place of its own
    #[arg(value_names = ["SERVICE", "COMMAND"], num_args = 1.., required = true)]
    #[arg(trailing_var_arg = true)]
    words: Vec<String>,
}

impl OneOff {
    pub async fn run(self, files: Files, globals: &Globals) -> Result<()> {
        run::with_its_exit_codes(self.try_run(files, globals).await)
    }

    async fn try_run(self, files: Files, globals: &Globals) -> Result<()> {
        let (key, policy) = (&self.words[..1], pull::Policy::Missing);
        let mut stack = Prepared::read(files, None)?;
        choose(&mut stack.request, key, !self.no_deps)?;
        let client = globals.connect().await?;
        let mut locator = Locator::new(&client, Scope::Client, false);
        stack.check_mounts(&locator)?;
        stack.upload_kernels(&client).await?;
        let when = When { always: self.build, pull: policy, is_dry_run: false };
        provide(&client, stack.take_builds(), when, &Common::default()).await?;
        interruptible(stack.locate_mounts(&mut locator)).await?;

        let project = stack.request.name.clone();
        let (services, name) = (&mut stack.request.services, format!("{project}_{}", key[0]));
        let own = services.extract_if(.., |service| service.name == name).next();
        let mut spec =
            self.spec(own.and_then(|own| own.spec).context("the service is empty")?, project)?;
        // With no service left, this still makes the networks, volumes and secrets.
        let targets: Vec<DeployTarget> =
            interruptible(stack.send(&client, Pulls::new(&client, policy, false))).await?.targets;
        if !targets.is_empty() {
            interruptible(converge(&client, targets, false)).await?;
        }
        let name = self.name.unwrap_or_else(|| format!("run-{:x}-{:x}", now_ms(), process::id()));
        spec.labels.insert(NAME.into(), name.clone());
        let request = CreateVmRequest {
            name,
            spec: Some(spec),
            auto_remove: self.rm,
            will_attach: !self.detach,
            ..Default::default()
        };
        run::launch(
            &client,
            request,
            Pulls::new(&client, policy, false),
            globals.format,
            true,
            |_| Ok(()),
        )
        .await
    }

    fn spec(&self, mut spec: VmSpec, project: String) -> Result<VmSpec> {
        // That is the service's.
        spec.ip.clear();
        if let Some(program) = &self.entrypoint {
            let words = Some(program.clone()).filter(|it| !it.is_empty()).into_iter().collect();
            spec.entrypoint.get_or_insert_default().words = words;
        }
        if self.words.len() > 1 || self.entrypoint.is_some() {
            spec.command = self.words[1..].to_vec();
        }
        spec.env.extend(self.process.env()?);
        spec.workdir = self.process.workdir.clone().unwrap_or(spec.workdir);
        spec.user = self.process.user.clone().unwrap_or(spec.user);
        (spec.stdin, spec.tty) = (!self.detach, !self.detach && self.terminal.is_wanted());
        spec.ports.retain(|_| self.service_ports);
        // It must get none of the service's traffic.
        spec.aliases.clear();
        let labels =
            [(PROJECT, project), (SERVICE, self.words[0].clone()), (ONE_OFF, "True".into())];
        spec.labels.extend(labels.map(|(key, value)| (key.to_owned(), value)));
        Ok(spec)
    }
}

pub async fn list(client: &Client, project: &str) -> Result<Vec<VmInfo>> {
    let filters = vec![Filter { key: "label".into(), value: format!("{PROJECT}={project}") }];
    let mut vms =
        client.list_vms(ListVmsRequest { all: true, filters, ..Default::default() }).await?;
    vms.retain(|vm| vm.spec.iter().any(|spec| spec.labels.get(NAME) == Some(&vm.name)));
    Ok(vms)
}

/// They would keep the project's networks and volumes in use.
pub async fn remove(client: &Client, project: &str, force: bool) -> Result<()> {
    for vm in list(client, project).await? {
        if force || matches!(vm.status(), VmState::Exited | VmState::Failed) {
            match client.delete_vm(DeleteVmRequest { vm: vm.id, force, no_wait: false }).await {
                Err(error) if !error.is_not_found() => return Err(error.into()),
                _ => output::note(&format!("Removed VM {}", vm.name)),
            }
        }
    }
    Ok(())
}
