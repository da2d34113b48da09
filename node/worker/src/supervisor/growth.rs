//! Answers a guest that asks for more memory. The swarm reserves each step before the guest has it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_agent_client::Agent;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result, blocking, moved};
use ignite_node_common::stream::Sink;
use ignite_node_common::system::now_ms;
use ignite_proto::store::{GrowVm, VmStatus, request::Command};
use ignite_swarm::growth::{plan_growth, plan_move_to_grow};
use ignite_swarm::{NodeId, Reject, VmView};
use ignite_trace::Span;
use ignite_vmm::Machine;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;

use super::Supervisor;
use super::ownership::Ownership;
use crate::teleport::MoveRequest;
use crate::vm::Instance;

/// However often a guest asks, it costs the swarm no more than this.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
const PAUSE_AFTER_FAILED_MOVE: Duration = Duration::from_secs(60);
const CHECK_QUORUM_EVERY: Duration = Duration::from_secs(2);

impl Supervisor {
    /// Until the handle is dropped. A request that is left unanswered then goes to the next.
    pub(super) fn let_grow(
        &self,
        ownership: &Ownership,
        view: &VmView,
        status: &VmStatus,
        instance: &Instance,
    ) -> Option<AbortOnDropHandle<()>> {
        let agent = instance.agent.clone().filter(|_| status.memory_ceiling_mib > 0)?;
        let grower = Grower {
            cluster: self.cluster.clone(),
            ownership: ownership.clone(),
            run: view.vm.run,
            ceiling_mib: status.memory_ceiling_mib,
            machine: instance.machine.clone(),
            moves: self.inbox.local.moves.clone(),
        };
        Some(AbortOnDropHandle::new(tokio::spawn(grower.serve(agent))))
    }
}

struct Grower {
    cluster: Arc<Cluster>,
    ownership: Ownership,
    run: u64,
    ceiling_mib: u64,
    machine: Arc<dyn Machine>,
    moves: mpsc::Sender<MoveRequest>,
}

impl Grower {
    /// Ends with the attachment.
    async fn serve(self, agent: Agent) {
        let mut may_move_at = Instant::now();
        while let Ok(wanted_bytes) = agent.wants_memory().await {
            let wanted_mib = self.ceiling_mib.min(wanted_bytes >> 20);
            let outcome = self.grow(wanted_mib, &mut may_move_at).await;
            let refusal = match &outcome {
                Ok(()) => String::new(),
                Err(error) if error.code == Code::Unavailable => "the swarm has no quorum".into(),
                Err(error) => error.to_string(),
            };
            agent.answer_memory(self.machine.memory_mib() << 20, refusal);
            if outcome.is_err() {
                tokio::time::sleep(PAUSE_AFTER_REFUSAL).await;
            }
        }
    }

    async fn grow(&self, wanted_mib: u64, may_move_at: &mut Instant) -> Result<()> {
        // It has been granted this, and the answer was lost in a move or a snapshot.
        while wanted_mib > self.machine.memory_mib() {
            // A teleport's target has reserved only what the VM had. The workload waits meanwhile.
            let stays = self.ownership.until(|view| view.target().is_none());
            let view = match timeout(CHECK_QUORUM_EVERY, stays).await {
                Ok(Some(view)) => view,
                Ok(None) => return std::future::pending().await,
                Err(_) => {
                    // With no quorum, the teleport would stay open.
                    self.cluster.read().await?;
                    continue;
                }
            };
            let state = self.cluster.state();
            let view = state.vm(view.id()).filter(|it| it.vm.run == self.run).ok_or_else(moved)?;
            let memory_mib = match plan_growth(&state, view, self.machine.memory_mib(), wanted_mib)
            {
                Ok(size) => size.min(self.ceiling_mib),
                Err(cause @ Reject::NoRoom(_)) if Instant::now() >= *may_move_at => {
                    let target =
                        plan_move_to_grow(&state, now_ms(), view, wanted_mib).ok_or(cause)?;
                    self.move_to(target).await;
                    *may_move_at = Instant::now() + PAUSE_AFTER_FAILED_MOVE;
                    continue;
                }
                Err(cause) => return Err(cause.into()),
            };
            if memory_mib > view.memory_mib() {
                let (vm_id, run, node_id) = (view.vm.id.clone(), self.run, self.cluster.node_id);
                let reserve = Command::GrowVm(GrowVm { vm_id, run, node_id, memory_mib });
                match self.cluster.propose(reserve).await {
                    // Another VM or a teleport came first.
                    Err(error) if error.code == Code::Aborted => {
                        self.cluster.read().await?;
                        continue;
                    }
                    outcome => outcome?,
                };
            }
            let machine = self.machine.clone();
            return blocking(move || machine.grow(memory_mib).map_err(Error::from)).await;
        }
        Ok(())
    }

    /// Returns only if the VM has stayed. On its new node, the guest asks again.
    async fn move_to(&self, target: NodeId) {
        let ((result, outcome), options) = (oneshot::channel(), Default::default());
        let span = Span::default().child_or_root(&"teleport");
        let request = MoveRequest { options, target, progress: Sink::unheard(), result, span };
        if self.moves.send(request).await.is_ok() && matches!(outcome.await, Ok(Ok(_))) {
            std::future::pending::<()>().await;
        }
    }
}
