//! `inspect`, for every kind of object. As in Docker it prints an array, even of one or none.

use anyhow::{Result, bail};
use ignite_client::api::{
    GetImageRequest, GetNetworkRequest, GetNodeRequest, GetSecretRequest, GetServiceRequest,
    GetVmRequest, GetVolumeRequest,
};
use ignite_client::{Client, Error};
use serde_json::Value;

use super::{Globals, try_each};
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
                Err(error) if failure::of_call(&error).is_some_and(Error::is_not_found) => {}
                result => return result,
            }
        }
        bail!("no such VM, service, node, network, volume or image: {name}")
    }

    async fn get(&self, client: &Client, kind: Kind, name: &str) -> Result<Value> {
        let (name, stale) = (name.to_owned(), self.stale);
        Ok(match kind {
            Kind::Vm => client.get_vm(GetVmRequest { vm: name, stale }).await?.json(),
            Kind::Image => {
                let request = GetImageRequest { image: name, stale };
                client.get_image(request).await?.json()
            }
            Kind::Service => {
                let request = GetServiceRequest { service: name, stale };
                client.get_service(request).await?.json()
            }
            Kind::Network => {
                let request = GetNetworkRequest { network: name, stale };
                client.get_network(request).await?.json()
            }
            Kind::Volume => {
                let request = GetVolumeRequest { volume: name, stale };
                client.get_volume(request).await?.json()
            }
            Kind::Secret { config } => {
                let request = GetSecretRequest { secret: name, config, stale };
                client.get_secret(request).await?.json()
            }
            Kind::Node => {
                let request = GetNodeRequest { node: name, stale };
                client.get_node(request).await?.json()
            }
        })
    }
}
