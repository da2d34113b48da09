//! A VM's log, for a reader on any node.

use std::sync::Arc;

use ignite_node_common::error::{Result, moved};
use ignite_node_common::stream::Sink;
use ignite_node_storage::log::Query;
use ignite_proto::peer::{LogBatch, ReadLogRequest};
use ignite_swarm::VmView;
use tokio::task::block_in_place;

use crate::directory::Directory;

/// Ends when the VM has, and fails with [`moved`] when the rest of the log is on another node.
pub async fn read(
    directory: Arc<Directory>,
    request: ReadLogRequest,
    sink: Sink<LogBatch>,
) -> Result<()> {
    let (cluster, id) = (&directory.cluster, request.vm_id.as_str());
    cluster.raft.wait_applied(request.index).await?;
    let found = directory.with_owned(id, |view, access| match &access.log {
        Some((epoch, log)) if *epoch == view.vm.epoch => Some(log.clone().map(|log| (*epoch, log))),
        _ => view.is_removed().then(|| Err(moved())),
    });
    let (_, (epoch, log)) = found.await?;
    let pin = request.lossless.then(|| log.pin());
    let mut query = block_in_place(|| Query::new(&log, &request))?;
    let mut ends = log.end();
    let mut outcome = (!request.options.unwrap_or_default().follow).then_some(Ok(()));
    loop {
        // Bounded by the end as it is now, or a VM that never stops writing would never be done.
        let end = *ends.borrow_and_update();
        while query.position() < end
            && let Some(batch) = block_in_place(|| query.next(&log))?
        {
            sink.send(batch).await?;
            pin.iter().for_each(|pin| pin.advance(query.position()));
        }
        if let Some(outcome) = outcome {
            // Says where to go on from, even if nothing matched.
            sink.send(LogBatch { records: Vec::new(), position: query.position() }).await?;
            return outcome;
        }
        pin.iter().for_each(|pin| pin.advance(query.position()));
        let is_over = |view: Option<&VmView>| match view {
            Some(view) if view.vm.epoch != epoch => Some(Err(moved())),
            Some(view) if !view.has_ended() || view.is_hibernated() => None,
            _ => Some(Ok(())),
        };
        tokio::select! {
            _ = ends.changed() => {}
            over = cluster.watch(|state| is_over(state.vm(id))) => outcome = Some(over?),
        }
    }
}
