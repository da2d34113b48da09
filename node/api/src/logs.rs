//! Reads logs from whichever node has them, following a VM as it moves.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, MOVED, Result};
use ignite_node_common::stream::Sink;
use ignite_node_common::system::now_ms;
use ignite_proto::api::{LogEntry, LogOptions};
use ignite_proto::peer::ReadLogRequest;
use ignite_swarm::{NodeId, VmView};
use tokio::task::JoinSet;
use tonic::{Code, Streaming};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Bounds the streams that one `service logs` opens.
const MAX_REPLICAS_READ: usize = 2000;

/// Reads one VM's log, with no gap or repeat across teleports and broken connections.
pub struct Reader {
    cluster: Arc<Cluster>,
    request: ReadLogRequest,
    open: Option<Open>,
}

struct Open {
    node: NodeId,
    batches: Streaming<ignite_proto::peer::LogBatch>,
    /// An entry with all but its content.
    template: LogEntry,
}

impl Reader {
    pub fn new(cluster: Arc<Cluster>, request: ReadLogRequest) -> Self {
        Self { cluster, request, open: None }
    }

    fn follows(&self) -> bool {
        self.request.options.is_some_and(|options| options.follow)
    }

    /// `None` at the end of the log, or once the VM is gone.
    pub async fn next(&mut self) -> Result<Option<Vec<LogEntry>>> {
        loop {
            match self.next_batch().await {
                Err(error)
                    if error.code == MOVED || self.follows() && error.code == Code::Unavailable =>
                {
                    self.open = None;
                    let pause =
                        self.cluster.stop.run_until_cancelled(tokio::time::sleep(RETRY_PAUSE));
                    pause.await.ok_or_else(Error::stopping)?;
                }
                result => return result,
            }
        }
    }

    async fn next_batch(&mut self) -> Result<Option<Vec<LogEntry>>> {
        if self.open.is_none() {
            self.open = self.connect().await?;
        }
        let Some(open) = &mut self.open else { return Ok(None) };
        let batch = tokio::select! {
            batch = open.batches.message() => batch?,
            down = self.cluster.watch(|state| (!state.is_ready(open.node)).then_some(())) => {
                return Err(down.err().unwrap_or_else(ignite_node_common::error::moved));
            }
        };
        let Some(batch) = batch else { return Ok(None) };
        self.request.position = Some(batch.position);
        let entry = |record: ignite_proto::store::LogRecord| LogEntry {
            data: record.data,
            stderr: record.stderr,
            time: record.time,
            ..open.template.clone()
        };
        Ok(Some(
            batch.records.into_iter().filter(|record| !record.data.is_empty()).map(entry).collect(),
        ))
    }

    async fn connect(&mut self) -> Result<Option<Open>> {
        let (cluster, id, follows) = (&self.cluster, &self.request.vm_id, self.follows());
        // A VM that is waiting for a node has no log yet.
        let placed = cluster.watch(|state| {
            let is_waiting =
                state.vm(id).is_some_and(|view| view.node().is_none() && view.is_wanted());
            (!is_waiting || !follows).then(|| state.clone())
        });
        let state = placed.await?;
        let Some((view, node)) = state.vm(id).and_then(|view| Some((view, view.node()?))) else {
            return Ok(None);
        };
        let (vm_name, node_name) = (view.vm.name.clone(), state.node_name(node));
        if !state.is_ready(node) {
            return Err(Error::conflict(out_of_reach(&vm_name, &node_name)));
        }
        let request = ReadLogRequest { index: cluster.raft.applied(), ..self.request.clone() };
        let batches = cluster.peers.client(node)?.read_log(request).await;
        let batches = batches.context(format!("cannot reach {node_name}"))?.into_inner();
        let template =
            LogEntry { vm_id: id.clone(), vm_name, node: node_name, ..LogEntry::default() };
        Ok(Some(Open { node, batches, template }))
    }
}

fn out_of_reach(vm_name: &str, node_name: &str) -> String {
    format!("the log of {vm_name} is on {node_name}, which is down")
}

pub async fn of_vm(
    cluster: Arc<Cluster>,
    vm_id: String,
    options: LogOptions,
    sink: Sink<LogEntry>,
) -> Result<()> {
    let request = ReadLogRequest { vm_id, options: Some(options), ..ReadLogRequest::default() };
    let mut reader = Reader::new(cluster, request);
    while let Some(entries) = reader.next().await? {
        for entry in entries {
            sink.send(entry).await?;
        }
    }
    Ok(())
}

/// Replicas on nodes that are down are left out. With `follow`, new replicas join as they come.
pub async fn of_service(
    cluster: Arc<Cluster>,
    service_id: String,
    mut options: LogOptions,
    warns: bool,
    sink: Sink<LogEntry>,
) -> Result<()> {
    let (mut states, mut readers, mut seen) =
        (cluster.states.clone(), JoinSet::new(), HashSet::new());
    let mut missing = HashSet::new();
    loop {
        let state = states.borrow_and_update().clone();
        seen.retain(|id: &String| state.vm(id).is_some());
        while readers.try_join_next().is_some() {}
        let is_down = |view: &&VmView| view.node().is_some_and(|node| !state.is_ready(node));
        let warned = std::mem::take(&mut missing);
        for view in state.replicas(&service_id).filter(is_down).filter(|_| warns) {
            let (vm_id, vm_name) = (view.vm.id.clone(), view.vm.name.clone());
            missing.insert(vm_id.clone());
            if !warned.contains(&vm_id) {
                let node = state.node_name(view.vm.node_id);
                let (time, warning) = (now_ms(), out_of_reach(&vm_name, &node));
                sink.send(LogEntry { vm_id, vm_name, node, time, warning, ..LogEntry::default() })
                    .await?;
            }
        }
        for view in state.replicas(&service_id).filter(|view| state.is_ready(view.vm.node_id)) {
            if seen.insert(view.vm.id.clone()) {
                if readers.len() >= MAX_REPLICAS_READ {
                    return Err(Error::invalid(format!(
                        "the service has over {MAX_REPLICAS_READ} replicas; use `ignite logs` on one"
                    )));
                }
                readers.spawn(of_vm(cluster.clone(), view.vm.id.clone(), options, sink.clone()));
            }
        }
        if !options.follow || state.service(&service_id).is_none() {
            break;
        }
        // All that a new replica writes is new.
        options.tail = None;
        cluster
            .unless_stopped(async { states.changed().await.map_err(|_| Error::stopping()) })
            .await?;
    }
    let mut results = readers.join_all().await.into_iter();
    results.find(|result| result.is_err() && !options.follow).unwrap_or(Ok(()))
}
