//! `ServiceService`.

use ignite_node_cluster::Cluster;
use ignite_node_common::error::Result;
use ignite_node_common::stream::{Answers, answers};
use ignite_node_common::system::new_id;
use ignite_proto::api::service_service_server::ServiceService;
use ignite_proto::api::{
    CreateServiceRequest, DeleteServiceRequest, DeleteServiceResponse, GetServiceRequest,
    ListServicesRequest, ListServicesResponse, LogEntry, RollBackServiceRequest,
    ScaleServiceRequest, ServiceInfo, ServicePolicy, StreamServiceLogsRequest,
    UpdateServiceRequest, VmSpec,
};
use ignite_proto::store::{
    Definition, RemoveService, RollBackService, ScaleService, Service, UpdateService,
    request::Command,
};
use ignite_swarm::State;
use ignite_swarm::plan::check_fits_somewhere;
use ignite_swarm::service::{ServiceExt, resolve_policy, resolve_replicas};
use ignite_swarm::spec::{check_name, check_replicas};
use tonic::Request;

use crate::handler::{Api, Reply, until_fresh};
use crate::page::{asked, page};
use crate::{Member, logs, spec, view};

#[tonic::async_trait]
impl ServiceService for Api {
    type StreamServiceLogsStream = Answers<LogEntry>;

    async fn create_service(&self, request: Request<CreateServiceRequest>) -> Reply<ServiceInfo> {
        Ok(create(&*self.member()?, request.into_inner()).await?.into())
    }

    async fn list_services(
        &self,
        request: Request<ListServicesRequest>,
    ) -> Reply<ListServicesResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let (found, next_page_token) =
            page(state.services(), asked!(request.get_ref()), |it| it.name.clone())?;
        let services = found.into_iter().map(|found| view::service(&state, found)).collect();
        Ok(ListServicesResponse { services, next_page_token }.into())
    }

    async fn get_service(&self, request: Request<GetServiceRequest>) -> Reply<ServiceInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(describe(&state, &request.get_ref().service)?.into())
    }

    async fn scale_service(&self, request: Request<ScaleServiceRequest>) -> Reply<ServiceInfo> {
        Ok(scale(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn update_service(&self, request: Request<UpdateServiceRequest>) -> Reply<ServiceInfo> {
        let (member, request) = (self.member()?, request.into_inner());
        let attempt = || update(&member, &request);
        Ok(if request.if_version.is_some() { attempt().await } else { until_fresh(attempt).await }?
            .into())
    }

    async fn roll_back_service(
        &self,
        request: Request<RollBackServiceRequest>,
    ) -> Reply<ServiceInfo> {
        let cluster = &self.member()?.cluster;
        let id = find_id(cluster, &request.get_ref().service).await?;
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
        Ok(answers(|sink| logs::of_service(cluster, id, request.options.unwrap_or_default(), sink))
            .into())
    }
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
        replicas: resolve_replicas(&spec, &policy, replicas, 1)?,
        spec: Some(spec),
        declared: Some(asked),
        policy: Some(policy),
        ..Service::default()
    })
}

/// The command that a request comes to.
pub fn redeclare(
    state: &State,
    service: &Service,
    request: &UpdateServiceRequest,
) -> Result<UpdateService> {
    let (asked, old) = (request.spec.clone().unwrap_or_default(), service.spec());
    let image_id = (!request.resolve_image && asked.image == old.image).then_some(&*old.image_id);
    let spec = spec::pin_in(state, &asked, image_id)?;
    let policy = resolve_policy(request.policy.clone().unwrap_or_default())?;
    let definition = Definition {
        replicas: resolve_replicas(&spec, &policy, request.replicas, service.replicas)?,
        spec: Some(spec),
        declared: Some(asked),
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

async fn create(member: &Member, request: CreateServiceRequest) -> Result<ServiceInfo> {
    let name =
        if request.name.is_empty() { format!("service-{:.6}", new_id()) } else { request.name };
    check_name("service", &name)?;
    check_replicas(request.replicas.unwrap_or(0))?;
    let asked = request.spec.unwrap_or_default();
    let memory_mib = spec::pin(member, &asked, request.no_pull).await?.memory_mib;
    let state = member.cluster.state();
    if request.require_fit {
        check_fits_somewhere(&state, memory_mib)?;
    }
    let service = declare(&state, name, asked, request.policy, request.replicas)?;
    let (id, service) = (service.id.clone(), Service { exclusive: request.exclusive, ..service });
    describe(&*member.cluster.propose(Command::CreateService(service)).await?, &id)
}

async fn update(member: &Member, request: &UpdateServiceRequest) -> Result<ServiceInfo> {
    let (cluster, asked) = (&member.cluster, request.spec.clone().unwrap_or_default());
    let service = cluster.read().await?.find_service(&request.service)?.clone();
    let keeps_image = !request.resolve_image && asked.image == service.spec().image;
    spec::prepare(member, &asked, request.no_pull || keeps_image).await?;
    let command = redeclare(&cluster.state(), &service, request)?;
    describe(&*cluster.propose(Command::UpdateService(command)).await?, &service.id)
}

async fn scale(cluster: &Cluster, request: ScaleServiceRequest) -> Result<ServiceInfo> {
    check_replicas(request.replicas)?;
    let state = cluster.read().await?;
    let service = state.find_service(&request.service)?;
    let replicas = resolve_replicas(service.spec(), service.policy(), Some(request.replicas), 0)?;
    let scale = ScaleService { service_id: service.id.clone(), replicas };
    describe(&*cluster.propose(Command::ScaleService(scale)).await?, &service.id)
}
