//! `StackService`. A stack is no record of its own: it is whatever bears its name.

mod deploy;

use std::collections::BTreeMap;
use std::sync::Arc;

use ignite_node_cluster::{Cluster, batch};
use ignite_node_common::error::{Error, Result};
use ignite_node_common::system::now_ms;
use ignite_proto::api::stack_service_server::StackService;
use ignite_proto::api::{
    DeleteStackRequest, DeleteStackResponse, DeployStackRequest, DeployStackResponse,
    ListStacksRequest, ListStacksResponse, ObjectKind, StackChange, StackInfo,
};
use ignite_proto::store::{
    RemoveNetwork, RemoveSecret, RemoveService, RemoveVolume, Service, request::Command,
};
use ignite_swarm::State;
use ignite_swarm::secret::kind_of;
use ignite_swarm::spec::check_name;
use tonic::Request;

use crate::caller::Caller;
use crate::handler::{Api, Reply, until_fresh};
use crate::page::{asked, filtered_page};

#[tonic::async_trait]
impl StackService for Api {
    async fn deploy_stack(
        &self,
        request: Request<DeployStackRequest>,
    ) -> Reply<DeployStackResponse> {
        let (member, caller) = (self.member()?, Caller::of(&request));
        Ok(until_fresh(|| deploy::deploy(&member, &caller, request.get_ref().clone()))
            .await?
            .into())
    }

    async fn list_stacks(&self, request: Request<ListStacksRequest>) -> Reply<ListStacksResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let mut stacks = BTreeMap::<String, Vec<String>>::new();
        for service in state.services().filter(|service| !service.stack.is_empty()) {
            stacks.entry(service.stack.clone()).or_default().push(service.name.clone());
        }
        let stacks = stacks.into_iter().map(|(name, mut services)| {
            services.sort();
            StackInfo { name, services }
        });
        let (all, request) = (Vec::from_iter(stacks), request.get_ref());
        let (stacks, next_page_token) = filtered_page(
            &all,
            &request.filters,
            asked!(request),
            |it| it.name.clone(),
            Clone::clone,
        )?;
        Ok(ListStacksResponse { stacks, next_page_token }.into())
    }

    async fn delete_stack(
        &self,
        request: Request<DeleteStackRequest>,
    ) -> Reply<DeleteStackResponse> {
        // It goes on to the end, even if the client does not wait.
        let removal = tokio::spawn(remove(self.member()?.cluster.clone(), request.into_inner()));
        Ok(DeleteStackResponse { changes: removal.await.map_err(Error::internal)?? }.into())
    }
}

/// Commands that have been tried on a copy of the state, to be committed as one.
struct Draft {
    state: State,
    commands: Vec<Command>,
    changes: Vec<StackChange>,
}

impl Draft {
    fn new(state: &State) -> Self {
        Self { state: state.clone(), commands: Vec::new(), changes: Vec::new() }
    }

    fn add(&mut self, command: Command) -> Result<()> {
        self.state.rehearse(now_ms(), command.clone())?;
        self.commands.push(command);
        Ok(())
    }

    fn note(&mut self, kind: &str, name: &str, action: &str, details: Vec<String>) {
        let [kind, name, action] = [kind, name, action].map(String::from);
        self.changes.push(StackChange { kind, name, action, details });
    }

    /// Keeps what something else still uses, and says so.
    fn remove(&mut self, kind: &str, name: &str, command: Command) {
        match self.add(command) {
            Ok(()) => self.note(kind, name, "remove", Vec::new()),
            Err(error) => self.note(kind, name, "keep", vec![error.to_string()]),
        }
    }

    /// Returns their ids.
    fn remove_services(&mut self, stack: &str, is_kept: impl Fn(&str) -> bool) -> Vec<String> {
        let state = self.state.clone();
        let leaving = state.services().filter(|it| it.stack == stack && !is_kept(&it.name));
        let remove = |service: &Service| {
            let service_id = service.id.clone();
            self.remove(
                "service",
                &service.name,
                Command::RemoveService(RemoveService { service_id }),
            );
            service.id.clone()
        };
        leaving.map(remove).collect()
    }

    async fn commit(self, cluster: &Cluster) -> Result<Vec<StackChange>> {
        if !self.commands.is_empty() {
            cluster.propose(batch(self.commands)).await?;
        }
        Ok(self.changes)
    }
}

async fn remove(cluster: Arc<Cluster>, request: DeleteStackRequest) -> Result<Vec<StackChange>> {
    let (stack, mut draft) = (request.name.as_str(), Draft::new(&*cluster.read().await?));
    check_name("stack", stack)?;
    let ids = draft.remove_services(stack, |_| false);
    let mut changes = draft.commit(&cluster).await?;
    let is_gone = |state: &State| ids.iter().all(|id| state.replicas(id).next().is_none());
    let state = cluster.wait(|state| is_gone(state).then(|| state.clone())).await?;

    let mut draft = Draft::new(&state);
    for secret in state.secrets().filter(|secret| secret.stack == stack) {
        let command = Command::RemoveSecret(RemoveSecret { secret_id: secret.id.clone() });
        draft.remove(kind_of(secret.config), &secret.name, command);
    }
    for network in state.networks().filter(|network| network.stack == stack) {
        let command = Command::RemoveNetwork(RemoveNetwork { network_id: network.id });
        draft.remove("network", &network.name, command);
    }
    for volume in state.volumes().filter(|volume| volume.stack == stack && request.volumes) {
        let command =
            Command::RemoveVolume(RemoveVolume { name: volume.name.clone(), force: false });
        draft.remove("volume", &volume.name, command);
    }
    changes.extend(draft.commit(&cluster).await?);
    if changes.is_empty() {
        return Err(Error::no_such(ObjectKind::Stack, stack, format!("no such stack: {stack}")));
    }
    Ok(changes)
}
