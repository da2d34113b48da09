//! Starts a node's layers when it enters a swarm, and stops them when it leaves.

use std::net::TcpListener;
use std::sync::Arc;

use ignite_node_api::Member;
use ignite_node_cluster::identity::{self, Tls};
use ignite_node_cluster::{Cluster, follow_settings, health, server};
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_network::Network;
use ignite_node_orchestrator::{drain, leader};
use ignite_node_storage::history::Histories;
use ignite_node_storage::host_paths::HostPaths;
use ignite_node_storage::images::Images;
use ignite_node_storage::secrets::SecretsKey;
use ignite_node_storage::volumes::Volumes;
use ignite_node_worker::{Builder, Worker};
use ignite_proto::store::{Identity, NodeProcess, StartNode, request::Command};
use ignite_swarm::settings::Timings;
use ignite_teleport::Endpoint;
use tokio_util::task::TaskTracker;

use crate::config::DEFAULT_SNAPSHOT_EVERY;
use crate::host::Host;

pub struct Layers {
    pub member: Arc<Member>,
    pub worker: Worker,
    tasks: TaskTracker,
}

impl Layers {
    pub async fn start(
        host: &Host,
        mut identity: Identity,
        process: NodeProcess,
        listener: TcpListener,
    ) -> Result<Arc<Self>> {
        let this = Arc::new(Self::open(host, &identity, &process, &listener).await?);
        let Member { cluster, secrets, network, .. } = &*this.member;
        let serve = || {
            if !std::mem::replace(&mut identity.has_log, true) {
                identity::save(&host.data.identity(), &identity)?;
            }
            let (routes, clients) = (this.worker.routes(), host.remote_clients.clone());
            server::serve(cluster, listener, routes, secrets.text.clone(), clients)
        };
        match serve() {
            Ok(serving) => this.spawn(serving),
            Err(error) => {
                this.stop().await;
                return Err(error);
            }
        }
        this.spawn(leader::run(cluster.clone()));
        this.spawn(follow_settings(cluster.clone()));
        this.spawn(this.clone().work(process, host.config.allowed_binds.clone()));
        let (cluster, overlay) = (cluster.clone(), network.clone());
        this.spawn(async move { health::ports::watch(&cluster, || overlay.silent_peers()).await });
        let network = network.clone();
        this.tasks.spawn(async move { network.run().await });
        Ok(this)
    }

    /// Makes each layer, from the bottom up. Only Raft runs yet.
    async fn open(
        host: &Host,
        identity: &Identity,
        process: &NodeProcess,
        listener: &TcpListener,
    ) -> Result<Self> {
        let (Host { config, data, .. }, address) = (host, listener.local_addr()?);
        let (tls, secrets) =
            (Tls::new(identity)?, Arc::new(SecretsKey::load(&data.secrets_key())?));
        let damaged = |_| Error::internal("this node's stored WireGuard key is damaged");
        let wireguard_key = identity.wireguard_key[..].try_into().map_err(damaged)?;
        let endpoint = Endpoint::bind(address, tls.server()?, config.teleport_tuning())
            .context(format!("cannot listen on UDP {address}"))?;
        let store = ignite_image::Store::open(data.images())?;

        let raft = ignite_node_cluster::Config {
            dir: data.raft(),
            address,
            process_id: process.id.clone(),
            election_timeout: Timings::of(config.first_settings()).election_timeout,
            snapshot_every: config.snapshot_every.unwrap_or(DEFAULT_SNAPSHOT_EVERY),
        };
        let cluster = Cluster::open(identity, tls, raft).await?;
        let images = Images::new(store, cluster.clone(), config.registries.clone());
        let network = Network::new(cluster.clone(), wireguard_key, config.resolv_conf.clone());
        let (images, network) = (Arc::new(images), Arc::new(network));
        let volumes =
            Arc::new(Volumes::new(data.volumes(), config.shared_dir.clone(), cluster.clone()));
        let host_paths = HostPaths::new(
            cluster.node_id,
            data.root().into(),
            config.allowed_binds.clone(),
            &identity.key,
        );
        let histories = Histories { vms: data.vms() };
        let builder = Builder {
            engine: host.engine.clone(),
            initramfs: data.initramfs(),
            console_copy: config.breakpoints.as_ref().map(|folder| folder.join("console")),
            cluster: cluster.clone(),
            network: network.clone(),
            images: images.clone(),
            volumes: volumes.clone(),
            host_paths: host_paths.clone(),
            histories: histories.clone(),
            secrets: secrets.clone(),
            fetching: Default::default(),
            warm_starts: Default::default(),
        };
        Ok(Self {
            member: Arc::new(Member {
                cluster,
                images,
                volumes,
                host_paths,
                histories,
                secrets,
                network,
            }),
            worker: Worker::new(builder, endpoint, config.breakpoints.clone()),
            tasks: TaskTracker::new(),
        })
    }

    /// Runs a task until the layers stop.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.member.cluster.stop.clone().run_until_cancelled_owned(task));
    }

    /// A node learns what it owns from a committed entry of its own, never from its old log.
    async fn work(self: Arc<Self>, process: NodeProcess, allowed_binds: Vec<String>) {
        let Member { cluster, images, volumes, histories, .. } = &*self.member;
        let (node_id, histories) = (cluster.node_id, histories.clone());
        let announced = async {
            cluster.watch(|state| state.node(node_id).map(drop)).await?;
            let saved = blocking(move || Ok::<_, Error>(histories.saved())).await?;
            let start = StartNode { node_id, process: Some(process), saved };
            cluster.propose_until_committed(Command::StartNode(start)).await
        };
        match announced.await {
            Ok(_) => tracing::info!("ready, at {}", cluster.address),
            Err(error) => return tracing::warn!("cannot take work: {error}"),
        }
        tokio::join!(
            self.worker.run(),
            images.keep(),
            volumes.keep(),
            volumes.keep_reporting(&allowed_binds),
            drain::run(cluster)
        );
    }

    /// Stops the VMs and closes the store. Safe to call more than once.
    pub async fn stop(&self) {
        self.member.cluster.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.worker.stopped().await;
        self.member.network.stop().await;
        self.member.cluster.close().await;
    }
}
