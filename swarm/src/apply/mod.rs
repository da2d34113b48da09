//! Applies requests from the log.
//!
//! Every handler checks all that it needs before it writes, so a rejected command changes nothing.

mod image;
mod lease;
mod network;
mod node;
mod recovery;
mod service;
mod settings;
mod teleport;
mod vm;

use std::ops::Deref;

use ignite_proto::store::{
    Outcome, Receipt, Request, Vm, VmStatus, record::Kind, request::Command,
};

use crate::record::{self, Key};
use crate::state::request_key;
use crate::{Change, FormatError, Reject, State, VmView};

/// How many requests are remembered, so that a retry across an election applies once. A retry
/// comes within a request's deadline of a few seconds.
const RECEIPTS_KEPT: usize = 65_536;

impl State {
    /// Applies the request at a log index, and adds what must be stored to `changes`.
    pub fn apply(
        &mut self,
        index: u64,
        request: Request,
        changes: &mut Vec<Change>,
    ) -> Result<Outcome, FormatError> {
        record::check_version(request.version)?;
        let command = request.command.ok_or(FormatError::Unknown)?;
        let earlier =
            self.receipt_ids.get(&request_key(&request.id)).and_then(|i| self.receipts.get(i));
        if let Some(receipt) = earlier.filter(|receipt| receipt.request_id == request.id) {
            return Ok(receipt.outcome.clone().unwrap_or_default());
        }

        let mut txn = Txn { state: self, changes, now: request.time };
        let outcome = Outcome { rejection: txn.apply(command).err().map(Into::into) };
        if !request.id.is_empty() {
            let outcome = Some(outcome.clone());
            txn.put(Kind::Receipt(Receipt { request_id: request.id, index, outcome }));
            if txn.receipts.len() > RECEIPTS_KEPT
                && let Some(oldest) = txn.receipts.keys().next().copied()
            {
                txn.delete(Key::Receipt(oldest));
            }
        }
        Ok(outcome)
    }
}

/// The only way to change a [`State`], so that memory and the store cannot differ.
struct Txn<'a> {
    state: &'a mut State,
    changes: &'a mut Vec<Change>,
    now: i64,
}

impl Deref for Txn<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state
    }
}

impl Txn<'_> {
    fn put(&mut self, record: Kind) {
        self.changes.push(Change::put(&record));
        self.state.insert(record);
    }

    /// As two calls of `put`, with a third of the work on the indexes.
    fn put_vm(&mut self, vm: Vm, status: VmStatus) {
        let (vm, status) = (Kind::Vm(vm), Kind::VmStatus(status));
        self.changes.extend([&vm, &status].map(Change::put));
        if let (Kind::Vm(vm), Kind::VmStatus(status)) = (vm, status) {
            let view = VmView { vm: vm.into(), status: status.into() };
            self.state.set_vm(view.vm.clone().id.as_str(), Some(view));
        }
    }

    fn delete(&mut self, key: Key<'_>) {
        self.changes.push(Change::delete(&key));
        self.state.remove(&key);
    }

    fn apply(&mut self, command: Command) -> Result<(), Reject> {
        match command {
            Command::InitCluster(command) => self.apply_init_cluster(command),
            Command::RotateJoinSecret(command) => self.apply_rotate_join_secret(command),
            Command::AddNode(command) => self.apply_add_node(command),
            Command::StartNode(command) => self.apply_start_node(command),
            Command::SetNodeDown(command) => self.apply_set_node_down(command),
            Command::RemoveNode(command) => self.apply_remove_node(command),
            Command::ForgetNode(command) => self.apply_forget_node(command),
            Command::UpdateNode(command) => self.apply_update_node(command),
            Command::UpdateSettings(command) => self.apply_update_settings(command),
            Command::ForceNewCluster(command) => self.apply_force_new_cluster(command),
            Command::RestoreRecords(command) => self.apply_restore_records(command),
            Command::FenceVms(command) => self.apply_fence_vms(command),
            Command::CreateService(service) => self.apply_create_service(service),
            Command::ScaleService(command) => self.apply_scale_service(command),
            Command::RemoveService(command) => self.apply_remove_service(command),
            Command::CreateVm(command) => self.apply_create_vm(command),
            Command::ControlVm(command) => self.apply_control_vm(command),
            Command::ReportVms(command) => self.apply_report_vms(command),
            Command::Plan(plan) => self.apply_plan(plan),
            Command::BeginTeleport(command) => self.apply_begin_teleport(command),
            Command::EndTeleport(command) => self.apply_end_teleport(command),
            Command::HoldBackVm(command) => self.apply_hold_back_vm(command),
            Command::EndRebalance(command) => self.apply_end_rebalance(command),
            Command::AddImages(command) => self.apply_add_images(command),
            Command::TagImage(tag) => self.apply_tag_image(tag),
            Command::RemoveImage(command) => self.apply_remove_image(command),
            Command::HoldImage(command) => self.apply_hold_image(command),
            Command::CreateNetwork(network) => self.apply_create_network(network),
            Command::RemoveNetwork(command) => self.apply_remove_network(command),
        }
    }
}
