//! `SecretService`. A value is sealed here, and no answer or error holds one.

use ignite_node_cluster::batch;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::system::{new_id, now_ms};
use ignite_proto::api::secret_service_server::SecretService;
use ignite_proto::api::{
    DeleteSecretRequest, DeleteSecretResponse, GetSecretRequest, ListSecretsRequest,
    ListSecretsResponse, PutSecretRequest, SecretInfo,
};
use ignite_proto::limits::MAX_SECRET_BYTES;
use ignite_proto::store::{RemoveSecret, Secret, Service, UpdateService, request::Command};
use ignite_swarm::State;
use ignite_swarm::secret::kind_of;
use ignite_swarm::service::ServiceExt;
use ignite_swarm::settings::check_labels;
use ignite_swarm::spec::check_name;
use ignite_swarm::workload::pin_files;
use tonic::Request;

use crate::Member;
use crate::handler::{Api, Reply, until_fresh};
use crate::page::{asked, filtered_page};

#[tonic::async_trait]
impl SecretService for Api {
    async fn create_secret(&self, request: Request<PutSecretRequest>) -> Reply<SecretInfo> {
        let (member, request) = (self.member()?, request.into_inner());
        let state =
            member.cluster.propose(Command::PutSecret(seal(&member, None, &request)?)).await?;
        Ok(describe(&state, find(&state, &request.name, request.config)?).into())
    }

    async fn update_secret(&self, request: Request<PutSecretRequest>) -> Reply<SecretInfo> {
        let member = self.member()?;
        Ok(until_fresh(|| update(&member, request.get_ref())).await?.into())
    }

    async fn list_secrets(
        &self,
        request: Request<ListSecretsRequest>,
    ) -> Reply<ListSecretsResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let listed = state.secrets().filter(|secret| secret.config == request.get_ref().config);
        let request = request.get_ref();
        let (secrets, next_page_token) = filtered_page(
            listed,
            &request.filters,
            asked!(request),
            |it| it.name.clone(),
            |it| describe(&state, it),
        )?;
        Ok(ListSecretsResponse { secrets, next_page_token }.into())
    }

    async fn get_secret(&self, request: Request<GetSecretRequest>) -> Reply<SecretInfo> {
        let GetSecretRequest { secret, config, stale } = request.into_inner();
        let state = self.member()?.cluster.read_unless(stale).await?;
        Ok(describe(&state, find(&state, &secret, config)?).into())
    }

    async fn delete_secret(
        &self,
        request: Request<DeleteSecretRequest>,
    ) -> Reply<DeleteSecretResponse> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        let secret_id = find(&*cluster.read().await?, &request.secret, request.config)?.id.clone();
        cluster.propose(Command::RemoveSecret(RemoveSecret { secret_id })).await?;
        Ok(DeleteSecretResponse {}.into())
    }
}

fn find<'a>(state: &'a State, name: &str, config: bool) -> Result<&'a Secret> {
    Ok(state.find_secret(name, config)?)
}

/// The record of a first value, or of the one after `old`.
pub fn seal(member: &Member, old: Option<&Secret>, request: &PutSecretRequest) -> Result<Secret> {
    let kind = kind_of(request.config);
    let (name, config) = (request.name.clone(), request.config);
    let mut secret =
        old.cloned().unwrap_or_else(|| Secret { id: new_id(), name, config, ..Secret::default() });
    check_name(kind, &secret.name)?;
    if request.data.len() > MAX_SECRET_BYTES {
        let (name, limit) = (secret.name, MAX_SECRET_BYTES >> 10);
        return Err(Error::invalid(format!("the {kind} {name} is over the limit of {limit} KiB")));
    }
    secret.version += 1;
    secret.labels.extend(request.labels.clone());
    check_labels(&secret.labels)?;
    member.secrets.seal(secret, &request.data)
}

pub fn has_value(member: &Member, secret: &Secret, value: &[u8]) -> bool {
    member.secrets.open(secret).is_ok_and(|known| known == value)
}

/// Gives every service that names a secret the newest values that `state` has.
pub fn plan_rollouts(state: &State, secret_id: &str) -> Result<Vec<UpdateService>> {
    let update = |service: &Service| {
        let mut definition = service.definition();
        let files = &mut definition.spec.get_or_insert_default().files;
        pin_files(state, files).context(format!("service {}", service.name))?;
        let (service_id, if_version) = (service.id.clone(), service.version);
        Ok(UpdateService { service_id, if_version, definition: Some(definition), force: false })
    };
    state.services_given(secret_id).map(update).collect()
}

async fn update(member: &Member, request: &PutSecretRequest) -> Result<SecretInfo> {
    let mut state = State::clone(&*member.cluster.read().await?);
    let old = find(&state, &request.name, request.config)?.clone();
    let mut commands = Vec::new();
    let has_labels = request.labels.iter().all(|(key, value)| old.labels.get(key) == Some(value));
    if !has_labels || !has_value(member, &old, &request.data) {
        commands.push(Command::PutSecret(seal(member, Some(&old), request)?));
        state.rehearse(now_ms(), commands[0].clone())?;
    }
    commands.extend(plan_rollouts(&state, &old.id)?.into_iter().map(Command::UpdateService));
    let state = member.cluster.propose(batch(commands)).await?;
    Ok(describe(&state, find(&state, &old.name, old.config)?))
}

fn describe(state: &State, secret: &Secret) -> SecretInfo {
    let Secret { id, name, config, version, labels, stack, created_at, updated_at, .. } =
        secret.clone();
    let services = state.services_given(&id).map(|service| service.name.clone()).collect();
    SecretInfo { id, name, config, version, labels, stack, created_at, updated_at, services }
}
