//! The time machine: snapshots, branches, exports and hibernation.

mod tree;

use std::path::PathBuf;

use anyhow::Result;
use ignite_client::Client;
use ignite_client::api::{
    Branch, CreateSnapshotRequest, DiffSnapshotsRequest, ImportVmRequest, ListSnapshotsRequest,
    Mount, RestoreSnapshotRequest, SnapshotRequest, StartVmRequest, VmInfo,
};
use serde_json::json;

use super::run::check_started;
use super::{Globals, change_each};
use crate::output::progress::{self, during};
use crate::output::table::Listed;
use crate::output::{self, Format};
use crate::{download, mounts, ports, upload};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Store a VM's memory, disks and volumes as they are now, while it runs on
    #[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
    Snapshot {
        #[command(subcommand)]
        remove: Option<Remove>,
        /// A name by which to refer to it
        #[arg(short, long, default_value = "", hide_default_value = true)]
        label: String,
        #[arg(required = true)]
        vm: Option<String>,
    },
    /// Show a VM's snapshots, as a tree
    History {
        /// Print only ids, newest first
        #[arg(short, long)]
        quiet: bool,
        vm: String,
    },
    /// Return a VM to a snapshot, keeping the state that it leaves as another
    TimeTravel {
        /// A snapshot's id or label, or snap:N, counted back from snap:0
        #[arg(long, value_name = "REF")]
        to: String,
        vm: String,
    },
    /// List the files that differ between two of a VM's snapshots
    Diff {
        vm: String,
        #[arg(value_name = "REF")]
        from: String,
        #[arg(value_name = "REF")]
        to: String,
    },
    /// Start a new VM from one of a VM's snapshots
    Branch {
        /// [default: a new snapshot]
        #[arg(long, value_name = "REF")]
        from: Option<String>,
        #[command(flatten)]
        new: NewVm,
        vm: String,
    },
    /// Start a new VM from a snapshot, by its id
    Restore {
        #[command(flatten)]
        new: NewVm,
        snapshot: String,
    },
    /// Write a VM, with its memory and its image, to one file
    Export {
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// [default: the VM as it is now]
        #[arg(long, value_name = "REF")]
        from: Option<String>,
        vm: String,
    },
    /// Start a VM from a file that `export` wrote
    Import {
        /// The file [default: standard input]
        #[arg(short, long, value_name = "FILE")]
        input: Option<PathBuf>,
        /// The same as --input
        #[arg(conflicts_with = "input")]
        file: Option<PathBuf>,
        #[command(flatten)]
        new: NewVm,
    },
    /// Save VMs to disk, and free their memory
    Hibernate {
        #[arg(required = true, value_name = "VM")]
        vms: Vec<String>,
    },
    /// Let hibernated VMs go on where they were
    Resume {
        /// Return once the change is committed
        #[arg(short, long)]
        detach: bool,
        #[arg(required = true, value_name = "VM")]
        vms: Vec<String>,
    },
}

#[derive(clap::Subcommand)]
pub enum Remove {
    /// Remove snapshots; their children stay whole
    Rm {
        vm: String,
        #[arg(required = true, value_name = "REF")]
        snapshots: Vec<String>,
    },
}

#[derive(clap::Args)]
pub struct NewVm {
    /// The new VM's name [default: a generated one]
    #[arg(long)]
    name: Option<String>,
    /// The node to run on [default: the snapshot's, if it has room]
    #[arg(long)]
    node: Option<String>,
    /// Publish a port; those of the original are not
    #[arg(short, long, value_name = "PORT", value_parser = ports::parse)]
    publish: Vec<ports::Published>,
    /// Join these networks in place of the original's
    #[arg(long, value_name = "NETWORK")]
    network: Vec<String>,
    /// Mount this host's path in place of the original's, which is otherwise read-only
    #[arg(short, long, value_name = "SOURCE:PATH[:ro]", value_parser = mounts::parse_volume)]
    volume: Vec<Mount>,
    /// The same, as type=bind,source=PATH,target=PATH[,readonly]
    #[arg(long, value_parser = mounts::parse_mount)]
    mount: Vec<Mount>,
}

