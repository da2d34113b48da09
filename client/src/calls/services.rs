//! Services and stacks.

use ignite_proto::api::service_service_client::ServiceServiceClient;
use ignite_proto::api::stack_service_client::StackServiceClient;

use super::prelude::*;

calls! { ServiceServiceClient:
    /// Creates a service. Returns once that is committed, which is before its replicas run.
    unary Write create_service(CreateServiceRequest) -> ServiceInfo;
    /// Lists services.
    list services list_services(ListServicesRequest) -> ServiceInfo;
    /// Describes a service.
    unary Read get_service(GetServiceRequest) -> ServiceInfo;
    /// Changes the number of replicas.
    unary Write scale_service(ScaleServiceRequest) -> ServiceInfo;
    /// Replaces a service's whole description, and begins to roll it out.
    unary Write update_service(UpdateServiceRequest) -> ServiceInfo;
    /// Merges a change into a service's description, and begins to roll it out.
    unary Write patch_service(PatchServiceRequest) -> PatchServiceResponse;
    /// Begins to roll out the description from before the last update.
    unary Write roll_back_service(RollBackServiceRequest) -> ServiceInfo;
    /// Removes a service, and returns once its replicas are gone.
    unary Write delete_service(DeleteServiceRequest) -> DeleteServiceResponse;
    /// Gives the output of a service's replicas.
    stream Read stream_service_logs(StreamServiceLogsRequest) -> LogEntry;
}

calls! { StackServiceClient:
    /// Creates or updates a stack. It changes only what differs, and commits all of that or none.
    unary Write deploy_stack(DeployStackRequest) -> DeployStackResponse;
    /// Lists stacks.
    list stacks list_stacks(ListStacksRequest) -> StackInfo;
    /// Removes a stack, and returns once its replicas and networks are gone.
    unary Write delete_stack(DeleteStackRequest) -> DeleteStackResponse;
}
