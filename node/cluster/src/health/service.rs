//! Answers other members' questions about health.

use std::sync::Arc;

use ignite_proto::peer::{
    CheckLeaseRequest, CheckLeaseResponse, ListDegradedRequest, ListDegradedResponse, NodeHealth,
    ProbeCallerRequest, ProbeCallerResponse, health_server::Health,
};
use ignite_swarm::NodeId;
use tonic::{Request, Response, Result, Status};

use super::ports::silent_for_teleports;
use crate::Cluster;
use crate::identity::Caller;

pub struct Service(pub Arc<Cluster>);

fn caller<T>(request: &Request<T>) -> Result<NodeId> {
    let caller = Caller::of_request(request).map(|caller| caller.id);
    caller.ok_or_else(|| Status::unauthenticated("no certificate"))
}

#[tonic::async_trait]
impl Health for Service {
    async fn list_degraded(
        &self,
        _: Request<ListDegradedRequest>,
    ) -> Result<Response<ListDegradedResponse>> {
        let known = self.0.known_degraded().into_iter();
        let nodes = known.map(|(id, degraded)| (id, NodeHealth { degraded })).collect();
        Ok(ListDegradedResponse { nodes }.into())
    }

    async fn probe_caller(
        &self,
        request: Request<ProbeCallerRequest>,
    ) -> Result<Response<ProbeCallerResponse>> {
        let answered = silent_for_teleports(&self.0, vec![caller(&request)?]).await.is_empty();
        Ok(ProbeCallerResponse { answered }.into())
    }

    async fn check_lease(
        &self,
        request: Request<CheckLeaseRequest>,
    ) -> Result<Response<CheckLeaseResponse>> {
        let (node, state) = (caller(&request)?, self.0.read().await?);
        let vm = state.vm(&request.get_ref().vm_id);
        Ok(CheckLeaseResponse { may_renew: vm.is_some_and(|vm| vm.may_renew_lease(node)) }.into())
    }
}
