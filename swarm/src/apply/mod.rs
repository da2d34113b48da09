//! Applies requests from the log.
//!
//! Every handler checks all that it needs before it writes, so a rejected command changes nothing.

mod client;
mod image;
mod lease;
mod network;
mod node;
mod recovery;
mod replica;
mod secret;
mod service;
mod settings;
mod teleport;
mod vm;
mod volume;

use std::ops::Deref;

use ignite_proto::api::Event;
use ignite_proto::store::{
    Batch, Outcome, Receipt, Request, Vm, VmStatus, record::Kind, request::Command,
};

use crate::record::{self, Key};
use crate::state::request_key;
use crate::{Change, FormatError, Reject, State, VmView, events};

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
        self.apply_telling(index, request, changes, None)
    }

    /// As [`State::apply`], and adds what happened to `events`, with no cursor or time.
    pub fn apply_telling(
        &mut self,
        index: u64,
        request: Request,
        changes: &mut Vec<Change>,
        events: Option<&mut Vec<Event>>,
    ) -> Result<Outcome, FormatError> {
        record::check_version(request.version)?;
        let command = request.command.ok_or(FormatError::Unknown)?;
        let earlier =
            self.receipt_ids.get(&request_key(&request.id)).and_then(|i| self.receipts.get(i));
        if let Some(receipt) = earlier.filter(|receipt| receipt.request_id == request.id) {
            return Ok(receipt.outcome.clone().unwrap_or_default());
        }

        let mut txn = Txn { state: self, changes, events, now: request.time };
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

    /// Changes a copy of the state as the command would, to see what comes of it.
    pub fn rehearse(&mut self, now: i64, command: Command) -> Result<(), Reject> {
        Txn { state: self, changes: &mut Vec::new(), events: None, now }.apply(command)
    }
}

/// The only way to change a [`State`], so that memory and the store cannot differ.
struct Txn<'a> {
    state: &'a mut State,
    changes: &'a mut Vec<Change>,
    events: Option<&'a mut Vec<Event>>,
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
        if let Some(events) = &mut self.events {
            events::tell_put(self.state, &record, events);
        }
        self.changes.push(Change::put(&record));
        self.state.insert(record);
    }

    /// As two calls of `put`, with a third of the work on the indexes.
    fn put_vm(&mut self, vm: Vm, status: VmStatus) {
        let (vm, status) = (Kind::Vm(vm), Kind::VmStatus(status));
        if let Some(events) = &mut self.events {
            events::tell_put(self.state, &vm, events);
        }
        self.changes.extend([&vm, &status].map(Change::put));
        if let (Kind::Vm(vm), Kind::VmStatus(status)) = (vm, status) {
            let view = VmView { vm: vm.into(), status: status.into() };
            self.state.set_vm(view.vm.clone().id.as_str(), Some(view));
        }
    }

    fn delete(&mut self, key: Key<'_>) {
        if let Some(events) = &mut self.events {
            events.extend(events::of_delete(self.state, &key));
        }
        self.changes.push(Change::delete(&key));
        self.state.remove(&key);
    }

    fn apply_batch(&mut self, batch: Batch) -> Result<(), Reject> {
        let (state, changes) = (self.state.clone(), self.changes.len());
        let events = self.events.as_ref().map_or(0, |events| events.len());
        let mut commands = batch.requests.into_iter().filter_map(|request| request.command);
        commands.try_for_each(|command| self.apply(command)).inspect_err(|_| {
            *self.state = state;
            self.changes.truncate(changes);
            self.events.iter_mut().for_each(|told| told.truncate(events));
        })
    }

    fn apply(&mut self, command: Command) -> Result<(), Reject> {
        match command {
            Command::InitCluster(command) => self.apply_init_cluster(command),
            Command::RotateJoinSecret(command) => self.apply_rotate_join_secret(command),
            Command::AddNode(command) => self.apply_add_node(command),
            Command::StartNode(command) => self.apply_start_node(command),
            Command::SetNodeDown(command) => self.apply_set_node_down(command),
            Command::SetDiskStuck(command) => self.apply_set_disk_stuck(command),
            Command::SetNodeFiles(command) => self.apply_set_node_files(command),
            Command::AnnounceRestart(command) => self.apply_announce_restart(command),
            Command::RaiseLevel(command) => self.apply_raise_level(command),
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
            Command::UpdateService(command) => self.apply_update_service(command),
            Command::RollBackService(command) => self.apply_roll_back_service(command),
            Command::PutSecret(secret) => self.apply_put_secret(secret),
            Command::RemoveSecret(command) => self.apply_remove_secret(command),
            Command::CreateVolume(volume) => self.apply_create_volume(volume),
            Command::RemoveVolume(command) => self.apply_remove_volume(command),
            Command::MarkVolumeMade(command) => self.apply_mark_volume_made(command),
            Command::SizeVolume(command) => self.apply_size_volume(command),
            Command::BeginVolumeMove(command) => self.apply_begin_volume_move(command),
            Command::EndVolumeMove(command) => self.apply_end_volume_move(command),
            Command::AddClient(client) => self.apply_add_client(client),
            Command::RemoveClient(command) => self.apply_remove_client(command),
            Command::Batch(batch) => self.apply_batch(batch),
            Command::CreateVm(command) => self.apply_create_vm(command),
            Command::GrowVm(command) => self.apply_grow_vm(command),
            Command::RenameVm(command) => self.apply_rename_vm(command),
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
            Command::CacheStep(step) => self.apply_cache_step(step),
            Command::CreateNetwork(network) => self.apply_create_network(network),
            Command::RemoveNetwork(command) => self.apply_remove_network(command),
        }
    }
}
