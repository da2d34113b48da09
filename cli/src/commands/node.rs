//! `ignite node`: the swarm's members.

use anyhow::Result;
use ignite_proto::api::{DeleteNodeRequest, ListNodesRequest};

use super::inspect::{Inspect, Kind};
use super::{Globals, change_each};
use crate::client::Client;
use crate::output::Format;
use crate::output::table::Listing;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List nodes
    #[command(visible_alias = "list")]
    Ls(Listing),
    /// Describe nodes in JSON; `self` is the one that answers
    Inspect(Inspect),
    /// Remove nodes for good
    #[command(visible_alias = "remove")]
    Rm {
        /// Remove a node even though it is up
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<String>,
    },
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Ls(listing) => list(&globals.connect().await?, globals.format, &listing).await,
            Self::Inspect(inspect) => inspect.only(Kind::Node, globals).await,
            Self::Rm { force, nodes } => {
                change_each(globals, "Removing", &nodes, async |client, node| {
                    client.nodes().delete_node(DeleteNodeRequest { node, force }).await?;
                    Ok(())
                })
                .await
            }
        }
    }
}

pub async fn list(client: &Client, format: Format, listing: &Listing) -> Result<()> {
    let request = ListNodesRequest { stale: listing.stale };
    let mut nodes = client.nodes().list_nodes(request).await?.into_inner().nodes;
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    listing.print(format, &nodes)
}