impl NewVm {
    fn branch(self, client: &Client) -> Result<Option<Branch>> {
        let mut mounts = [self.mount, self.volume].concat();
        mounts::locate_for_branch(client, &mut mounts)?;
        let ports = self.publish.into_iter().flat_map(|published| published.0).collect();
        Ok(Some(Branch {
            name: self.name.unwrap_or_default(),
            node: self.node.unwrap_or_default(),
            ports,
            networks: self.network,
            mounts,
        }))
    }
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let format = globals.format;
        match self {
            Self::Snapshot { remove: Some(Remove::Rm { vm, snapshots }), .. } => {
                remove(globals, vm, snapshots).await
            }
            Self::Snapshot { label, vm, .. } => {
                let request = CreateSnapshotRequest { vm: vm.unwrap_or_default(), label };
                let taken =
                    during("Taking a snapshot", globals.connect().await?.create_snapshot(request))
                        .await?;
                let mut document = tree::json(&taken);
                document["pause_ms"] = taken.pause_ms.into();
                format.print(document, &taken.id)
            }
            Self::History { quiet, vm } => {
                let all = globals
                    .connect()
                    .await?
                    .list_snapshots(ListSnapshotsRequest { vm, ..Default::default() })
                    .await?;
                let ids: Vec<_> = all.iter().rev().map(|snapshot| snapshot.id.as_str()).collect();
                if quiet {
                    return format.print(json!(ids), &ids.join("\n"));
                }
                let document = all.iter().enumerate().rev().map(|(index, snapshot)| {
                    let mut item = tree::json(snapshot);
                    item["ref"] = tree::reference(&all, index).into();
                    item
                });
                format.print(document.collect(), &tree::render(&all))
            }
            Self::TimeTravel { to, vm } => {
                let request = SnapshotRequest { vm: vm.clone(), snapshot: to };
                let travelled =
                    during("Travelling", globals.connect().await?.time_travel(request)).await?;
                let [reached, left] =
                    [travelled.reached, travelled.left].map(Option::unwrap_or_default);
                let text = format!(
                    "{vm} is back at {:.12}. The state that it left is {:.12}.",
                    reached.id, left.id
                );
                format.print(
                    json!({ "reached": tree::json(&reached), "left": tree::json(&left) }),
                    &text,
                )
            }
            Self::Diff { vm, from, to } => {
                diff(globals, DiffSnapshotsRequest { vm, from, to }).await
            }
            Self::Branch { from, new, vm } => {
                restore(globals, vm, from.unwrap_or_default(), new).await
            }
            Self::Restore { new, snapshot } => restore(globals, String::new(), snapshot, new).await,
            Self::Export { output, from, vm } => {
                let request = SnapshotRequest { vm, snapshot: from.unwrap_or_default() };
                // It holds the guest's secrets.
                download::save(output, 0o600, async || {
                    Ok(globals.connect().await?.export_vm(request).await?)
                })
                .await
            }
            Self::Import { input, file, new } => {
                let (file, name, size) = upload::open_archive(input.or(file))?;
                let client = globals.connect().await?;
                let request =
                    ImportVmRequest { branch: new.branch(&client)?, ..Default::default() };
                let bar = progress::transfer("Importing", size, false);
                let import = async |export| client.import_vm(request, export).await;
                started(format, upload::send(file, &name, bar, import).await?)
            }
            Self::Hibernate { vms } => {
                change_each(globals, "Saving", &vms, async |client, vm| {
                    client.hibernate_vm(&vm).await?;
                    Ok(())
                })
                .await
            }
            Self::Resume { detach, vms } => {
                change_each(globals, "Resuming", &vms, async |client, vm| {
                    check_started(&client.resume_vm(StartVmRequest { vm, no_wait: detach }).await?)
                })
                .await
            }
        }
    }
}

async fn restore(globals: &Globals, vm: String, snapshot: String, new: NewVm) -> Result<()> {
    let client = globals.connect().await?;
    let request = RestoreSnapshotRequest { snapshot, vm, branch: new.branch(&client)? };
    started(globals.format, during("Starting", client.restore_snapshot(request)).await?)
}

fn started(format: Format, vm: VmInfo) -> Result<()> {
    check_started(&vm)?;
    format.print(vm.json(), &vm.id)
}

/// Each `snap:N` means what it did before any was removed.
async fn remove(globals: &Globals, vm: String, mut snapshots: Vec<String>) -> Result<()> {
    let client = globals.connect().await?;
    if snapshots.len() > 1 {
        let all = client
            .list_snapshots(ListSnapshotsRequest { vm: vm.clone(), ..Default::default() })
            .await?;
        for name in &mut snapshots {
            if let Some(index) = (0..all.len()).find(|index| tree::reference(&all, *index) == *name)
            {
                name.clone_from(&all[index].id);
            }
        }
    }
    let mut removed = Vec::new();
    for snapshot in snapshots {
        removed
            .push(client.delete_snapshot(SnapshotRequest { vm: vm.clone(), snapshot }).await?.id);
    }
    globals.format.print(json!(removed), &removed.join("\n"))
}

async fn diff(globals: &Globals, request: DiffSnapshotsRequest) -> Result<()> {
    let mut changes = globals.connect().await?.diff_snapshots(request).await?;
    let (mut document, mut text) = (Vec::new(), String::new());
    while let Some(change) = changes.message().await? {
        let path = String::from_utf8_lossy(&change.path);
        // As `docker diff` has them.
        let letter = [("added", 'A'), ("removed", 'D')]
            .iter()
            .find(|it| it.0 == change.kind)
            .map_or('C', |it| it.1);
        text += &format!("{letter} {}\n", output::escape(&path));
        document.push(json!({ "change": change.kind, "path": path, "directory": change.is_dir }));
    }
    globals.format.print(document.into(), &text)
}
