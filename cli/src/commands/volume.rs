//! `ignite volume`: disks that outlive their VMs.

use std::path::PathBuf;

use anyhow::Result;
use ignite_client::api::{
    CreateVolumeRequest, DeleteVolumeRequest, ExportVolumeRequest, ImportVolumeRequest,
    ListVolumesRequest, MoveVolumeRequest, ResizeVolumeRequest,
};

use super::inspect::{Inspect, Kind};
use super::{Globals, change_each};
use crate::output::progress::{self, during};
use crate::output::table::{Listed, Listing};
use crate::{download, units, upload};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a volume; it goes to the node of the first VM that mounts it
    Create {
        /// The most that it can hold; it takes only what is written [default: 10G]
        #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
        size: Option<u64>,
        /// Set a label
        #[arg(long, value_name = "KEY=VALUE", value_parser = units::pair)]
        label: Vec<(String, String)>,
        /// Set an option: shared=true, writers=many, or Docker's type=nfs, o=addr=HOST and device=:PATH
        #[arg(short, long, value_name = "KEY=VALUE", value_parser = units::pair)]
        opt: Vec<(String, String)>,
        /// Accepted for Docker's sake
        #[arg(short = 'd', long = "driver", value_parser = ["local"], hide = true)]
        _driver: Option<String>,
        /// [default: a generated one]
        name: Option<String>,
    },
    /// List volumes
    #[command(visible_alias = "list")]
    Ls(Listing),
    /// Describe volumes in JSON
    Inspect(Inspect),
    /// Move a volume that no VM is using to another node
    Move {
        #[arg(long, value_name = "NODE")]
        to: String,
        volume: String,
    },
    /// Write a volume's files as a tar, as of one instant, also while a VM uses it
    Export {
        /// The file to write [default: standard output]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
        volume: String,
        /// The same as --output
        #[arg(conflicts_with = "output")]
        file: Option<PathBuf>,
    },
    /// Add a tar's files to a volume that no VM is using, which is created if need be
    Import {
        /// The tar, which may be compressed with gzip or zstd [default: standard input]
        #[arg(short, long, value_name = "FILE")]
        input: Option<PathBuf>,
        /// The size of a new volume [default: 10G]
        #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
        size: Option<u64>,
        /// The node for a volume that has no data yet [default: the one that is called]
        #[arg(long, value_name = "NODE")]
        node: Option<String>,
        volume: String,
        /// The same as --input
        #[arg(conflicts_with = "input")]
        file: Option<PathBuf>,
    },
    /// Grow or shrink a volume that no VM is using
    Resize {
        /// The same as SIZE
        #[arg(long = "size", value_name = "SIZE", value_parser = units::mebibytes, conflicts_with = "size")]
        to: Option<u64>,
        volume: String,
        /// The most that it can then hold
        #[arg(value_parser = units::mebibytes, required_unless_present = "to")]
        size: Option<u64>,
    },
    /// Remove volumes that nothing uses and whose names were generated, with their data
    Prune {
        /// Those with names of their own too
        #[arg(short, long)]
        all: bool,
        #[command(flatten)]
        prune: super::prune::Prune,
    },
    /// Remove volumes, with their data
    #[command(visible_alias = "remove")]
    Rm {
        /// Remove one that a service or a stopped VM names, and ignore one that does not exist
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "VOLUME")]
        volumes: Vec<String>,
    },
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Create { size, label, opt, name, .. } => {
                let (name, size_mb) = (name.unwrap_or_default(), size.unwrap_or(0));
                let [labels, options] = [label, opt].map(|pairs| pairs.into_iter().collect());
                let request = CreateVolumeRequest { name, size_mb, labels, options };
                let made = globals.connect().await?.create_volume(request).await?;
                globals.format.print(made.json(), &made.name)
            }
            Self::Ls(listing) => {
                let request = ListVolumesRequest {
                    stale: listing.stale,
                    filters: listing.filters(),
                    ..Default::default()
                };
                let listed = globals.connect().await?.list_volumes(request).await?;
                listing.print(globals.format, &listed)
            }
            Self::Inspect(inspect) => inspect.only(Kind::Volume, globals).await,
            Self::Move { to, volume } => {
                let client = globals.connect().await?;
                let moved =
                    during("Copying", client.move_volume(MoveVolumeRequest { volume, to })).await?;
                globals.format.print(moved.json(), &moved.name)
            }
            Self::Export { output, volume, file } => {
                let client = globals.connect().await?;
                let call =
                    async || Ok(client.export_volume(ExportVolumeRequest { volume }).await?);
                download::save(output.or(file), 0o600, call).await
            }
            Self::Import { input, size, node, volume, file } => {
                let (file, source, length) = upload::open_archive(input.or(file))?;
                let (client, size_mb, node) =
                    (globals.connect().await?, size.unwrap_or(0), node.unwrap_or_default());
                let request = ImportVolumeRequest { volume, size_mb, node, ..Default::default() };
                let bar = progress::transfer("Importing", length, false);
                let import = async |tar| client.import_volume(request, tar).await;
                let filled = upload::send(file, &source, bar, import).await?;
                globals.format.print(filled.json(), &filled.name)
            }
            Self::Resize { to, volume, size } => {
                let request = ResizeVolumeRequest { volume, size_mb: size.or(to).unwrap_or(0) };
                let client = globals.connect().await?;
                let resized = during("Resizing", client.resize_volume(request)).await?;
                globals.format.print(resized.json(), &resized.name)
            }
            Self::Prune { all, prune } => prune.volumes(globals, all).await,
            Self::Rm { force, volumes } => {
                change_each(globals, "Removing", &volumes, async |client, volume| {
                    match client.delete_volume(DeleteVolumeRequest { volume, force }).await {
                        Err(error) if !force || !error.is_not_found() => Err(error)?,
                        _ => Ok(()),
                    }
                })
                .await
            }
        }
    }
}
