//! `ServiceService`.

use std::collections::BTreeSet;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::Result;
use ignite_node_common::stream::{Answers, answers};
use ignite_node_common::system::new_id;
use ignite_node_storage::images::trust;
use ignite_proto::api::service_service_server::ServiceService;
use ignite_proto::api::{
    CreateServiceRequest, DeleteServiceRequest, DeleteServiceResponse, DeployEvent, DeployTarget,
    GetServiceRequest, ListServicesRequest, ListServicesResponse, LogEntry, PatchServiceRequest,
    PatchServiceResponse, PullPolicy, RollBackServiceRequest, ScaleServiceRequest,
    ServiceDescription, ServiceInfo, ServicePolicy, StreamServiceLogsRequest, UpdateServiceRequest,
    VmSpec, WatchDeployRequest,
};
use ignite_proto::store::{
    self, Definition, RemoveService, RollBackService, ScaleService, Service, UpdateService,
    request::Command,
};
use ignite_swarm::State;
use ignite_swarm::deploy::is_rolling;
use ignite_swarm::patch::{apply_change, names_image};
use ignite_swarm::plan::check_fits_somewhere;
use ignite_swarm::ports::Owner;
use ignite_swarm::service::{ServiceExt, check_version, resolve_policy, resolve_replicas};
use ignite_swarm::spec::{check_name, check_replicas};
use ignite_swarm::template;
use tonic::Request;

use crate::caller::Caller;
use crate::handler::{Api, Reply, until_fresh};
use crate::page::{asked, filtered_page};
use crate::{Member, deploy, logs, pull, spec, view};

#[tonic::async_trait]
impl ServiceService for Api {
    type StreamServiceLogsStream = Answers<LogEntry>;
    type WatchDeployStream = Answers<DeployEvent>;

    async fn create_service(&self, request: Request<CreateServiceRequest>) -> Reply<ServiceInfo> {
        Ok(create(&*self.member()?, &Caller::of(&request), request.into_inner()).await?.into())
    }

