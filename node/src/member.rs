//! A node as a member of a swarm: everything that starts when it joins and stops when it leaves.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};

use ignite_proto::store::{self, Identity, NodeProcess, StartNode, request::Command};
use ignite_raft::{Raft, Timing};
use ignite_swarm::settings::Timings;
use ignite_teleport::Tuning;
use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cluster::{Cluster, Events, Machine, Peers, Roster, Samples};
use crate::config::DEFAULT_SNAPSHOT_EVERY;
use crate::error::{Context, Error, Result, blocking};
use crate::host::Host;
use crate::identity::{self, Tls};
use crate::images::Images;
use crate::network::Network;
use crate::secrets::SecretsKey;
use crate::worker::Worker;
use crate::{leader, peer, teleport};

pub struct Member {
    pub cluster_id: String,
    pub address: SocketAddr,
    pub cluster: Arc<Cluster>,
    pub images: Arc<Images>,
    pub network: Arc<Network>,
    pub worker: Arc<Worker>,
    tasks: TaskTracker,
    raft_threads: RaftThreads,
}

/// Raft has its own threads, so that busy guests or a teleport cannot cause an election.
struct RaftThreads {
    handle: Handle,
    runtime: Mutex<Option<Runtime>>,
}

impl RaftThreads {
    fn start() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name("raft").enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Mutex::new(Some(runtime)) })
    }

    /// Also ends every connection from another node, since their sockets are registered here.
    fn stop(&self) {
        if let Some(runtime) = self.runtime.lock().unwrap_or_else(PoisonError::into_inner).take() {
            runtime.shutdown_background();
        }
    }
}

impl Drop for RaftThreads {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Member {
    pub async fn start(
        host: Arc<Host>,
        mut identity: Identity,
        process: NodeProcess,
        listener: std::net::TcpListener,
    ) -> Result<Arc<Self>> {
        let address = listener.local_addr()?;
        let tls = Tls::new(&identity)?;
        let secrets = SecretsKey::load(&host.data.secrets_key())?;
        let damaged = |_| Error::internal("this node's stored WireGuard key is damaged");
        let wireguard_key = identity.wireguard_key[..].try_into().map_err(damaged)?;
        let tuning = Tuning {
            connections: host.config.teleport_connections.unwrap_or(Tuning::default().connections),
            offload: !host.config.no_udp_offload,
        };
        let endpoint = ignite_teleport::Endpoint::bind(address, tls.server()?, tuning)
            .context(format!("cannot listen on UDP {address}"))?;
        let store = ignite_image::Store::open(host.data.images())?;
        let roster = Arc::new(Roster::new(identity.roster.clone().unwrap_or_default()));
        let peers = Arc::new(Peers::new(roster.clone(), tls));

        let raft_threads = RaftThreads::start()?;
        let samples = Arc::new(Samples::default());
        let events = Arc::new(Events::default());
        let (machine, states) = Machine::new(roster.clone(), samples.clone(), events.clone());
        let first_timings = Timings::of(host.config.first_settings());
        let config = ignite_raft::Config {
            node_id: identity.node_id,
            cluster_id: identity.cluster_id.clone(),
            dir: host.data.raft(),
            timing: Timing::from_election_timeout(first_timings.election_timeout),
            snapshot_every: host.config.snapshot_every.unwrap_or(DEFAULT_SNAPSHOT_EVERY),
        };
        let opening =
            raft_threads.handle.spawn(Raft::open(config, Box::new(machine), peers.clone()));
        let cluster = Arc::new(Cluster {
            node_id: identity.node_id,
            process_id: process.id.clone(),
            raft: opening.await.map_err(Error::internal)??,
            peers,
            states,
            samples,
            events,
            stop: CancellationToken::new(),
        });
        if !std::mem::replace(&mut identity.has_log, true)
            && let Err(error) = identity::save(&host.data.identity(), &identity)
        {
            cluster.raft.shutdown().await;
            return Err(error);
        }
        let (id, moves) = (identity.node_id, identity.moves);
        roster.hear(vec![store::Member {
            id,
            address: address.to_string(),
            moves,
            ..Default::default()
        }]);

        let images = Arc::new(Images::new(store, cluster.clone(), &host.config));
        let network = Arc::new(Network::new(cluster.clone(), address, wireguard_key, &host.config));
        let worker = Worker::new(
            host.clone(),
            cluster.clone(),
            images.clone(),
            network.clone(),
            endpoint,
            secrets,
        );
        let member = Arc::new(Self {
            cluster_id: identity.cluster_id,
            address,
            cluster,
            images,
            network,
            worker,
            tasks: TaskTracker::new(),
            raft_threads,
        });
        if let Err(error) = peer::serve(&member, listener, &member.raft_threads.handle) {
            member.stop().await;
            return Err(error);
        }
        member.spawn(leader::run(member.cluster.clone()));
        member.spawn(member.clone().follow_settings());
        member.spawn(member.clone().work(process));
        let network = member.network.clone();
        member.tasks.spawn(async move { network.run().await });
        Ok(member)
    }

    /// Runs a task until the member stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.cluster.stop.clone().run_until_cancelled_owned(task));
    }

    async fn follow_settings(self: Arc<Self>) {
        let outcome =
            tokio::try_join!(identity::renew_certificate(&self.cluster), self.follow_timing());
        if let Err(error) = outcome
            && !self.cluster.stop.is_cancelled()
        {
            tracing::error!("cannot follow the swarm's settings: {error}");
        }
    }

    async fn follow_timing(&self) -> Result<()> {
        let cluster = &self.cluster;
        loop {
            let differs = |state: &Arc<ignite_swarm::State>| {
                let timing = Timing::from_election_timeout(state.timings().election_timeout);
                state.cluster().and(Some(timing)).filter(|timing| *timing != cluster.raft.timing())
            };
            let timing = cluster.watch(differs).await?;
            leader::step_down(cluster).await;
            cluster.raft.set_timing(timing).await?;
        }
    }

    /// A node learns what it owns from a committed entry of its own, never from its old log.
    async fn work(self: Arc<Self>, process: NodeProcess) {
        let (cluster, node_id) = (&self.cluster, self.cluster.node_id);
        let announced = async {
            cluster.watch(|state| state.node(node_id).map(drop)).await?;
            let worker = self.worker.clone();
            let saved = blocking(move || Ok::<_, Error>(worker.histories.saved())).await?;
            cluster
                .insist(Command::StartNode(StartNode { node_id, process: Some(process), saved }))
                .await
        };
        match announced.await {
            Ok(_) => tracing::info!("ready, at {}", self.address),
            Err(error) => return tracing::warn!("cannot take work: {error}"),
        }
        tokio::join!(
            self.worker.run(),
            self.images.keep(),
            self.worker.volumes.keep(),
            teleport::accept(&self.worker),
            teleport::drain::run(cluster)
        );
    }

    /// Stops the VMs and closes the store. Safe to call more than once.
    pub async fn stop(&self) {
        self.cluster.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.worker.stopped().await;
        self.network.stop().await;
        self.cluster.raft.shutdown().await;
        self.raft_threads.stop();
    }
}
