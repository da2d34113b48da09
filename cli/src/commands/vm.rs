//! `ps`, `stop`, `start`, `restart` and `rm`.

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use ignite_proto::api::{
    DeleteVmRequest, GetVmRequest, ListVmsRequest, StartVmRequest, StopVmRequest, VmInfo,
};
use tonic::Code;

use super::{Globals, change_each, exec, run};
use crate::output::table::Listing;
use crate::output::views;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the swarm's VMs
    Ps {
        /// Also list those that have ended
        #[arg(short, long)]
        all: bool,
        #[command(flatten)]
        filters: Filters,
        #[command(flatten)]
        listing: Listing,
    },
    /// Stop VMs: send the stop signal, then kill after a timeout
    Stop(Stop),
    /// Boot stopped VMs again, with the files that they wrote
    Start {
        /// Attach to the VM's output, and exit with its code
        #[arg(short, long, conflicts_with = "detach")]
        attach: bool,
        /// Attach to its standard input as well
        #[arg(short, long, conflicts_with = "detach")]
        interactive: bool,
        #[command(flatten)]
        targets: Targets,
    },
    /// Stop VMs and boot them again
    Restart(Stop),
    /// Remove VMs, with their disks and logs
    Rm {
        /// Kill a VM that runs, and ignore one that does not exist
        #[arg(short, long)]
        force: bool,
        #[command(flatten)]
        targets: Targets,
    },
}

#[derive(clap::Args)]
pub struct Targets {
    /// Return once the change is committed, without waiting for it to happen
    #[arg(short, long)]
    detach: bool,
    /// A name, or the start of an id
    #[arg(required = true, value_name = "VM")]
    vms: Vec<String>,
}

#[derive(clap::Args)]
pub struct Stop {
    /// How long the workload gets to stop [default: the VM's --stop-timeout]
    #[arg(short, long, alias = "time", value_name = "SECONDS")]
    timeout: Option<u32>,
    #[command(flatten)]
    targets: Targets,
}

impl Stop {
    fn request(&self, vm: String) -> StopVmRequest {
        StopVmRequest { vm, timeout_seconds: self.timeout, no_wait: self.targets.detach }
    }
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Ps { all, filters, listing } => {
                let all = all || filters.filter.iter().any(|(key, _)| *key == Key::State);
                let request = ListVmsRequest { all, service: String::new(), stale: listing.stale };
                let client = globals.connect().await?;
                let mut vms = client.vms().list_vms(request).await?.into_inner().vms;
                vms.retain(|vm| filters.accept(vm));
                vms.sort_by_key(|vm| (Reverse(vm.created_at), vm.slot));
                listing.print(globals.format, &vms)
            }
            Self::Stop(stop) => {
                change_each(globals, "Stopping", &stop.targets.vms, async |client, vm| {
                    client.vms().stop_vm(stop.request(vm)).await?;
                    Ok(())
                })
                .await
            }
            Self::Start { attach, interactive, targets } if attach || interactive => {
                start_attached(globals, targets.vms, interactive).await
            }
            Self::Start { targets, .. } => {
                change_each(globals, "Starting", &targets.vms, async |client, vm| {
                    let request = StartVmRequest { vm, no_wait: targets.detach };
                    run::check_started(client.vms().start_vm(request).await?.get_ref())
                })
                .await
            }
            Self::Restart(stop) => {
                change_each(globals, "Restarting", &stop.targets.vms, async |client, vm| {
                    run::check_started(client.vms().restart_vm(stop.request(vm)).await?.get_ref())
                })
                .await
            }
            Self::Rm { force, targets } => {
                change_each(globals, "Removing", &targets.vms, async |client, vm| {
                    let request = DeleteVmRequest { vm, force, no_wait: targets.detach };
                    match client.vms().delete_vm(request).await {
                        Err(status) if !force || status.code() != Code::NotFound => Err(status)?,
                        _ => Ok(()),
                    }
                })
                .await
            }
        }
    }
}

async fn start_attached(globals: &Globals, mut names: Vec<String>, stdin: bool) -> Result<()> {
    ensure!(
        names.len() == 1,
        "cannot attach to more than one VM; name one, or leave out -a and -i"
    );
    let client = globals.connect().await?;
    let request = GetVmRequest { vm: names.remove(0), stale: false };
    let vm = client.vms().get_vm(request).await?.into_inner();
    let mut session = exec::session_for(&vm, stdin, true)?;
    session.close_stdin = !session.tty;
    let started = client.vms().start_vm(StartVmRequest { vm: vm.id, no_wait: false }).await?;
    run::follow(&client, started.get_ref(), session).await?.into_result()
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Key {
    Id,
    Name,
    Node,
    Service,
    #[value(alias = "status")]
    State,
}

#[derive(clap::Args)]
pub struct Filters {
    /// List only VMs with this id, name, node, service or state
    #[arg(short, long, value_name = "KEY=VALUE", value_parser = parse_filter)]
    filter: Vec<(Key, String)>,
}

fn parse_filter(text: &str) -> Result<(Key, String), &'static str> {
    let filter = text.split_once('=').and_then(|(key, value)| {
        Some((clap::ValueEnum::from_str(key, true).ok()?, value.to_owned()))
    });
    filter.ok_or("expected id=, name=, node=, service= or state=, and a value")
}

impl Filters {
    /// As in Docker, a VM must match each key that is given, in any one of its values.
    pub fn accept(&self, vm: &VmInfo) -> bool {
        let matches = |(key, value): &(Key, String)| match key {
            Key::Id => vm.id.starts_with(value),
            Key::Name => vm.name.contains(value),
            Key::Node => vm.node == *value,
            Key::Service => vm.service == *value,
            Key::State => views::state(vm) == *value,
        };
        let any_of = |key| self.filter.iter().any(|filter| filter.0 == key && matches(filter));
        self.filter.iter().all(|(key, _)| any_of(*key))
    }
}