    async fn list_services(
        &self,
        request: Request<ListServicesRequest>,
    ) -> Reply<ListServicesResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(list(&state, request.get_ref())?.into())
    }

    async fn get_service(&self, request: Request<GetServiceRequest>) -> Reply<ServiceInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(describe(&state, &request.get_ref().service)?.into())
    }

    async fn scale_service(&self, request: Request<ScaleServiceRequest>) -> Reply<ServiceInfo> {
        Ok(scale(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn update_service(&self, request: Request<UpdateServiceRequest>) -> Reply<ServiceInfo> {
        let (member, caller, request) =
            (self.member()?, Caller::of(&request), request.into_inner());
        let attempt = || update(&member, &caller, &request);
        Ok(if request.if_version.is_some() { attempt().await } else { until_fresh(attempt).await }?
            .into())
    }

    async fn patch_service(
        &self,
        request: Request<PatchServiceRequest>,
    ) -> Reply<PatchServiceResponse> {
        let (member, caller, request) =
            (self.member()?, Caller::of(&request), request.into_inner());
        let attempt = || patch(&member, &caller, &request);
        Ok(if request.if_version.is_some() { attempt().await } else { until_fresh(attempt).await }?
            .into())
    }

    async fn watch_deploy(
        &self,
        request: Request<WatchDeployRequest>,
    ) -> Reply<Self::WatchDeployStream> {
        let cluster = self.member()?.cluster.clone();
        let watch = |sink| async move {
            cluster.unless_stopped(deploy::watch(&cluster, request.into_inner(), &sink)).await
        };
        Ok(answers(watch).into())
    }

    async fn roll_back_service(
        &self,
        request: Request<RollBackServiceRequest>,
    ) -> Reply<ServiceInfo> {
        let cluster = &self.member()?.cluster;
        let id = find_id(cluster, &request.get_ref().service).await?;
        let state = cluster.state();
        if let Some(previous) =
            state.service(&id).and_then(|it| it.previous.as_ref()?.spec.as_ref())
        {
            trust::check_may_boot(&state, previous)?;
        }
        let command = Command::RollBackService(RollBackService { service_id: id.clone() });
        Ok(describe(&*cluster.propose(command).await?, &id)?.into())
    }

    async fn delete_service(
        &self,
        request: Request<DeleteServiceRequest>,
    ) -> Reply<DeleteServiceResponse> {
        let cluster = &self.member()?.cluster;
        let service_id = find_id(cluster, &request.get_ref().service).await?;
        cluster
            .propose(Command::RemoveService(RemoveService { service_id: service_id.clone() }))
            .await?;
        if !request.get_ref().no_wait {
            cluster
                .wait(|state| state.replicas(&service_id).next().is_none().then_some(()))
                .await?;
        }
        Ok(DeleteServiceResponse {}.into())
    }

    async fn stream_service_logs(
        &self,
        request: Request<StreamServiceLogsRequest>,
    ) -> Reply<Self::StreamServiceLogsStream> {
        let (cluster, request) = (self.member()?.cluster.clone(), request.into_inner());
        let id = find_id(&cluster, &request.service).await?;
        let (options, warns) = (request.options.unwrap_or_default(), request.warnings);
        Ok(answers(|sink| logs::of_service(cluster, id, options, warns, sink)).into())
    }
}

fn list(state: &State, request: &ListServicesRequest) -> Result<ListServicesResponse> {
    let listed = match request.stack.as_str() {
        "" => state.services().collect(),
        stack => state.find_stack(stack)?,
    };
    let (services, next_page_token) = filtered_page(
        listed,
        &request.filters,
        asked!(request),
        |it| it.name.clone(),
        |it| view::service(state, it),
    )?;
    Ok(ListServicesResponse { services, next_page_token })
}

fn describe(state: &State, name: &str) -> Result<ServiceInfo> {
    Ok(view::service(state, state.find_service(name)?))
}

async fn find_id(cluster: &Cluster, name: &str) -> Result<String> {
    Ok(cluster.read().await?.find_service(name)?.id.clone())
}

/// A new service's record.
pub fn declare(
    state: &State,
    name: String,
    asked: VmSpec,
    policy: Option<ServicePolicy>,
    replicas: Option<u32>,
) -> Result<Service> {
    check_name("service", &name)?;
    let (spec, policy) =
        (spec::pin_in(state, &asked, None)?, resolve_policy(policy.unwrap_or_default())?);
    Ok(Service {
        id: new_id(),
        name,
        replicas: resolve_replicas(state, &spec, &policy, replicas, 1)?,
        spec: Some(spec),
        declared: Some(as_declared(state, asked, &[])?),
        policy: Some(policy),
        ..Service::default()
    })
}

/// `known` is the environment that the service has already, which an earlier release did not check.
fn as_declared(state: &State, asked: VmSpec, known: &[String]) -> Result<VmSpec> {
    let known = BTreeSet::from_iter(known);
    asked
        .env
        .iter()
        .filter(|entry| !known.contains(entry))
        .try_for_each(|it| template::check(it))?;
    state.check_host_template(&asked.hostname)?;
    let grow_memory = asked.grow_memory && state.level() >= 2;
    Ok(VmSpec { init: spec::init_at_level(state, &asked), grow_memory, ..asked })
}

/// Whether a service stays on the image that it has, whatever now bears that image's name.
fn keeps_image(service: &Service, request: &UpdateServiceRequest) -> bool {
    let is_pulled = request.pull.iter().any(|pull| pull.policy() == PullPolicy::Always);
    let is_same = request.spec.iter().any(|asked| asked.image == service.spec().image);
    is_same && !is_pulled && !request.resolve_image
}

/// A service from before VMs grew keeps its fixed size, until something else replaces its replicas.
fn keeps_fixed_size(state: &State, old: &Service, asked: &VmSpec, new: &store::VmSpec) -> bool {
    let ports = state.replan_ports(&new.ports, &old.spec().ports, Owner::Service(&old.name));
    let fixed =
        store::VmSpec { grow_memory: false, ports: ports.unwrap_or_default(), ..new.clone() };
    let is_old = old.spec().init.is_none();
    is_old && fixed == *old.spec() && old.declared.iter().all(|it| it.memory_mb == asked.memory_mb)
}

/// The command that a request comes to.
pub fn redeclare(
    state: &State,
    service: &Service,
    request: &UpdateServiceRequest,
) -> Result<UpdateService> {
    let (mut asked, old) = (request.spec.clone().unwrap_or_default(), service.spec());
    let image_id = keeps_image(service, request).then_some(&*old.image_id);
    // A kernel's name, like the image's, may have moved since.
    let keeps_kernel =
        image_id.is_some() && service.declared.iter().any(|it| it.kernel == asked.kernel);
    let kernel = if keeps_kernel { &old.kernel_id } else { &asked.kernel };
    let mut spec =
        spec::pin_in(state, &VmSpec { kernel: kernel.clone(), ..asked.clone() }, image_id)?;
    if !request.force && keeps_fixed_size(state, service, &asked, &spec) {
        (spec.grow_memory, asked.grow_memory) = (false, false);
    }
    let policy = resolve_policy(request.policy.clone().unwrap_or_default())?;
    let definition = Definition {
        replicas: resolve_replicas(state, &spec, &policy, request.replicas, service.replicas)?,
        spec: Some(spec),
        declared: Some(as_declared(state, asked, &old.env)?),
        policy: Some(policy),
        revision: 0,
    };
    Ok(UpdateService {
        service_id: service.id.clone(),
        if_version: request.if_version.unwrap_or(service.version),
        definition: Some(definition),
        force: request.force,
    })
}

async fn create(
    member: &Member,
    caller: &Caller,
    request: CreateServiceRequest,
) -> Result<ServiceInfo> {
    let name =
        if request.name.is_empty() { format!("service-{:.6}", new_id()) } else { request.name };
    check_name("service", &name)?;
    check_replicas(request.replicas.unwrap_or(0))?;
    let mut asked = request.spec.unwrap_or_default();
    caller.grant(member, &mut asked, None).await?;
    let pull = pull::asked(&request.pull, request.no_pull);
    let memory_mib = spec::pin(member, &asked, &pull, Owner::Service(&name)).await?.memory_mib;
    let state = member.cluster.state();
    if request.require_fit {
        check_fits_somewhere(&state, memory_mib)?;
    }
    let service = declare(&state, name, asked, request.policy, request.replicas)?;
    let (id, service) = (service.id.clone(), Service { exclusive: request.exclusive, ..service });
    describe(&*member.cluster.propose(Command::CreateService(service)).await?, &id)
}

async fn update(
    member: &Member,
    caller: &Caller,
    request: &UpdateServiceRequest,
) -> Result<ServiceInfo> {
    let state = member.cluster.read().await?;
    let service = state.find_service(&request.service)?;
    replace(member, caller, service, from_any_client(service, request.clone())).await
}

pub fn from_any_client(
    service: &Service,
    mut request: UpdateServiceRequest,
) -> UpdateServiceRequest {
    if let Some((asked, old)) = request.spec.as_mut().zip(service.declared.as_ref()) {
        ignite_swarm::patch::keep_newer_fields(asked, old);
    }
    request
}

/// Is committed only if the service is still at the version into which the change was merged.
async fn patch(
    member: &Member,
    caller: &Caller,
    request: &PatchServiceRequest,
) -> Result<PatchServiceResponse> {
    let PatchServiceRequest { service, change, replicas, force, if_version, pull } =
        request.clone();
    let (state, change) = (member.cluster.read().await?, change.unwrap_or_default());
    let old = state.find_service(&service)?;
    check_version(old, if_version.unwrap_or(old.version))?;
    let present = ServiceDescription { spec: old.declared.clone(), policy: old.policy.clone() };
    let ServiceDescription { spec, policy } = apply_change(present, &change)?;
    let resolve_image = names_image(&change);
    let whole = UpdateServiceRequest {
        spec,
        policy,
        replicas,
        force,
        resolve_image,
        pull,
        ..Default::default()
    };
    let new = replace(member, caller, old, whole).await?;
    let target = DeployTarget {
        service: new.id.clone(),
        unchanged: new.version == old.version,
        was_rolling: new.rollout.iter().any(is_rolling),
    };
    Ok(PatchServiceResponse { service: Some(new), target: Some(target) })
}

async fn replace(
    member: &Member,
    caller: &Caller,
    service: &Service,
    mut request: UpdateServiceRequest,
) -> Result<ServiceInfo> {
    caller.grant(member, request.spec.get_or_insert_default(), service.declared.as_ref()).await?;
    let request = &request;
    let (cluster, asked) = (&member.cluster, request.spec.clone().unwrap_or_default());
    spec::check_host(&cluster.state(), &asked).await?;
    let specs = if keeps_image(service, request) { &[][..] } else { &[(None, &asked)] };
    pull::pull_for(member, &pull::asked(&request.pull, request.no_pull), specs).await?;
    let command = redeclare(&cluster.state(), service, request)?;
    describe(&*cluster.propose(Command::UpdateService(command)).await?, &service.id)
}

async fn scale(cluster: &Cluster, request: ScaleServiceRequest) -> Result<ServiceInfo> {
    check_replicas(request.replicas)?;
    let state = cluster.read().await?;
    let service = state.find_service(&request.service)?;
    let replicas =
        resolve_replicas(&state, service.spec(), service.policy(), Some(request.replicas), 0)?;
    let scale = ScaleService { service_id: service.id.clone(), replicas };
    describe(&*cluster.propose(Command::ScaleService(scale)).await?, &service.id)
}
