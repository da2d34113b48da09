//! The standard gRPC health service.

use std::time::Duration;

use ignite_node_common::stream::{Answers, answers};
use tonic::{Request, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use crate::handler::{Api, Reply};

/// The name to ask for in order to learn whether the node is in a swarm that has a quorum. The
/// empty name, and those of the services, are serving for as long as the daemon is.
pub use ignite_proto::limits::READINESS;

const SERVICES: [&str; 10] =
    ["Event", "Image", "Network", "Node", "Secret", "Service", "Stack", "Swarm", "Vm", "Volume"];
const WATCH_EVERY: Duration = Duration::from_secs(1);

impl Api {
    async fn status_of(&self, name: &str) -> ServingStatus {
        let is_ours = |service: &&str| name == format!("ignite.v1.{service}Service");
        match name {
            READINESS if self.0.check_ready().await.is_err() => ServingStatus::NotServing,
            READINESS | "" => ServingStatus::Serving,
            _ if SERVICES.iter().any(is_ours) => ServingStatus::Serving,
            _ => ServingStatus::ServiceUnknown,
        }
    }
}

#[tonic::async_trait]
impl Health for Api {
    type WatchStream = Answers<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Reply<HealthCheckResponse> {
        match self.status_of(&request.get_ref().service).await {
            ServingStatus::ServiceUnknown => Err(Status::not_found("no such service")),
            status => Ok(HealthCheckResponse { status: status.into() }.into()),
        }
    }

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        let (api, name, mut told) = (self.clone(), request.into_inner().service, None);
        let changes = answers(|sink| async move {
            loop {
                let status = api.status_of(&name).await;
                if told.replace(status) != Some(status) {
                    sink.send(HealthCheckResponse { status: status.into() }).await?;
                }
                tokio::time::sleep(WATCH_EVERY).await;
            }
        });
        Ok(changes.into())
    }
}
