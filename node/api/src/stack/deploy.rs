//! Works out what a deployment changes, and commits that as one entry.

use std::collections::{BTreeMap, BTreeSet};

use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::api::{
    CreateNetworkRequest, CreateVolumeRequest, DeployStackRequest, DeployStackResponse,
    DeployTarget, Mount, ObjectKind, PullPolicy, PutSecretRequest, StackMember,
    UpdateServiceRequest, VmSpec, dependency::Condition, restart_policy,
};
use ignite_proto::store::{Network, Secret, Service, Volume, request::Command};
use ignite_swarm::secret::{kind_of, object_kind};
use ignite_swarm::service::{ServiceExt, resolve_policy, resolve_replicas};
use ignite_swarm::spec::{check_name, differences, resolve_machine};
use ignite_swarm::template::is_template;
use ignite_swarm::volume::volume_mounts;
use ignite_swarm::{State, noun};

use super::Draft;
use crate::caller::Caller;
use crate::{Member, network, pull, secret, service, spec, volume};

const MAX_MEMBERS: usize = 1000;

pub async fn deploy(
    member: &Member,
    caller: &Caller,
    mut request: DeployStackRequest,
) -> Result<DeployStackResponse> {
    let DeployStackRequest { name: stack, services, networks, volumes, secrets, .. } = &request;
    check_name("stack", stack)?;
    if services.len() + networks.len() + volumes.len() + secrets.len() > MAX_MEMBERS {
        return Err(Error::invalid(format!(
            "a stack has at most {MAX_MEMBERS} services and resources"
        )));
    }
    prepare(member, caller, &mut request).await?;
    let request @ DeployStackRequest { name: stack, services, networks, volumes, secrets, .. } =
        &request;
    let mut draft = Draft::new(&member.cluster.state());
    let named: BTreeSet<&str> = services.iter().map(|service| service.name.as_str()).collect();
    if request.prune {
        draft.remove_services(stack, |name| named.contains(name));
    }
    networks.iter().try_for_each(|asked| draft.put_network(stack, asked))?;
    volumes.iter().try_for_each(|asked| draft.put_volume(stack, asked))?;
    for name in request.external_volumes.iter().filter(|name| !is_template(name)) {
        draft.state.find_volume(name).context("an external volume must be created first")?;
    }
    secrets.iter().try_for_each(|asked| draft.put_secret(member, stack, asked))?;
    let (none, mut outlines) = (VmSpec::default(), Vec::new());
    // Those that name an address go first, so that no other is given it.
    let mut in_order = Vec::from_iter(services);
    in_order.sort_by_key(|asked| asked.spec.iter().all(|spec| spec.ip.is_empty()));
    for asked in in_order {
        let spec = asked.spec.as_ref().unwrap_or(&none);
        let outcome = if request.dry_run
            && (pull::lacks_image(&draft.state, spec) || lacks_upload(&draft.state, spec))
        {
            draft.outline_service(request, asked).map(|outline| outlines.push(outline))
        } else {
            draft.put_service(stack, asked)
        };
        outcome.map_err(|error| error.in_service(&asked.name))?;
    }
    let state = draft.state.clone();
    let (ours, left): (Vec<_>, Vec<_>) = state
        .services()
        .filter(|it| it.stack == *stack)
        .partition(|it| named.contains(it.name.as_str()));
    let by_name = ours.iter().copied().chain(&outlines).map(|it| (it.name.as_str(), it));
    check_together(&state, &by_name.collect())?;
    for service in left {
        draft.note(
            "service",
            &service.name,
            "keep",
            vec!["not in the file; --prune removes it".into()],
        );
    }
    if request.dry_run {
        return Ok(DeployStackResponse { changes: draft.changes, targets: Vec::new() });
    }
    let changes = draft.commit(&member.cluster).await?;
    let target = |service: &&Service| DeployTarget {
        service: service.id.clone(),
        unchanged: !changes.iter().any(|it| it.kind == "service" && it.name == service.name),
        was_rolling: service.active_rollout().is_some(),
    };
    Ok(DeployStackResponse { targets: ours.iter().map(target).collect(), changes })
}

