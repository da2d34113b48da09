//! Remote clients' certificates.

use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_cluster::identity::{issue_client, to_pem};
use ignite_node_common::error::{Error, Result};
use ignite_node_common::system::{new_id, now_ms};
use ignite_proto::api::{
    ClientCertInfo, CreateClientCertRequest, CreateClientCertResponse, ListClientCertsRequest,
    ListClientCertsResponse, ObjectKind,
};
use ignite_proto::store::{Client, RemoveClient, request::Command};
use ignite_swarm::spec::check_name;
use tonic::Code;

use crate::page::{asked, filtered_page};

const MAX_CLIENTS: usize = 1000;
const YEAR_MS: u64 = Duration::from_hours(365 * 24).as_millis() as u64;

pub async fn create(
    cluster: &Cluster,
    request: CreateClientCertRequest,
) -> Result<CreateClientCertResponse> {
    let CreateClientCertRequest { name, read_only, expiry_ms } = request;
    let (state, id, created_at) = (cluster.read().await?, new_id(), now_ms());
    let name = if name.is_empty() { format!("client-{id:.8}") } else { name };
    check_name("client", &name)?;
    let expires_at = match expiry_ms {
        0 => created_at + YEAR_MS as i64,
        _ if (1000..=10 * YEAR_MS + YEAR_MS / 100).contains(&expiry_ms) => {
            created_at + expiry_ms as i64
        }
        _ => return Err(Error::invalid("a client certificate lasts from 1 s to 10 years")),
    };
    if state.clients().iter().filter(|it| it.expires_at > created_at).count() >= MAX_CLIENTS {
        let message = format!("a swarm has at most {MAX_CLIENTS} client certificates; revoke some");
        return Err(Error::new(Code::ResourceExhausted, message));
    }
    let swarm =
        state.cluster().ok_or_else(|| Error::unavailable("the swarm is still being made"))?;
    let (public_key, [certificate, key]) = issue_client(swarm, &name, expires_at)?;
    let client = Client { id, name, public_key, read_only, created_at, expires_at };
    let info = Some(describe(&client));
    cluster.propose(Command::AddClient(client)).await?;
    let ca = to_pem("CERTIFICATE", &swarm.ca_certificate);
    Ok(CreateClientCertResponse { info, ca, certificate, key })
}

pub async fn list(
    cluster: &Cluster,
    request: ListClientCertsRequest,
) -> Result<ListClientCertsResponse> {
    let state = cluster.read_unless(request.stale).await?;
    let (certs, next_page_token) = filtered_page(
        state.clients(),
        &request.filters,
        asked!(request),
        |it| it.name.clone(),
        describe,
    )?;
    Ok(ListClientCertsResponse { certs, next_page_token })
}

pub async fn revoke(cluster: &Cluster, name: &str) -> Result<ClientCertInfo> {
    /// As lists print them.
    const SHORT_ID: usize = 12;
    let state = cluster.read().await?;
    let by_id =
        || state.clients().iter().find(|it| name.len() >= SHORT_ID && it.id.starts_with(name));
    let client = state.clients().iter().find(|it| it.name == name).or_else(by_id);
    let missing = || {
        Error::no_such(
            ObjectKind::ClientCert,
            name,
            format!("no such client certificate: {name:.80}"),
        )
    };
    let client = client.ok_or_else(missing)?;
    cluster.propose(Command::RemoveClient(RemoveClient { id: client.id.clone() })).await?;
    Ok(describe(client))
}

fn describe(client: &Client) -> ClientCertInfo {
    let Client { id, name, read_only, created_at, expires_at, .. } = client.clone();
    ClientCertInfo { id, name, read_only, created_at, expires_at }
}
