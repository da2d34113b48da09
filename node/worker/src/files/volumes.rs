//! The guests that serve this node's volumes: the VM that has the disk, or else a helper.

use std::collections::{BTreeSet, HashMap};
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use ignite_agent_client::{Agent, Process, run_to_end, tool};
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_proto::api::{Mount, VolumeRoute};
use ignite_proto::store::Volume;
use ignite_swarm::volume::options::is_shared;
use ignite_swarm::volume::{disks_of, volumes_by};
use ignite_swarm::{NodeId, State, VmView};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Files, Server, Session, over};
use crate::directory::CaptureRequest;
use crate::vm::capture::capture;
use crate::vm::helper::{self, Guest};
use crate::vm::lease::LeaseRenewer;

/// It has a process for each client.
const HELPER_MEMORY_MIB: u64 = 256;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Helper {
    agent: Agent,
    pub captures: mpsc::Sender<CaptureRequest>,
}

#[derive(Default)]
pub struct Helpers {
    /// By their volumes' ids. One that is starting is `None`.
    all: watch::Sender<HashMap<String, Option<Helper>>>,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Helpers {
    /// Waits for it to have started.
    pub async fn of(&self, volume: &Volume) -> Result<Helper> {
        let mut all = self.all.subscribe();
        let all = all.wait_for(|all| all.get(&volume.id).is_some_and(Option::is_some)).await;
        all.ok().and_then(|all| all.get(&volume.id)?.clone()).ok_or_else(Error::stopping)
    }

    /// Call once this node's VMs have ended.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

fn needs_helper(state: &State, volume: &Volume, node: NodeId) -> bool {
    volume.node_id == node
        && volume.r#move.is_none()
        && state.volume_holder(&volume.name).is_none()
        && state.volume_clients(&volume.name).next().is_some()
}

/// Has a guest end each server whose session is over, and so free its locks. A guest that has not
/// just booted may have some already.
pub async fn end_stale_servers(
    cluster: &Cluster,
    agent: &Agent,
    volumes: &[String],
    has_booted: bool,
) {
    let wanted = |state: &State| {
        let clients = volumes.iter().flat_map(|name| state.volume_clients(name));
        let sessions =
            clients.flat_map(Session::all_of).filter(|(_, it)| volumes.contains(&it.volume));
        BTreeSet::from_iter(sessions.map(|(session, _)| session.name()))
    };
    let mut known = has_booted.then(BTreeSet::new);
    while let Ok(now) =
        cluster.watch(|state| Some(wanted(state)).filter(|it| Some(it) != known.as_ref())).await
    {
        if known.is_none_or(|known| !known.is_subset(&now)) {
            let _ =
                run_to_end(agent, tool(["keep-servers".to_owned()].into_iter().chain(now.clone())))
                    .await;
        }
        known = Some(now);
    }
}

impl Files {
    /// A VM is refused a hibernation while it has clients, but one can join while it is being saved.
    pub async fn until_a_holder_sleeps(&self, client: &VmView) -> Error {
        let sleeper = |state: &Arc<State>| {
            volumes_by(client.spec(), VolumeRoute::Served).find_map(|name| {
                let holder = &state.volume_holder(name).filter(|it| it.is_hibernated())?.vm.name;
                Some(format!("the volume {name} is in use by {holder}, which is hibernated"))
            })
        };
        match self.cluster.watch(sleeper).await {
            Ok(cause) => Error::conflict(cause),
            Err(_) => pending().await,
        }
    }

    pub(super) async fn reach_volume(&self, session: &Session, mount: &Mount) -> Result<Server> {
        let state = self.cluster.state();
        let (agent, index) = match state.volume_holder(&mount.volume) {
            Some(holder) if holder.vm.paused => {
                return Err(Error::conflict(format!(
                    "{}, which has the volume, is paused",
                    holder.vm.name
                )));
            }
            Some(holder) => {
                let index = disks_of(holder.spec()).position(|it| it.volume == mount.volume);
                self.directory.running(holder.id()).await?.1.zip(index).ok_or_else(over)?
            }
            None => (self.helpers.of(state.find_volume(&mount.volume)?).await?.agent, 0),
        };
        let words = [
            "connect-volume".into(),
            session.name(),
            index.to_string(),
            mount.read_only.to_string(),
        ];
        let (input, output) = agent.exec(Process { stdin: true, ..tool(words) }).await?;
        Ok(Server::Guest(input, output))
    }

    pub(super) fn start_helpers(self: &Arc<Self>, state: &State) {
        for volume in
            state.served_volumes().filter(|it| needs_helper(state, it, self.cluster.node_id))
        {
            if !self.helpers.all.borrow().contains_key(&volume.id) {
                self.helpers.all.send_modify(|all| drop(all.insert(volume.id.clone(), None)));
                self.helpers.tasks.spawn(self.clone().keep_helper(volume.clone()));
            }
        }
    }

    async fn keep_helper(self: Arc<Self>, volume: Volume) {
        if let Err(error) = self.run_helper(&volume).await {
            tracing::warn!("cannot serve the volume {}: {error}", volume.name);
            self.helpers.stop.run_until_cancelled(tokio::time::sleep(RETRY_PAUSE)).await;
        }
        self.helpers.all.send_modify(|all| drop(all.remove(&volume.id)));
        self.again.notify_one();
    }

    async fn run_helper(&self, volume: &Volume) -> Result<()> {
        let (me, same) = (self.cluster.node_id, volume.clone());
        let is_needed = move |state: &State| {
            let now = state
                .volume(&same.name)
                .filter(|it| (&it.id, it.generation) == (&same.id, same.generation));
            now.is_some_and(|volume| needs_helper(state, volume, me))
        };
        let unneeded = async {
            if self.cluster.watch(|state| (!is_needed(state)).then_some(())).await.is_err() {
                self.helpers.stop.cancelled().await;
            }
        };
        let mut unneeded = std::pin::pin!(unneeded);
        let (volumes, length) = (&self.builder.volumes, self.cluster.state().timings().lease);
        let prepare = async {
            let claim = volumes.open(&volume.name).await?;
            let renewer = match is_shared(&volume.options) {
                true => Some(
                    LeaseRenewer::for_as_long_as(&self.cluster, length, is_needed.clone()).await?,
                ),
                false => None,
            };
            Ok::<_, Error>((claim, renewer, volumes.workspace().await?))
        };
        let (claim, renewer, workspace) = tokio::select! {
            biased;
            () = &mut unneeded => return Ok(()),
            prepared = prepare => prepared?,
        };
        let guest = Guest {
            disks: &[helper::Volume::Write(&claim.path)],
            memory_mib: HELPER_MEMORY_MIB,
            renewer,
        };
        let (instance, agent) = helper::start(&self.builder, &workspace, guest, pending()).await?;
        let (captures, mut requests) = mpsc::channel(4);
        let publish = |helper| {
            self.helpers.all.send_modify(|all| drop(all.insert(volume.id.clone(), helper)))
        };
        publish(Some(Helper { agent: agent.clone(), captures }));
        let take_captures = async {
            while let Some((request, result)) = requests.recv().await {
                let _ = result.send(capture(&instance, false, request).await);
                instance.set_paused(false).await?;
            }
            Ok(())
        };
        let prune = async {
            end_stale_servers(&self.cluster, &agent, std::slice::from_ref(&volume.name), true)
                .await;
            pending().await
        };
        let outcome = tokio::select! {
            () = unneeded => Ok(()),
            error = helper::failure(&instance) => Err(error),
            outcome = take_captures => outcome,
            never = prune => never,
        };
        publish(None);
        // A capture may have left it paused.
        let _ = instance.set_paused(false).await;
        outcome.and(helper::finish(instance).await)
    }
}
