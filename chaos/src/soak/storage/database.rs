//! The service under test, and a client for each of its VMs.
//!
//! A client dials its VM from that VM's own node, past the balancer and any cut. So it would hear an
//! old writer that the swarm has already given up.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ignite_client::api::{CreateServiceRequest, Mount, VmInfo, VmSpec, VmState};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::ledger::Ledger;
use super::postgres::Session;
use crate::host::patience;
use crate::swarm::{Node, Swarm};

const NAME: &str = "db";
const COMMAND: &str = "postgres -c fsync=on -c recovery_init_sync_method=syncfs";
const BETWEEN_ROWS: Duration = Duration::from_millis(20);
const BETWEEN_DIALS: Duration = Duration::from_millis(100);

/// Of one attempt that may have gone to the dead.
fn call_limit() -> Duration {
    patience() / 30
}

#[derive(Clone)]
pub struct Replica {
    /// How many ran before it.
    pub number: usize,
    /// Among the swarm's hosts.
    pub host: usize,
    id: String,
    netns: PathBuf,
    address: Ipv4Addr,
}

#[derive(Default)]
pub struct Database {
    pub replicas: Vec<Replica>,
    ledger: Arc<Mutex<Ledger>>,
    clients: Vec<JoinSet<()>>,
}

impl Database {
    pub async fn create(through: &Node, image: String, volume: &str) -> Result<Self> {
        let spec = VmSpec {
            image,
            command: COMMAND.split(' ').map(String::from).collect(),
            memory_mb: 128,
            disk_mb: 64,
            mounts: vec![Mount {
                volume: volume.into(),
                target: "/data".into(),
                ..Mount::default()
            }],
            ..VmSpec::default()
        };
        let (name, spec) = (NAME.into(), Some(spec));
        let request = CreateServiceRequest { name, spec, no_pull: true, ..Default::default() };
        through.client.create_service(request).await?;
        Ok(Self::default())
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    /// The replica that runs, as `through` knows it. A new one is given its client.
    pub async fn find(&mut self, swarm: &Swarm, through: &Node) -> Result<Replica> {
        let vm = timeout(call_limit(), through.client.get_vm(&format!("{NAME}.1"))).await??;
        let is_running = vm.wanted && vm.status() == VmState::Running;
        ensure!(is_running, "the replica is {:?} on {:?}. {}", vm.status(), vm.node, vm.reason);
        match self.replicas.iter().find(|replica| replica.id == vm.id) {
            Some(known) => Ok(known.clone()),
            None => self.adopt(swarm.named(&vm.node)?, vm),
        }
    }

    fn adopt(&mut self, node: &Node, vm: VmInfo) -> Result<Replica> {
        let (number, netns, address) = (self.replicas.len(), node.netns.clone(), vm.ip.parse()?);
        let replica = Replica { number, host: node.index, id: vm.id, netns, address };
        let (target, ledger, mut client) = (replica.clone(), self.ledger.clone(), JoinSet::new());
        client.spawn(async move {
            while target.insert_rows(&ledger).await.is_err() {
                sleep(BETWEEN_DIALS).await;
            }
        });
        self.clients.push(client);
        self.replicas.push(replica.clone());
        Ok(replica)
    }

    /// Ends every client but the newest.
    pub fn forget_the_dead(&mut self) {
        self.clients.drain(..self.clients.len().saturating_sub(1));
    }
}

impl Replica {
    pub async fn connect(&self) -> Result<Session> {
        let mut session = timeout(call_limit(), Session::open(&self.netns, self.address)).await??;
        // Its address may have gone to another by now.
        let name = session.query("SELECT pg_read_file('/proc/sys/kernel/hostname')").await?;
        let name = name.first().context("it has no name")?.trim();
        ensure!(self.id.starts_with(name), "{name} has answered in place of {}", self.id);
        Ok(session)
    }

    async fn insert_rows(&self, ledger: &Mutex<Ledger>) -> Result<()> {
        let mut session = self.connect().await?;
        // Each time, so that a database which has lost everything gets as far as its audit.
        session
            .query("CREATE TABLE IF NOT EXISTS ledger (n bigint PRIMARY KEY, line text)")
            .await?;
        loop {
            let row = lock(ledger).next_row(self.number);
            session.query(&format!("INSERT INTO ledger VALUES ({}, '{row}')", row.number)).await?;
            lock(ledger).acknowledged.push(row);
            sleep(BETWEEN_ROWS).await;
        }
    }

    /// The rows at one instant, as the table has them and as its index finds them.
    pub async fn read(&self) -> Result<[Vec<String>; 2]> {
        let mut session = self.connect().await?;
        let settings = session.query("SHOW fsync; SHOW data_checksums").await?;
        ensure!(settings == ["on", "on"], "fsync and data_checksums are {settings:?}");
        session.query("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        let stored = session.query("SELECT line FROM ledger ORDER BY n + 0").await?;
        let by_index = "SET enable_seqscan = off; SET enable_sort = off; \
                        SELECT line FROM ledger ORDER BY n";
        Ok([stored, session.query(by_index).await?])
    }
}

fn lock(ledger: &Mutex<Ledger>) -> MutexGuard<'_, Ledger> {
    ledger.lock().unwrap_or_else(PoisonError::into_inner)
}