fn lacks_upload(state: &State, asked: &VmSpec) -> bool {
    asked
        .mounts
        .iter()
        .flat_map(|mount| &mount.upload)
        .any(|upload| state.image(&upload.id).is_none())
}

/// What takes time: checks this host's paths and ports, and pulls.
async fn prepare(member: &Member, caller: &Caller, request: &mut DeployStackRequest) -> Result<()> {
    let (state, mut specs) = (member.cluster.read().await?, Vec::new());
    for StackMember { name, spec, .. } in &mut request.services {
        let (asked, old) = (spec.get_or_insert_default(), state.service_named(name));
        let granted = caller.grant(member, asked, old.and_then(|it| it.declared.as_ref())).await;
        granted.map_err(|error| error.in_service(name))?;
        spec::check_host(&state, asked).await.map_err(|error| error.in_service(name))?;
        specs.push((Some(name.as_str()), &*asked));
    }
    let pull = pull::asked(&request.pull, request.no_pull || request.dry_run);
    pull::pull_for(member, &pull, &specs).await
}

fn foreign(kind: ObjectKind, name: &str) -> Error {
    Error::taken(kind, name, format!("the {} {name} exists, and is not this stack's", noun(kind)))
}

impl Draft {
    fn put_network(&mut self, stack: &str, asked: &CreateNetworkRequest) -> Result<()> {
        let new = Network { stack: stack.into(), ..network::declare(asked.clone())? };
        let name = &asked.name;
        let old = self.state.networks().find(|old| old.name == *name);
        match old.map(|old| {
            old.internal == new.internal && new.subnet.is_none_or(|it| Some(it) == old.subnet)
        }) {
            Some(true) => {}
            Some(false) => {
                return Err(Error::conflict(format!(
                    "the network {name} exists with another subnet or `internal`, which cannot change"
                )));
            }
            None => {
                self.add(Command::CreateNetwork(new)).context(format!("network {name}"))?;
                self.note("network", name, "create", Vec::new());
            }
        }
        Ok(())
    }

    fn put_volume(&mut self, stack: &str, asked: &CreateVolumeRequest) -> Result<()> {
        if let Some(old) = self.state.volume(&asked.name) {
            return volume::check_size(old, asked.size_mb)
                .and_then(|()| volume::check_same_options(old, &asked.options));
        }
        self.add(Command::CreateVolume(Volume {
            stack: stack.into(),
            ..volume::declare(asked.clone())?
        }))?;
        self.note("volume", &asked.name, "create", Vec::new());
        Ok(())
    }

    fn put_secret(&mut self, member: &Member, stack: &str, asked: &PutSecretRequest) -> Result<()> {
        let (kind, name) = (kind_of(asked.config), &asked.name);
        let old =
            self.state.secrets().find(|it| it.name == *name && it.config == asked.config).cloned();
        let (action, details) = match &old {
            Some(old) if secret::has_value(member, old, &asked.data) => return Ok(()),
            Some(old) if old.stack != stack => {
                return Err(foreign(object_kind(asked.config), name));
            }
            Some(_) => ("update", vec!["value".into()]),
            None => ("create", Vec::new()),
        };
        self.add(Command::PutSecret(Secret {
            stack: stack.into(),
            ..secret::seal(member, old.as_ref(), asked)?
        }))?;
        self.note(kind, name, action, details);
        Ok(())
    }

    fn own_service(&self, stack: &str, name: &str) -> Result<Option<Service>> {
        match self.state.service_named(name) {
            Some(old) if old.stack != stack => Err(foreign(ObjectKind::Service, name)),
            old => Ok(old.cloned()),
        }
    }

    /// For a dry run: as much of a service as is known without its image.
    fn outline_service(
        &mut self,
        request: &DeployStackRequest,
        asked: &StackMember,
    ) -> Result<Service> {
        let StackMember { name, spec, policy, replicas } = asked.clone();
        let (asked, old) = (spec.unwrap_or_default(), self.own_service(&request.name, &name)?);
        let spec = spec::pin_surroundings(&self.state, &asked, resolve_machine(&asked)?)?;
        let policy = resolve_policy(policy.unwrap_or_default())?;
        let replicas = resolve_replicas(
            &self.state,
            &spec,
            &policy,
            replicas,
            old.as_ref().map_or(1, |it| it.replicas),
        )?;
        let detail = match pull::asked(&request.pull, request.no_pull).policy() {
            _ if !pull::lacks_image(&self.state, &asked) => "upload its files".into(),
            PullPolicy::Never => format!("the image {} is missing", asked.image),
            _ => format!("pull {}", asked.image),
        };
        self.note("service", &name, if old.is_some() { "update" } else { "create" }, vec![detail]);
        let (spec, policy) = (Some(spec), Some(policy));
        Ok(Service { name, replicas, spec, policy, ..old.unwrap_or_default() })
    }

