//! `ServiceService`.

use ignite_proto::api::service_service_server::ServiceService;
use ignite_proto::api::{
    CreateServiceRequest, DeleteServiceRequest, DeleteServiceResponse, GetServiceRequest,
    ListServicesRequest, ListServicesResponse, LogEntry, ScaleServiceRequest, ServiceInfo,
    StreamServiceLogsRequest,
};
use ignite_proto::store::{RemoveService, ScaleService, Service, request::Command};
use ignite_swarm::State;
use ignite_swarm::plan::check_fits_somewhere;
use ignite_swarm::spec::{check_name, check_replicas};
use tonic::Request;

use super::{Api, Reply, logs, spec, view};
use crate::cluster::Cluster;
use crate::error::Result;
use crate::member::Member;
use crate::stream::{Answers, answers};
use crate::system::new_id;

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
        let mut services: Vec<_> =
            state.services().map(|found| view::service(&state, found)).collect();
        services.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(ListServicesResponse { services }.into())
    }

    async fn get_service(&self, request: Request<GetServiceRequest>) -> Reply<ServiceInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(describe(&state, &request.get_ref().service)?.into())
    }

    async fn scale_service(&self, request: Request<ScaleServiceRequest>) -> Reply<ServiceInfo> {
        Ok(scale(&self.member()?.cluster, request.into_inner()).await?.into())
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

async fn create(member: &Member, request: CreateServiceRequest) -> Result<ServiceInfo> {
    let id = new_id();
    let name = if request.name.is_empty() { format!("service-{id:.6}") } else { request.name };
    check_name("service", &name)?;
    let replicas = check_replicas(request.replicas.unwrap_or(1))?;
    let spec = spec::pin(member, &request.spec.unwrap_or_default(), request.no_pull).await?;
    if request.require_fit {
        check_fits_somewhere(&member.cluster.state(), spec.memory_mib)?;
    }
    let service = Service {
        id: id.clone(),
        name,
        spec: Some(spec),
        replicas,
        exclusive: request.exclusive,
        ..Service::default()
    };
    describe(&*member.cluster.propose(Command::CreateService(service)).await?, &id)
}

async fn scale(cluster: &Cluster, request: ScaleServiceRequest) -> Result<ServiceInfo> {
    let replicas = check_replicas(request.replicas)?;
    let id = find_id(cluster, &request.service).await?;
    let scale = ScaleService { service_id: id.clone(), replicas };
    describe(&*cluster.propose(Command::ScaleService(scale)).await?, &id)
}
