//! What VMs use: networks, volumes, secrets and configs.

use ignite_proto::api::network_service_client::NetworkServiceClient;
use ignite_proto::api::secret_service_client::SecretServiceClient;
use ignite_proto::api::volume_service_client::VolumeServiceClient;

use super::prelude::*;

calls! { NetworkServiceClient:
    /// Creates a network.
    unary Write create_network(CreateNetworkRequest) -> NetworkInfo;
    /// Lists networks.
    list networks list_networks(ListNetworksRequest) -> NetworkInfo;
    /// Describes a network, and what is on it.
    unary Read get_network(GetNetworkRequest) -> NetworkInfo;
    /// Removes a network that nothing is on.
    unary Write delete_network(DeleteNetworkRequest) -> DeleteNetworkResponse;
}

calls! { VolumeServiceClient:
    /// Creates a volume, or returns the one that has that name, size and options.
    unary Write create_volume(CreateVolumeRequest) -> VolumeInfo;
    /// Lists volumes.
    list volumes list_volumes(ListVolumesRequest) -> VolumeInfo;
    /// Describes a volume.
    unary Read get_volume(GetVolumeRequest) -> VolumeInfo;
    /// Moves a volume that no VM is using to another node.
    unary Write move_volume(MoveVolumeRequest) -> VolumeInfo;
    /// Gives a tar of a volume's files as of one instant, also while a VM uses it.
    download Read export_volume(ExportVolumeRequest) -> Bytes;
    /// Adds a tar's files, all or none, to a volume that no VM is using. It is created if need be.
    upload Write import_volume(ImportVolumeRequest) -> VolumeInfo;
    /// Changes the size of a volume that no VM is using.
    unary Write resize_volume(ResizeVolumeRequest) -> VolumeInfo;
    /// Removes a volume, with its data.
    unary Write delete_volume(DeleteVolumeRequest) -> DeleteVolumeResponse;
}

calls! { SecretServiceClient:
    /// Stores a secret or a config.
    unary Write create_secret(PutSecretRequest) -> SecretInfo;
    /// Stores a new value, which the services that name it then roll out.
    unary Write update_secret(PutSecretRequest) -> SecretInfo;
    /// Lists secrets, or configs.
    list secrets list_secrets(ListSecretsRequest) -> SecretInfo;
    /// Describes a secret or a config, without its value.
    unary Read get_secret(GetSecretRequest) -> SecretInfo;
    /// Removes a secret or a config that nothing names.
    unary Write delete_secret(DeleteSecretRequest) -> DeleteSecretResponse;
}
