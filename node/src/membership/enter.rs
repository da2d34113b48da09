//! Founding a swarm, and joining one.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ignite_proto::peer::{JoinRequest, admission_client::AdmissionClient};
use ignite_proto::store::{Identity, InitCluster, Node, NodeProcess, request::Command};
use ignite_swarm::address::{Pool, check_clear_of};
use ignite_swarm::plan::MAX_VOTERS;
use tokio::time::timeout;

use super::{Membership, address};
use crate::cluster::{ALPN_PEER, connect};
use crate::data_dir::{remove_tree, sync_dir, write_atomically};
use crate::error::{Context, Error, Result};
use crate::identity::{self, IDENTITY_VERSION, NodeKey, Token};
use crate::member::Member;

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
}

impl Membership {
    async fn newcomer(&self, address: SocketAddr) -> Result<Newcomer> {
        let listener = address::listen(address).await?;
        let process = self.host.new_process(listener.local_addr()?).await?;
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
        Ok(Newcomer { listener, process, node, identity })
    }

    /// Clears away what an earlier swarm left.
    async fn make_room(&self) -> Result<()> {
        self.clear().await?;
        Ok(self.host.data.create_swarm()?)
    }

    async fn settle(self: &Arc<Self>, newcomer: Newcomer) -> Result<Arc<Member>> {
        identity::save(&self.host.data.identity(), &newcomer.identity)?;
        self.start(newcomer.identity, newcomer.process, newcomer.listener).await
    }

    pub async fn init(self: &Arc<Self>, advertise: &str, pool: &str) -> Result<Arc<Member>> {
        let pool = Pool::parse(pool)?;
        let _changing = self.lock_alone().await?;
        let address = address::advertised(advertise, address::BEYOND_THIS_NETWORK)?;
        let newcomer = self.newcomer(address).await?;
        check_clear_of(pool.0, &newcomer.node).context("give another --default-addr-pool")?;
        let founded = self.found(newcomer, pool).await;
        if founded.is_err() {
            self.clear().await?;
        }
        founded
    }

    async fn found(self: &Arc<Self>, mut newcomer: Newcomer, pool: Pool) -> Result<Arc<Member>> {
        let (mut cluster, node) = (identity::create_authority()?, newcomer.node.clone());
        cluster.address_pool = Some(pool.to_record());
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
        remove_tree(&data.founding())?;
        sync_dir(&data.swarm())?;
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
        let mut newcomer = self.newcomer(address::advertised(advertise, through)?).await?;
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
        !status.joint && (status.voters.contains(&me) || status.voters.len() >= MAX_VOTERS)
    });
    // Promotion goes on by itself if it takes longer.
    let _ = timeout(PROMOTION_TIMEOUT, seated).await;
    Ok(())
}
