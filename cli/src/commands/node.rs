//! `ignite node`: the swarm's members.

use anyhow::{Result, ensure};
use ignite_client::Client;
use ignite_client::api::{
    DeleteNodeRequest, ListNodesRequest, ListVmsRequest, NodeAvailability, UpdateNodeRequest,
};

use super::inspect::{Inspect, Kind};
use super::{Globals, change_each, moves};
use crate::output::Format;
use crate::output::table::{Listed, Listing};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List nodes
    #[command(visible_alias = "list")]
    Ls(Listing),
    /// Describe nodes in JSON; `self` is the one that answers
    Inspect(Inspect),
    /// List a node's VMs
    Ps {
        #[command(flatten)]
        listing: Listing,
        #[arg(default_value = "self")]
        node: String,
    },
    /// Change a node's availability or labels
    Update(Update),
    /// Teleport every VM off a node, and give it no more
    Drain {
        /// Return once the drain has begun
        #[arg(short, long)]
        detach: bool,
        node: String,
    },
    /// Remove nodes for good
    #[command(visible_alias = "remove")]
    Rm {
        /// Remove a node even though it is up, or has volumes
        #[arg(short, long)]
        force: bool,
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<String>,
    },
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Availability {
    /// It takes VMs
    Active,
    /// It keeps its VMs, and is given no more
    Pause,
    /// It also teleports its VMs away
    Drain,
}

#[derive(clap::Args)]
pub struct Update {
    #[arg(long, value_enum)]
    availability: Option<Availability>,
    /// Add or replace a label
    #[arg(long, value_name = "KEY[=VALUE]")]
    label_add: Vec<String>,
    /// Remove a label, if the node has it
    #[arg(long, value_name = "KEY")]
    label_rm: Vec<String>,
    /// Fail unless this is still the node's `spec_version`
    #[arg(long, value_name = "N")]
    if_version: Option<u64>,
    /// Do not wait for a drain
    #[arg(short, long)]
    detach: bool,
    node: String,
}

impl Update {
    async fn run(self, globals: &Globals) -> Result<()> {
        let label = |text: &String| {
            let (key, value) = text.split_once('=').unwrap_or((text, ""));
            (key.to_owned(), value.to_owned())
        };
        let availability = match self.availability {
            None => NodeAvailability::Unspecified,
            Some(Availability::Active) => NodeAvailability::Active,
            Some(Availability::Pause) => NodeAvailability::Pause,
            Some(Availability::Drain) => NodeAvailability::Drain,
        };
        let request = UpdateNodeRequest {
            node: self.node.clone(),
            availability: availability.into(),
            add_labels: self.label_add.iter().map(label).collect(),
            remove_labels: self.label_rm,
            if_version: self.if_version,
        };
        let client = globals.connect().await?;
        let node = client.update_node(request).await?;
        let mut outcome = Ok(());
        if self.availability == Some(Availability::Drain) && !self.detach {
            let events = client.drain_node(&node.id).await?;
            outcome = moves::check(&moves::collect("Draining", events).await?);
        }
        globals.format.print(node.json(), &self.node).and(outcome)
    }
}

impl Command {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Ls(listing) => list(&globals.connect().await?, globals.format, &listing).await,
            Self::Inspect(inspect) => inspect.only(Kind::Node, globals).await,
            Self::Ps { listing, node } => {
                ensure!(!node.is_empty(), "no node was named");
                let (stale, filters) = (listing.stale, listing.filters());
                let request = ListVmsRequest { node, stale, filters, ..Default::default() };
                let vms = globals.connect().await?.list_vms(request).await?;
                listing.print(globals.format, &vms)
            }
            Self::Update(update) => update.run(globals).await,
            Self::Drain { detach, node } => {
                let events = globals.connect().await?.drain_node(&node).await?;
                if detach {
                    return globals.format.print(serde_json::json!([]), &node);
                }
                let moved = moves::collect("Draining", events).await?;
                moves::print(globals.format, &moved, "moved", "The node has no VMs.")
            }
            Self::Rm { force, nodes } => {
                change_each(globals, "Removing", &nodes, async |client, node| {
                    client.delete_node(DeleteNodeRequest { node, force }).await?;
                    Ok(())
                })
                .await
            }
        }
    }
}

pub async fn list(client: &Client, format: Format, listing: &Listing) -> Result<()> {
    let request =
        ListNodesRequest { stale: listing.stale, filters: listing.filters(), ..Default::default() };
    let nodes = client.list_nodes(request).await?;
    listing.print(format, &nodes)
}
