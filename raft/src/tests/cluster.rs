//! A cluster on loopback. Each node has a runtime of its own, as in the product, and the test
//! calls it from another.

use std::collections::{BTreeMap, BTreeSet};
use std::future;
use std::net::SocketAddr;
use std::ops::Index;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::service::InterceptorLayer;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};

use super::kv::View;
use super::{Disk, eventually, until};
use crate::{Applied, BoxError, Config, Dialer, Error, IsMember, NodeId, Raft, Timing};

pub const CLUSTER_ID: &str = "test";

/// For tests in which the leader stays: no hiccup of the machine is long enough to depose it.
pub fn steady() -> Timing {
    let heartbeat = Duration::from_secs(1);
    Timing { heartbeat, ..Timing::from_election_timeout(Duration::from_secs(20)) }
}

/// For tests that wait for an election.
pub fn lively() -> Timing {
    Timing { request_timeout: Duration::from_secs(60), ..Timing::default() }
}

/// For tests that wait for a request to fail.
pub fn impatient() -> Timing {
    Timing { request_timeout: Duration::from_secs(2), ..Timing::default() }
}

#[derive(Clone, Default)]
pub struct Switch {
    addresses: Arc<Mutex<BTreeMap<NodeId, SocketAddr>>>,
    isolated: watch::Sender<BTreeSet<NodeId>>,
    /// Pairs that cannot hear each other, the lower id first.
    cut: watch::Sender<BTreeSet<(NodeId, NodeId)>>,
    /// No caller is taken for a member any more.
    pub disowns_callers: Arc<AtomicBool>,
    /// In each direction.
    delay: watch::Sender<Duration>,
}

/// Copies until either end closes. Each piece is held up, and does not hold up the next.
async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: watch::Sender<Duration>) {
    let (pieces, mut arriving) = mpsc::channel(64);
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await {
            let due =
                Some(*delay.borrow()).filter(|it| !it.is_zero()).map(|it| Instant::now() + it);
            let _ = pieces.send((due, buffer[..length].to_vec())).await;
        }
    };
    let write = async move {
        while let Some((due, piece)) = arriving.recv().await {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            let _ = to.write_all(&piece).await;
        }
    };
    tokio::join!(read, write);
}

pub struct Port(pub NodeId, pub Switch);

impl Dialer for Port {
    /// Connects through a relay. When either end is isolated, the connection goes dark for good,
    /// without being closed.
    fn dial(&self, to: NodeId) -> BoxFuture<'static, Result<Channel, BoxError>> {
        let from = self.0;
        let address = self.1.addresses.lock().unwrap().get(&to).copied();
        let mut isolated = self.1.isolated.subscribe();
        let (mut cut, delay) = (self.1.cut.subscribe(), self.1.delay.clone());
        Box::pin(async move {
            // As long as the handshakes of TCP and TLS would take.
            let handshakes = *delay.borrow() * 4;
            sleep(handshakes).await;
            let far = TcpStream::connect(address.ok_or("the node is down")?).await?;
            let relay = TcpListener::bind("127.0.0.1:0").await?;
            let endpoint = Endpoint::from_shared(format!("http://{}", relay.local_addr()?))?;
            tokio::spawn(async move {
                let (near, _) = relay.accept().await?;
                drop(relay);
                near.set_nodelay(true)?;
                far.set_nodelay(true)?;
                let (near, far) = (near.into_split(), far.into_split());
                let mut both_ways =
                    pin!(join(carry(near.0, far.1, delay.clone()), carry(far.0, near.1, delay)));
                tokio::select! {
                    biased;
                    _ = isolated.wait_for(|all| all.contains(&from) || all.contains(&to)) => {}
                    _ = cut.wait_for(|all| all.contains(&(from.min(to), from.max(to)))) => {}
                    _ = &mut both_ways => return std::io::Result::Ok(()),
                }
                future::pending().await
            });
            Ok(endpoint.connect().await?)
        })
    }
}

pub struct Node {
    pub raft: Raft,
    pub view: View,
    pub disk: Disk,
    runtime: Option<Runtime>,
}

impl Drop for Node {
    fn drop(&mut self) {
        self.disk.set(|disk| (disk.held, disk.full) = (false, false));
        // Waited for, on a thread that may block, so that the database is closed before the
        // process exits.
        let runtime = self.runtime.take();
        std::thread::spawn(move || drop(runtime)).join().unwrap();
    }
}

pub struct Cluster {
    pub nodes: BTreeMap<NodeId, Node>,
    pub switch: Switch,
    timing: Timing,
    snapshot_every: u64,
    dir: TempDir,
}

impl Index<NodeId> for Cluster {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[&id]
    }
}

impl Cluster {
    /// Nodes 1 to `voters`, founded by node 1.
    pub async fn new(voters: u64, timing: Timing) -> Self {
        Self::compacting(voters, timing, 10_000).await
    }

