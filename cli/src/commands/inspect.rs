//! `inspect`, for every kind of object. As in Docker it prints an array, even of one or none.

use anyhow::{Result, bail};
use ignite_proto::api::{
    GetImageRequest, GetNetworkRequest, GetNodeRequest, GetSecretRequest, GetServiceRequest,
    GetVmRequest, GetVolumeRequest,
};
use serde_json::Value;

use super::{Globals, try_each};
use crate::client::Client;
use crate::output::table::Listed;
use crate::{failure, output};

#[derive(Clone, Copy)]
pub enum Kind {
    Vm,
    Image,
    Service,
    Network,
    Node,
    Volume,
    Secret { config: bool },
}

#[derive(clap::Args)]
pub struct Inspect {
    /// Answer from this node's own copy, which needs no quorum and may be out of date
    #[arg(long)]
    stale: bool,
    /// A name, or the start of an id
    #[arg(required = true, value_name = "NAME")]
    names: Vec<String>,
}

impl Inspect {
    pub async fn only(self, kind: Kind, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        self.print(|name| self.get(&client, kind, name)).await
    }

    pub async fn any(self, globals: &Globals) -> Result<()> {
        let client = globals.connect().await?;
        self.print(|name| self.find(&client, name)).await
    }

    async fn print<'a, F>(&'a self, get: impl Fn(&'a String) -> F) -> Result<()>
    where
        F: Future<Output = Result<Value>>,
    {
        let (found, outcome) = try_each("Reading", &self.names, get).await;
        output::json(&found.into())?;
        outcome
    }

    async fn find(&self, client: &Client, name: &str) -> Result<Value> {
        for kind in [Kind::Vm, Kind::Service, Kind::Node, Kind::Network, Kind::Volume, Kind::Image]
        {
            match self.get(client, kind, name).await {
                Err(error) if failure::is_not_found(&error) => {}
                result => return result,
            }
        }
        bail!("no such VM, service, node, network, volume or image: {name}")
    }

    async fn get(&self, client: &Client, kind: Kind, name: &str) -> Result<Value> {
        let (name, stale) = (name.to_owned(), self.stale);
        Ok(match kind {
            Kind::Vm => {
                client.vms().get_vm(GetVmRequest { vm: name, stale }).await?.get_ref().json()
            }
            Kind::Image => {
                let request = GetImageRequest { image: name, stale };
                client.images().get_image(request).await?.get_ref().json()
            }
            Kind::Service => {
                let request = GetServiceRequest { service: name, stale };
                client.services().get_service(request).await?.get_ref().json()
            }
            Kind::Network => {
                let request = GetNetworkRequest { network: name, stale };
                client.networks().get_network(request).await?.get_ref().json()
            }
            Kind::Volume => {
                let request = GetVolumeRequest { volume: name, stale };
                client.volumes().get_volume(request).await?.get_ref().json()
            }
            Kind::Secret { config } => {
                let request = GetSecretRequest { secret: name, config, stale };
                client.secrets().get_secret(request).await?.get_ref().json()
            }
            Kind::Node => {
                let request = GetNodeRequest { node: name, stale };
                client.nodes().get_node(request).await?.get_ref().json()
            }
        })
    }
}
