//! `ignite stack`, and `up`, `down` and `scale` for the Compose file in this folder.

mod build;
mod compose;
mod deploy;
mod files;
mod one_off;

use std::cmp::Reverse;

use anyhow::{Result, ensure};
use ignite_client::api::{
    DeleteStackRequest, ListServicesRequest, ListStacksRequest, ListVmsRequest, ScaleServiceRequest,
};

pub use self::compose::Compose;
use self::deploy::Deploy;
use self::files::Files;
use super::service::{self, Waiting, converge};
use super::{Globals, logs};
use crate::mounts::Scope;
use crate::output;
use crate::output::progress::during;
use crate::output::table::Listing;
use crate::signals::interruptible;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create or update a stack, and wait until it runs
    #[command(visible_alias = "up")]
    Deploy {
        #[command(flatten)]
        deploy: Deploy,
        #[command(flatten)]
        waiting: Waiting,
        /// [default: the project's name]
        stack: Option<String>,
    },
    /// Check Compose files, and print them merged and in full; needs no daemon
    Config {
        #[command(flatten)]
        files: Files,
        /// Only check them
        #[arg(short, long)]
        quiet: bool,
    },
    /// List stacks
    #[command(visible_alias = "list")]
    Ls(Listing),
    /// List a stack's services
    Services {
        #[command(flatten)]
        listing: Listing,
        stack: String,
    },
    /// List a stack's replicas, past ones included
    Ps {
        #[command(flatten)]
        listing: Listing,
        stack: String,
    },
    /// Remove stacks: their services, networks, secrets and configs
    #[command(visible_aliases = ["remove", "down"])]
    Rm {
        /// Remove their volumes too
        #[arg(short, long)]
        volumes: bool,
        #[arg(required = true, value_name = "STACK")]
        stacks: Vec<String>,
    },
}

#[derive(clap::Subcommand)]
pub enum Shortcut {
    /// Deploy the Compose file in this folder, and follow its output
    Up {
        #[command(flatten)]
        deploy: Deploy,
        #[command(flatten)]
        waiting: Waiting,
        /// Wait until it runs, and then return
        #[arg(long)]
        wait: bool,
        /// Leave out the services that those named depend on
        #[arg(long)]
        no_deps: bool,
        /// [default: all]
        #[arg(value_name = "SERVICE")]
        services: Vec<String>,
    },
    /// Remove the stack of the Compose file in this folder
    Down {
        #[command(flatten)]
        files: Files,
        /// Remove its volumes too
        #[arg(short, long)]
        volumes: bool,
        /// Remove the VMs of `compose run` even if they still run
        #[arg(long)]
        remove_orphans: bool,
    },
    /// Change the number of replicas of services in the Compose file in this folder
    Scale {
        #[command(flatten)]
        files: Files,
        /// Return once the change is committed
        #[arg(short, long)]
        detach: bool,
        #[arg(required = true, value_name = "SERVICE=REPLICAS", value_parser = service::parse_scale)]
        changes: Vec<ScaleServiceRequest>,
    },
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Deploy { deploy, waiting, stack } => {
                let committed =
                    deploy.commit(globals, stack, Scope::Swarm, waiting.quiet, |_| Ok(())).await?;
                if let Some((client, targets)) = committed.filter(|_| !waiting.detach) {
                    interruptible(converge(&client, targets, waiting.quiet)).await?;
                }
                Ok(())
            }
            Self::Config { files, quiet } => compose::config(files, quiet, false, globals),
            Self::Ls(listing) => {
                let request = ListStacksRequest {
                    stale: listing.stale,
                    filters: listing.filters(),
                    ..Default::default()
                };
                let listed = globals.connect().await?.list_stacks(request).await?;
                listing.print(globals.format, &listed)
            }
            Self::Services { listing, stack } => {
                let (stale, filters) = (listing.stale, listing.filters());
                let request = ListServicesRequest {
                    stack: named(stack)?,
                    stale,
                    filters,
                    ..Default::default()
                };
                listing
                    .print(globals.format, &globals.connect().await?.list_services(request).await?)
            }
            Self::Ps { listing, stack } => {
                let (stack, stale, filters) = (named(stack)?, listing.stale, listing.filters());
                let request =
                    ListVmsRequest { all: true, stack, stale, filters, ..Default::default() };
                let mut vms = globals.connect().await?.list_vms(request).await?;
                vms.sort_by_key(|vm| (vm.service.clone(), vm.slot, Reverse(vm.created_at)));
                listing.print(globals.format, &vms)
            }
            Self::Rm { volumes, stacks } => remove(globals, stacks, volumes, false).await,
        }
    }
}

impl Shortcut {
    fn files(&mut self) -> &mut Files {
        match self {
            Self::Up { deploy, .. } => &mut deploy.files,
            Self::Down { files, .. } | Self::Scale { files, .. } => files,
        }
    }

    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Up { deploy, waiting, wait, no_deps, services } => {
                let narrow = |request: &mut _| deploy::choose(request, &services, !no_deps);
                let committed =
                    deploy.commit(globals, None, Scope::Client, waiting.quiet, narrow).await?;
                let Some((client, targets)) = committed.filter(|_| wait || !waiting.detach) else {
                    return Ok(());
                };
                if wait || targets.is_empty() {
                    return interruptible(converge(&client, targets, waiting.quiet))
                        .await
                        .map(drop);
                }
                let ids: Vec<_> = targets.iter().map(|target| target.service.clone()).collect();
                let failure = async {
                    converge(&client, targets, true).await?;
                    output::note(
                        "The stack is up. Ctrl-C leaves it running, and `ignite down` removes it.",
                    );
                    std::future::pending().await
                };
                tokio::select! {
                    failed = interruptible(failure) => failed,
                    ended = logs::Options::FOLLOW.print_services(&client, ids, true, globals.format) => ended,
                }
            }
            Self::Down { files, volumes, remove_orphans } => {
                let stack = files.stack()?;
                one_off::remove(&globals.connect().await?, &stack, remove_orphans).await?;
                remove(globals, vec![stack], volumes, true).await
            }
            Self::Scale { files, detach, mut changes } => {
                let stack = files.stack()?;
                changes
                    .iter_mut()
                    .for_each(|change| change.service.insert_str(0, &format!("{stack}_")));
                service::scale(globals, &changes, detach).await
            }
        }
    }
}

/// To a list, an empty name would mean every stack.
fn named(stack: String) -> Result<String> {
    ensure!(!stack.is_empty(), "no stack was named");
    Ok(stack)
}

async fn remove(
    globals: &Globals,
    stacks: Vec<String>,
    volumes: bool,
    may_be_gone: bool,
) -> Result<()> {
    let (client, mut changes, mut outcome) = (globals.connect().await?, Vec::new(), Ok(()));
    for name in stacks {
        match during("Removing", client.delete_stack(DeleteStackRequest { name, volumes })).await {
            Ok(removed) => changes.extend(removed.changes),
            Err(error) if may_be_gone && error.is_not_found() => {}
            Err(error) => outcome = Err(error.into()),
        }
    }
    if outcome.is_ok() || !changes.is_empty() {
        deploy::print(globals.format, &changes, false)?;
    }
    outcome
}