    pub async fn compacting(voters: u64, timing: Timing, snapshot_every: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let (nodes, switch) = Default::default();
        let mut cluster = Self { nodes, switch, timing, snapshot_every, dir };
        cluster.start(1).await;
        eventually("a founder", async || cluster[1].raft.initialize().await.ok()).await;
        for id in 2..=voters {
            cluster.join(id).await;
        }
        cluster.on_leader(async |raft| raft.set_voters((1..=voters).collect()).await).await;
        cluster.converge().await;
        cluster.settle().await;
        cluster
    }

    pub fn config(&self, node_id: NodeId) -> Config {
        Config {
            node_id,
            cluster_id: CLUSTER_ID.into(),
            dir: self.dir.path().join(node_id.to_string()),
            timing: self.timing,
            snapshot_every: self.snapshot_every,
            commit_span: |_| Default::default(),
        }
    }

    pub async fn start(&mut self, id: NodeId) {
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (view, disk) = (View::default(), Disk::default());
        let dialer = Arc::new(Port(id, self.switch.clone()));
        let open =
            Raft::open_on(self.config(id), view.machine(), dialer, disk.sync_fn(), disk.room_fn());
        let disowns = self.switch.disowns_callers.clone();
        let is_member = IsMember(Arc::new(move || !disowns.load(SeqCst)));
        let admit = InterceptorLayer::new(move |mut request: tonic::Request<()>| {
            request.extensions_mut().insert(is_member.clone());
            Ok(request)
        });
        let serve = runtime.spawn(async {
            let raft = open.await.unwrap();
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            tokio::spawn(
                Server::builder()
                    .layer(admit)
                    .add_routes(raft.routes())
                    .serve_with_incoming(incoming),
            );
            (raft, address)
        });
        let (raft, address) = serve.await.unwrap();
        self.switch.addresses.lock().unwrap().insert(id, address);
        self.nodes.insert(id, Node { raft, view, disk, runtime: Some(runtime) });
    }

    pub async fn join(&mut self, id: NodeId) {
        self.start(id).await;
        self.on_leader(async |raft| raft.add_learner(id).await).await;
    }

    pub async fn stop(&mut self, id: NodeId) {
        self.switch.addresses.lock().unwrap().remove(&id);
        self.nodes.remove(&id).unwrap().raft.shutdown().await;
    }

    pub fn isolate(&self, ids: &[NodeId]) {
        self.switch.isolated.send_replace(ids.iter().copied().collect());
    }

    pub fn cut(&self, a: NodeId, b: NodeId) {
        self.switch.cut.send_modify(|all| all.extend([(a.min(b), a.max(b))]));
    }

    pub fn delay(&self, each_way: Duration) {
        self.switch.delay.send_replace(each_way);
    }

    pub fn heal(&self) {
        self.isolate(&[]);
        self.switch.cut.send_replace(BTreeSet::new());
    }

    /// The node that has just proved that it leads.
    pub async fn leader(&self) -> NodeId {
        eventually("a leader", async || {
            let isolated = self.switch.isolated.borrow().clone();
            let claims = self.nodes.iter().filter(|(id, node)| {
                !isolated.contains(id) && node.raft.status().borrow().leader == Some(**id)
            });
            let (id, node) = claims.max_by_key(|(_, node)| node.raft.status().borrow().term)?;
            node.raft.confirm_here().await.ok().map(|_| *id)
        })
        .await
    }

    pub fn others(&self, id: NodeId) -> Vec<NodeId> {
        self.nodes.keys().copied().filter(|&other| other != id).collect()
    }

    /// Repeats `request` on whichever node leads until it succeeds.
    pub async fn on_leader<T>(&self, request: impl AsyncFn(&Raft) -> Result<T, Error>) -> T {
        eventually("the leader's consent", async || {
            let outcome = request(&self[self.leader().await].raft).await;
            outcome.inspect_err(|error| eprintln!("trying again: {error}")).ok()
        })
        .await
    }

    pub async fn write(&self, command: Bytes) -> Applied {
        self.on_leader(async |raft| raft.propose(command.clone()).await).await
    }

    /// Waits until no follower has anything left to sync.
    pub async fn settle(&self) {
        let leader = &self[self.leader().await].raft;
        until("no follower lags", || {
            leader.followers().is_some_and(|all| all.values().all(|one| one.lag == Some(0)))
        })
        .await;
    }

    /// Waits until every node has all that is committed, and checks that they hold the same.
    pub async fn converge(&self) {
        for node in self.nodes.values() {
            eventually("a barrier", async || node.raft.barrier().await.ok()).await;
        }
        let states = eventually("the same index everywhere", async || {
            let states: Vec<_> = self.nodes.values().map(|node| node.view.now()).collect();
            states.iter().all(|state| state.index == states[0].index).then_some(states)
        })
        .await;
        assert!(states.iter().all(|state| state.records == states[0].records), "nodes differ");
        // A status is published a moment after the entries that it follows from.
        until("the same members everywhere", || {
            let statuses = self.nodes.values().map(|node| node.raft.status().borrow().clone());
            let members = statuses.map(|status| (status.voters, status.learners, status.joint));
            members.collect::<BTreeSet<_>>().len() == 1
        })
        .await;
    }
}
