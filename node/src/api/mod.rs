//! The public API, `ignite.v1`, on the local socket.

mod authority;
mod event;
mod guest;
mod history;
mod image;
mod logs;
mod network;
mod node;
mod process;
mod secret;
mod service;
mod spec;
mod stack;
mod swarm;
mod view;
mod vm;
mod volume;

use std::sync::Arc;

use futures_util::TryStreamExt;
use ignite_proto::api::{
    event_service_server::EventServiceServer, image_service_server::ImageServiceServer,
    network_service_server::NetworkServiceServer, node_service_server::NodeServiceServer,
    secret_service_server::SecretServiceServer, service_service_server::ServiceServiceServer,
    stack_service_server::StackServiceServer, swarm_service_server::SwarmServiceServer,
    vm_service_server::VmServiceServer, volume_service_server::VolumeServiceServer,
};
use tokio::net::UnixListener;
use tokio_stream::wrappers::UnixListenerStream;
use tonic::server::NamedService;
use tonic::transport::Server;
use tonic::{Response, Status};
use tonic_health::ServingStatus;

use crate::error::{Error, Result};
use crate::member::Member;
use crate::membership::Membership;

type Reply<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Api(Arc<Membership>);

impl Api {
    fn member(&self) -> Result<Arc<Member>> {
        self.0.member()
    }
}

/// Reads and proposes again while some other change gets in between.
async fn until_fresh<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    const ATTEMPTS: usize = 8;
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(error) if error.code == tonic::Code::Aborted => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

pub async fn serve(listener: UnixListener, membership: Arc<Membership>) -> Result<()> {
    let api = Api(membership);
    let (reporter, health) = tonic_health::server::health_reporter();
    for name in [
        SwarmServiceServer::<Api>::NAME,
        NodeServiceServer::<Api>::NAME,
        ServiceServiceServer::<Api>::NAME,
        VmServiceServer::<Api>::NAME,
        ImageServiceServer::<Api>::NAME,
        NetworkServiceServer::<Api>::NAME,
        SecretServiceServer::<Api>::NAME,
        VolumeServiceServer::<Api>::NAME,
        StackServiceServer::<Api>::NAME,
        EventServiceServer::<Api>::NAME,
    ] {
        reporter.set_service_status(name, ServingStatus::Serving).await;
    }
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(ignite_proto::API_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Server::builder()
        .add_service(health)
        .add_service(reflection().build_v1().map_err(Error::internal)?)
        .add_service(reflection().build_v1alpha().map_err(Error::internal)?)
        .add_service(SwarmServiceServer::new(api.clone()))
        .add_service(NodeServiceServer::new(api.clone()))
        .add_service(ServiceServiceServer::new(api.clone()))
        .add_service(VmServiceServer::new(api.clone()))
        .add_service(NetworkServiceServer::new(api.clone()))
        .add_service(SecretServiceServer::new(api.clone()))
        .add_service(VolumeServiceServer::new(api.clone()))
        .add_service(StackServiceServer::new(api.clone()))
        .add_service(EventServiceServer::new(api.clone()))
        .add_service(ImageServiceServer::new(api))
        .serve_with_incoming(UnixListenerStream::new(listener).map_ok(authority::Client::new))
        .await?;
    Ok(())
}
