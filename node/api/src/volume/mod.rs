//! `VolumeService`.

mod data;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result, to_the_end};
use ignite_node_common::stream::{Answers, answers};
use ignite_node_common::system::new_id;
use ignite_proto::api::volume_service_server::VolumeService;
use ignite_proto::api::{
    Chunk, CreateVolumeRequest, DeleteVolumeRequest, DeleteVolumeResponse, ExportVolumeRequest,
    GetVolumeRequest, ImportVolumeRequest, ListVolumesRequest, ListVolumesResponse,
    MoveVolumeRequest, ObjectKind, ResizeVolumeRequest, VolumeInfo,
};
use ignite_proto::store::{BeginVolumeMove, RemoveVolume, Volume, VolumeMove, request::Command};
use ignite_swarm::State;
use ignite_swarm::settings::check_labels;
use ignite_swarm::spec::check_name;
use ignite_swarm::volume::options::{Options, check_options};
use ignite_swarm::volume::resolve_size;
use tonic::{Code, Request, Streaming};

use crate::handler::{Api, Reply};
use crate::node;
use crate::page::{asked, filtered_page};

#[tonic::async_trait]
impl VolumeService for Api {
    type ExportVolumeStream = Answers<Chunk>;

    async fn create_volume(&self, request: Request<CreateVolumeRequest>) -> Reply<VolumeInfo> {
        Ok(create(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn list_volumes(
        &self,
        request: Request<ListVolumesRequest>,
    ) -> Reply<ListVolumesResponse> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        let request = request.get_ref();
        let (volumes, next_page_token) = filtered_page(
            state.volumes(),
            &request.filters,
            asked!(request),
            |it| it.name.clone(),
            |it| describe(&state, it),
        )?;
        Ok(ListVolumesResponse { volumes, next_page_token }.into())
    }

    async fn get_volume(&self, request: Request<GetVolumeRequest>) -> Reply<VolumeInfo> {
        let state = self.member()?.cluster.read_unless(request.get_ref().stale).await?;
        Ok(describe_named(&state, &request.get_ref().volume)?.into())
    }

    async fn move_volume(&self, request: Request<MoveVolumeRequest>) -> Reply<VolumeInfo> {
        Ok(move_to(&self.member()?.cluster, request.into_inner()).await?.into())
    }

    async fn export_volume(
        &self,
        request: Request<ExportVolumeRequest>,
    ) -> Reply<Self::ExportVolumeStream> {
        let cluster = self.member()?.cluster.clone();
        Ok(answers(|sink| data::export(cluster, request.into_inner().volume, sink)).into())
    }

    async fn import_volume(
        &self,
        request: Request<Streaming<ImportVolumeRequest>>,
    ) -> Reply<VolumeInfo> {
        let cluster = self.member()?.cluster.clone();
        let name = to_the_end(data::import(cluster.clone(), request.into_inner())).await?;
        Ok(describe_named(&*cluster.read().await?, &name)?.into())
    }

    async fn resize_volume(&self, request: Request<ResizeVolumeRequest>) -> Reply<VolumeInfo> {
        let (cluster, request) = (&self.member()?.cluster, request.into_inner());
        data::resize(cluster, &request).await?;
        Ok(describe_named(&*cluster.read().await?, &request.volume)?.into())
    }

    async fn delete_volume(
        &self,
        request: Request<DeleteVolumeRequest>,
    ) -> Reply<DeleteVolumeResponse> {
        let DeleteVolumeRequest { volume: name, force } = request.into_inner();
        self.member()?.cluster.propose(Command::RemoveVolume(RemoveVolume { name, force })).await?;
        Ok(DeleteVolumeResponse {}.into())
    }
}

pub fn declare(
    CreateVolumeRequest { name, size_mb, labels, options }: CreateVolumeRequest,
) -> Result<Volume> {
    let id = new_id();
    let name = if name.is_empty() { format!("volume-{id:.6}") } else { name };
    check_name("volume", &name)?;
    check_labels(&labels)?;
    check_options(&options)?;
    Ok(Volume { id, name, size_mib: resolve_size(size_mb)?, labels, options, ..Volume::default() })
}

/// Fails if a size was asked for, and the volume has another.
pub fn check_size(volume: &Volume, size_mb: u64) -> Result<()> {
    if size_mb == 0 || size_mb == volume.size_mib {
        return Ok(());
    }
    let (name, size) = (&volume.name, volume.size_mib);
    Err(Error::taken(
        ObjectKind::Volume,
        name,
        format!("the volume {name} exists with {size} MiB; `ignite volume resize` changes that"),
    ))
}

/// Fails if options were asked for, and the volume has others.
pub fn check_same_options(volume: &Volume, options: &Options) -> Result<()> {
    if options.is_empty() || *options == volume.options {
        return Ok(());
    }
    let name = &volume.name;
    let message = format!("the volume {name} exists with other options, which cannot change");
    Err(Error::taken(ObjectKind::Volume, name, message))
}

async fn create(cluster: &Cluster, request: CreateVolumeRequest) -> Result<VolumeInfo> {
    let (size_mb, volume) = (request.size_mb, declare(request)?);
    let (name, options) = (volume.name.clone(), volume.options.clone());
    let state = match cluster.propose(Command::CreateVolume(volume)).await {
        Err(error) if error.code == Code::AlreadyExists => cluster.read().await?,
        outcome => outcome?,
    };
    check_size(state.find_volume(&name)?, size_mb)?;
    check_same_options(state.find_volume(&name)?, &options)?;
    describe_named(&state, &name)
}

async fn move_to(cluster: &Cluster, request: MoveVolumeRequest) -> Result<VolumeInfo> {
    let (name, target) =
        (request.volume, node::find(cluster, &*cluster.read().await?, &request.to)?.id);
    let copy = Some(VolumeMove { id: new_id(), target });
    cluster
        .propose(Command::BeginVolumeMove(BeginVolumeMove {
            name: name.clone(),
            r#move: copy.clone(),
        }))
        .await?;
    let ended = cluster.wait(|state| {
        state.volume(&name).is_none_or(|it| it.r#move != copy).then(|| state.clone())
    });
    let state = ended.await?;
    match state.find_volume(&name)? {
        volume if volume.node_id == target => Ok(describe(&state, volume)),
        volume => {
            Err(Error::aborted(format!("the volume {name} stays where it is: {}", volume.problem)))
        }
    }
}

fn describe_named(state: &State, name: &str) -> Result<VolumeInfo> {
    Ok(describe(state, state.find_volume(name)?))
}

fn describe(state: &State, volume: &Volume) -> VolumeInfo {
    let holder = state.volume_holder(&volume.name);
    let target =
        volume.r#move.as_ref().map(|copy| copy.target).or(holder.and_then(|view| view.target()));
    let name_of = |node: Option<u64>| node.map(|id| state.node_name(id)).unwrap_or_default();
    VolumeInfo {
        id: volume.id.clone(),
        name: volume.name.clone(),
        size_mb: volume.size_mib,
        node: name_of(Some(volume.node_id).filter(|id| *id != 0)),
        vm: holder.map(|view| view.vm.name.clone()).unwrap_or_default(),
        users: state.volume_users(&volume.name).cloned().collect(),
        labels: volume.labels.clone(),
        stack: volume.stack.clone(),
        created_at: volume.created_at,
        moving_to: name_of(target),
        options: volume.options.clone(),
        served_to: state.volume_clients(&volume.name).map(|view| view.vm.name.clone()).collect(),
    }
}
