//! `NetworkService`.

use std::net::Ipv4Addr;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::system::random;
use ignite_node_network::mtu;
use ignite_proto::api::network_service_server::NetworkService;
use ignite_proto::api::{
    CreateNetworkRequest, DeleteNetworkRequest, DeleteNetworkResponse, GetNetworkRequest,
    ListNetworksRequest, ListNetworksResponse, NetworkInfo, NetworkMember,
};
use ignite_proto::store::{Network, RemoveNetwork, request::Command};
use ignite_swarm::State;
use ignite_swarm::address::{capacity, parse_subnet, subnet_of};
use ignite_swarm::settings::check_labels;
use ignite_swarm::spec::check_name;
use tonic::Request;

use crate::handler::{Api, Reply};
use crate::page::{asked, filtered_page};

#[tonic::async_trait]
impl NetworkService for Api {
    async fn create_network(&self, request: Request<CreateNetworkRequest>) -> Reply<NetworkInfo> {
        Ok(create(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn list_networks(
        &self,
        request: Request<ListNetworksRequest>,
    ) -> Reply<ListNetworksResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let request = request.get_ref();
        let (networks, next_page_token) = filtered_page(
            state.networks(),
            &request.filters,
            asked!(request),
            |it| it.name.clone(),
            |it| describe(&state, it),
        )?;
        Ok(ListNetworksResponse { networks, next_page_token }.into())
    }

    async fn get_network(&self, request: Request<GetNetworkRequest>) -> Reply<NetworkInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(describe(&state, find(&state, &request.get_ref().network)?).into())
    }

    async fn delete_network(
        &self,
        request: Request<DeleteNetworkRequest>,
    ) -> Reply<DeleteNetworkResponse> {
        let cluster = &self.member()?.cluster;
        let network_id = find(&*cluster.read().await?, &request.get_ref().network)?.id;
        cluster.propose(Command::RemoveNetwork(RemoveNetwork { network_id })).await?;
        Ok(DeleteNetworkResponse {}.into())
    }
}

fn find<'a>(state: &'a State, name: &str) -> Result<&'a Network> {
    Ok(state.find_network(name)?)
}

pub fn declare(request: CreateNetworkRequest) -> Result<Network> {
    let CreateNetworkRequest { name, subnet, internal, labels } = request;
    check_labels(&labels)?;
    check_name("network", &name)?;
    if matches!(name.as_str(), "none" | "host") {
        return Err(Error::invalid(format!("the name {name} is reserved; choose another")));
    }
    let subnet =
        Some(subnet).filter(|text| !text.is_empty()).map(|text| parse_subnet(&text)).transpose()?;
    let id = u64::from_le_bytes(random());
    Ok(Network { id, name, subnet, internal, labels, ..Network::default() })
}

async fn create(cluster: &Cluster, request: CreateNetworkRequest) -> Result<NetworkInfo> {
    let (name, network) = (request.name.clone(), declare(request)?);
    let state = cluster.propose(Command::CreateNetwork(network)).await?;
    Ok(describe(&state, find(&state, &name)?))
}

fn describe(state: &State, network: &Network) -> NetworkInfo {
    let member = |id: &str, name: &str, ip: Ipv4Addr| NetworkMember {
        id: id.into(),
        name: name.into(),
        ip: ip.to_string(),
    };
    let vms = state.vms().filter(|view| view.spec().networks.contains(&network.id));
    let services = state.services().filter(|service| {
        service.spec.as_ref().is_some_and(|spec| spec.networks.contains(&network.id))
    });
    NetworkInfo {
        vms: vms
            .filter_map(|view| Some(member(view.id(), &view.vm.name, view.address()?)))
            .collect(),
        services: services
            .map(|service| member(&service.id, &service.name, service.address.into()))
            .collect(),
        id: format!("{:016x}", network.id),
        name: network.name.clone(),
        subnet: subnet_of(network).to_string(),
        gateway: state.pool().gateway().to_string(),
        internal: network.internal,
        created_at: network.created_at,
        addresses_used: state.addresses_used(network.id) as u32,
        addresses_total: capacity(network) as u32,
        mtu: mtu(state).into(),
        labels: network.labels.clone(),
        stack: network.stack.clone(),
    }
}
