//! Founding a swarm, and joining one.

use std::io::Read;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use ignite_proto::peer::{JoinRequest, admission_client::AdmissionClient};
use ignite_proto::store::{
    Availability, Identity, InitCluster, Node, NodeProcess, Settings, request::Command,
};
use ignite_swarm::address::{Pool, check_clear_of};
use ignite_swarm::plan::seats;
use tokio::time::timeout;

use super::{Membership, address};
use crate::backup;
use crate::cluster::{ALPN_PEER, connect};
use crate::error::{Context, Error, Result, blocking};
use crate::files::{remove_tree, sync_dir, write_atomically};
use crate::identity::{self, IDENTITY_VERSION, NodeKey, Token};
use crate::member::Member;
use crate::secrets::SecretsKey;

const ADMISSION_TIMEOUT: Duration = Duration::from_secs(20);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(120);
const PROMOTION_TIMEOUT: Duration = Duration::from_secs(10);

/// A node that holds its ports and its key, and is in no swarm yet.
struct Newcomer {
    listener: TcpListener,
    process: NodeProcess,
    node: Node,
    /// Lacks what only the swarm can give.
    identity: Identity,
    /// A founder's own. One that joins is given the swarm's.
    secrets_key: Bytes,
}

impl Membership {
    async fn newcomer(&self, address: SocketAddr) -> Result<Newcomer> {
        let listener = address::listen(address).await?;
        let process = self.host.new_process(listener.local_addr()?, 0).await?;
        let (key, wireguard_key) = (NodeKey::generate()?, ignite_net::generate_key());
        let node = Node {
            id: key.id,
            name: self.host.name.clone(),
            public_key: key.public,
            wireguard_key: ignite_net::public_key(&wireguard_key).to_vec().into(),
            process: Some(process.clone()),
            ..Node::default()
        };
        let identity = Identity {
            version: IDENTITY_VERSION,
            node_id: key.id,
            address: process.address.clone(),
            key: key.private,
            wireguard_key: wireguard_key.to_vec().into(),
            ..Identity::default()
        };
        Ok(Newcomer { listener, process, node, identity, secrets_key: SecretsKey::generate() })
    }

    /// Clears away what an earlier swarm left.
    async fn make_room(&self) -> Result<()> {
        self.clear().await?;
        Ok(self.host.data.create_swarm()?)
    }

    async fn settle(self: &Arc<Self>, newcomer: Newcomer) -> Result<Arc<Member>> {
        write_atomically(&self.host.data.secrets_key(), &newcomer.secrets_key)?;
        identity::save(&self.host.data.identity(), &newcomer.identity)?;
        self.start(newcomer.identity, newcomer.process, newcomer.listener).await
    }

    /// The address in a request, or else the daemon's own setting.
    fn advertised(&self, asked: &str, towards: SocketAddr) -> Result<SocketAddr> {
        let configured = self.host.config.advertise_addr.as_deref().filter(|_| asked.is_empty());
        address::advertised(configured.unwrap_or(asked), towards)
    }

    pub async fn init(self: &Arc<Self>, advertise: &str, pool: &str) -> Result<Arc<Member>> {
        let settings = self.host.config.first_settings();
        self.found(advertise, Pool::parse(pool)?, settings, None).await
    }

    pub async fn restore(
        self: &Arc<Self>,
        advertise: &str,
        secrets_key: Bytes,
        file: impl Read + Send + 'static,
    ) -> Result<Arc<Member>> {
        let key =
            Some(secrets_key).filter(|key| !key.is_empty()).map(SecretsKey::parse).transpose()?;
        let backup = blocking(move || backup::Reader::open(Box::new(file), key)).await?;
        self.found(advertise, backup.pool, backup.settings, Some(backup)).await
    }