    fn put_service(&mut self, stack: &str, asked: &StackMember) -> Result<()> {
        let StackMember { name, spec, policy, replicas } = asked.clone();
        let (spec, old) = (spec.unwrap_or_default(), self.own_service(stack, &name)?);
        let Some(old) = old else {
            let service = service::declare(&self.state, name.clone(), spec, policy, replicas)?;
            self.add(Command::CreateService(Service { stack: stack.into(), ..service }))?;
            self.note("service", &name, "create", Vec::new());
            return Ok(());
        };
        let update = UpdateServiceRequest {
            spec: Some(spec),
            policy,
            replicas,
            resolve_image: true,
            ..Default::default()
        };
        let update = self
            .keeping_reaper(&old, &update)
            .unwrap_or_else(|| service::from_any_client(&old, update));
        // One that changes nothing is committed too, so that the whole is checked against its version.
        self.add(Command::UpdateService(service::redeclare(&self.state, &old, &update)?))?;
        if let Some(new) = self.state.service(&old.id).filter(|new| new.version != old.version) {
            self.note("service", &name, "update", differences(&old, new));
        }
        Ok(())
    }

    /// A service from before `init` keeps its reaper until something else replaces its replicas.
    fn keeping_reaper(
        &self,
        old: &Service,
        update: &UpdateServiceRequest,
    ) -> Option<UpdateServiceRequest> {
        let mut update = old.spec().init.is_none().then(|| update.clone())?;
        update.spec.as_mut()?.init.take()?;
        let (mut state, command) =
            (self.state.clone(), service::redeclare(&self.state, old, &update));
        state.rehearse(0, Command::UpdateService(command.ok()?)).ok()?;
        (state.service(&old.id)?.revision == old.revision).then_some(update)
    }
}

/// Refuses what would leave a service waiting for ever.
fn check_together(state: &State, services: &BTreeMap<&str, &Service>) -> Result<()> {
    let mut writers = BTreeMap::new();
    for service in services.values() {
        let refuse = |cause: String| Err(Error::invalid(cause).in_service(&service.name));
        let is_lasting = |service: &Service| {
            let restart = service.policy().restart.unwrap_or_default();
            !service.is_job() && restart.condition() == restart_policy::Condition::Any
        };
        for dependency in &service.policy().depends_on {
            let name = dependency.service.as_str();
            let Some(other) = services.get(name).copied().or(state.service_named(name)) else {
                continue;
            };
            // An image that is not here yet may bring a check.
            let is_known = other.spec().no_agent || !other.spec().image_id.is_empty();
            match dependency.condition() {
                Condition::Healthy if is_known && other.spec().health.is_none() => {
                    return refuse(format!(
                        "it waits for {name} to be healthy, which has no health check"
                    ));
                }
                Condition::Completed if is_lasting(other) => {
                    return refuse(format!(
                        "it waits for {name} to complete, which is always restarted"
                    ));
                }
                _ => {}
            }
        }
        let has_one_writer = |mount: &&Mount| {
            let is_shareable =
                state.volume(&mount.volume).map_or(state.level() >= 2, |it| it.is_shareable);
            !is_shareable
                && !state.joins_any_writer(mount)
                && !mount.volume.contains("{{.Service.Name}}")
        };
        let volumes =
            volume_mounts(service.spec()).filter(has_one_writer).map(|mount| &mount.volume);
        for name in volumes.filter(|_| is_lasting(service) && state.slots_wanted(service) > 0) {
            if let Some(other) = writers.insert(name, &service.name) {
                return refuse(format!(
                    "the volume {name} has one writer, and {other} mounts it too"
                ));
            }
        }
    }
    Ok(())
}