    /// All or nothing, also across a crash.
    async fn found(
        self: &Arc<Self>,
        advertise: &str,
        pool: Pool,
        settings: Settings,
        backup: Option<backup::Reader>,
    ) -> Result<Arc<Member>> {
        let _changing = self.lock_alone().await?;
        let address = self.advertised(advertise, address::BEYOND_THIS_NETWORK)?;
        let mut newcomer = self.newcomer(address).await?;
        let mend = if backup.is_some() { "--advertise-addr" } else { "--default-addr-pool" };
        check_clear_of(pool.0, &newcomer.node).context(format!("give another {mend}"))?;
        if backup.is_some() {
            // No replica may take an address before every service has its own back.
            newcomer.node.set_availability(Availability::Pause);
        }
        let founding = async {
            let member = self.begin_founding(newcomer, pool, settings).await?;
            if let Some(backup) = backup {
                backup.restore(&member).await?;
            }
            remove_tree(&self.host.data.founding())?;
            sync_dir(&self.host.data.swarm())?;
            Ok(member)
        };
        let founded = founding.await;
        if founded.is_err() {
            self.clear().await?;
        }
        founded
    }

    async fn begin_founding(
        self: &Arc<Self>,
        mut newcomer: Newcomer,
        pool: Pool,
        settings: Settings,
    ) -> Result<Arc<Member>> {
        let (mut cluster, node) = (identity::create_authority()?, newcomer.node.clone());
        (cluster.address_pool, cluster.settings) = (Some(pool.to_record()), Some(settings));
        newcomer.identity.cluster_id = cluster.id.clone();
        newcomer.identity.ca_certificate = cluster.ca_certificate.clone();
        newcomer.identity.certificate = identity::issue(&cluster, node.id, &node.public_key)?;

        let data = &self.host.data;
        self.make_room().await?;
        write_atomically(&data.founding(), b"")?;
        let member = self.settle(newcomer).await?;
        member.cluster.raft.initialize().await?;
        let init = InitCluster { cluster: Some(cluster), node: Some(node) };
        member.cluster.propose(Command::InitCluster(init)).await?;
        Ok(member)
    }

    pub async fn join(
        self: &Arc<Self>,
        token: &str,
        through: &str,
        advertise: &str,
    ) -> Result<Arc<Member>> {
        let token: Token = token.parse()?;
        let changing = self.lock_alone().await?;
        let through = address::resolve(through).await?;
        let mut newcomer = self.newcomer(self.advertised(advertise, through)?).await?;
        timeout(ADMISSION_TIMEOUT, seek_admission(&mut newcomer, token, through))
            .await
            .unwrap_or_else(|_| {
                Err(Error::unavailable(format!("{through} did not answer in time")))
            })
            .context("cannot join")?;
        self.make_room().await?;
        let member = self.settle(newcomer).await?;
        drop(changing);
        catch_up(&member).await?;
        Ok(member)
    }
}

async fn seek_admission(newcomer: &mut Newcomer, token: Token, through: SocketAddr) -> Result<()> {
    let request = JoinRequest { secret: token.secret.clone(), node: Some(newcomer.node.clone()) };
    let authority = Arc::new(OnceLock::new());
    let channel = connect(through, identity::joining_config(token, authority.clone())?, ALPN_PEER);
    let admitted = AdmissionClient::new(channel.await?).join(request).await?.into_inner();
    let identity = &mut newcomer.identity;
    identity.ca_certificate = authority.get().cloned().unwrap_or_default();
    identity.cluster_id = admitted.cluster_id;
    identity.certificate = admitted.certificate;
    identity.roster = admitted.roster;
    newcomer.secrets_key = admitted.secrets_key;
    Ok(())
}

/// Waits for the state and, if there is a seat, for a vote, so that the swarm is as strong as it
/// looks by the time `join` returns.
async fn catch_up(member: &Member) -> Result<()> {
    let (cluster, me) = (&member.cluster, member.cluster.node_id);
    timeout(CATCH_UP_TIMEOUT, cluster.watch(|state| state.node(me).map(drop))).await.map_err(|_| {
        Error::unavailable(format!(
            "this node has joined but has not caught up yet; check that the others can reach {}",
            member.address
        ))
    })??;
    let mut statuses = cluster.raft.status();
    let seated = statuses.wait_for(|status| {
        let state = cluster.state();
        let count_ready =
            |ids: &mut dyn Iterator<Item = u64>| ids.filter(|id| state.is_ready(*id)).count();
        let ready = count_ready(&mut state.nodes().map(|node| node.id));
        !status.joint && count_ready(&mut status.voters.iter().copied()) >= seats(ready)
    });
    // Promotion goes on by itself if it takes longer.
    let _ = timeout(PROMOTION_TIMEOUT, seated).await;
    Ok(())
}
