//! How the API's objects look in tables and in JSON. The JSON fields are a promise to scripts: add
//! to them, and never rename one.

pub mod degraded;
pub mod docker;
mod service;
mod spec;
mod storage;

use ignite_client::api::{
    Health, HistoryEntry, ImageInfo, NetworkInfo, NetworkMember, NodeInfo, NodeStatus, VmInfo,
    VmState,
};
use ignite_swarm::words::{NONE, desired_state, health, repository_and_tag, state, word};
use serde_json::{Value, json};

pub use self::spec::port;
use self::spec::spec;
use super::human::{self, timestamp};
use super::table::{Listed, Listing};
use crate::ports;

fn state_cell(vm: &VmInfo) -> String {
    let state = state(vm);
    match (vm.status(), vm.exit_code) {
        (VmState::Running, _) if !vm.moving_to.is_empty() => {
            format!("{state}, moving to {}", vm.moving_to)
        }
        (VmState::Starting | VmState::Running, _) if !vm.wanted => format!("{state}, told to stop"),
        (VmState::Running, _) if vm.health() != Health::Unspecified => {
            format!("{state} ({})", health(vm))
        }
        (VmState::Exited | VmState::Failed | VmState::Restarting, Some(code)) => {
            format!("{state} ({code})")
        }
        _ => state,
    }
}

impl Listed for VmInfo {
    const HEADINGS: &[&str] =
        &["ID", "NAME", "IMAGE", "COMMAND", "CREATED", "NODE", "STATE", "IP", "PORTS", "REASON"];

    fn id(&self, listing: &Listing) -> String {
        listing.shorten_id(&self.id)
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let command = self.spec.as_ref().map(|spec| spec.command.join(" ")).unwrap_or_default();
        vec![vec![
            self.id(listing),
            self.name.clone(),
            self.image.clone(),
            format!("\"{}\"", listing.shorten(&command, 20)),
            human::ago(self.created_at),
            self.node.clone(),
            state_cell(self),
            self.ip.clone(),
            listing.shorten(&ports::show(&self.ports), 60),
            self.reason.clone(),
        ]]
    }

    fn docker_fields(&self, _: &Listing) -> Value {
        let changed_at = self.created_at.max(self.started_at).max(self.finished_at);
        docker::vm_row(&self.json(), &human::ago(self.created_at), &human::ago(changed_at))
    }

    fn json(&self) -> Value {
        // With no `..`, so that a new field does not compile until it is shown, or left out here.
        let Self {
            id,
            name,
            image,
            image_id,
            node,
            node_id,
            wanted,
            stack,
            up_to_date,
            reason,
            exit_code,
            ip,
            ports,
            vcpus,
            memory_mb,
            memory_ceiling_mb,
            service,
            service_id,
            slot,
            moving_to,
            created_at,
            started_at,
            finished_at,
            auto_remove,
            restart,
            restart_count,
            spec: description,
            status: _,
            health: _,
            is_final: _,
            awaits_turn: _,
        } = self;
        let restart = restart.unwrap_or_default();
        let when = ignite_swarm::words::words(restart.when().as_str_name(), "WHEN_", "-");
        json!({
            "id": id,
            "name": name,
            "image": image,
            "image_id": image_id,
            "node": node,
            "node_id": node_id,
            "state": state(self),
            "wanted": wanted,
            "desired_state": desired_state(self),
            "health": health(self),
            "stack": stack,
            "up_to_date": up_to_date,
            "reason": reason,
            "exit_code": exit_code,
            "ip": ip,
            "ports": ports.iter().map(port).collect::<Value>(),
            "vcpus": vcpus,
            "memory_mb": memory_mb,
            "service": service,
            "service_id": service_id,
            "slot": slot,
            "moving_to": moving_to,
            "auto_remove": auto_remove,
            "restart": { "when": when, "max_retries": restart.max_retries, "count": restart_count },
            "created_at": timestamp(*created_at),
            "started_at": timestamp(*started_at),
            "finished_at": timestamp(*finished_at),
            "spec": description.as_ref().map(spec),
            "memory_ceiling_mb": memory_ceiling_mb,
        })
    }
}

impl Listed for NodeInfo {
    const HEADINGS: &[&str] = &[
        "ID",
        "NAME",
        "ADDRESS",
        "STATUS",
        "AVAILABILITY",
        "ROLE",
        "ENGINE",
        "VMS",
        "MEMORY",
        "HEALTH",
    ];

    fn id(&self, _: &Listing) -> String {
        self.id.clone()
    }

    fn rows(&self, _: &Listing) -> Vec<Vec<String>> {
        let memory = [self.reserved_memory_mb, self.memory_mb].map(human::mebibytes);
        vec![vec![
            format!("{}{}", self.id, if self.is_self { " *" } else { "" }),
            self.name.clone(),
            self.address.clone(),
            word(self.status().as_str_name()),
            word(self.availability().as_str_name()),
            word(self.role().as_str_name()),
            self.engine.clone(),
            self.vms.to_string(),
            memory.join(" / "),
            match self.status() {
                NodeStatus::Ready => degraded::cell(&self.degraded),
                _ => String::new(),
            },
        ]]
    }

    fn docker_fields(&self, _: &Listing) -> Value {
        docker::node_row(&self.json())
    }

    fn json(&self) -> Value {
        json!({
            "id": self.id,
            "name": self.name,
            "address": self.address,
            "overlay_ip": self.overlay_ip,
            "status": word(self.status().as_str_name()),
            "health": (self.status() == NodeStatus::Ready).then(|| degraded::word(&self.degraded)),
            "health_reasons": degraded::reasons(&self.degraded),
            "availability": word(self.availability().as_str_name()),
            "role": word(self.role().as_str_name()),
            "engine": self.engine,
            "cpus": self.cpus,
            "memory_mb": self.memory_mb,
            "reserved_memory_mb": self.reserved_memory_mb,
            "vms": self.vms,
            "version": self.release,
            "labels": self.labels,
            "spec_version": self.version,
            "self": self.is_self,
            "joined_at": timestamp(self.joined_at),
            "allowed_binds": self.allowed_binds,
            "has_shared_dir": self.has_shared_dir,
        })
    }
}

impl Listed for NetworkInfo {
    const HEADINGS: &[&str] = &["ID", "NAME", "SUBNET", "INTERNAL", "ADDRESSES"];

    fn id(&self, _: &Listing) -> String {
        self.id.clone()
    }

    fn rows(&self, _: &Listing) -> Vec<Vec<String>> {
        let addresses = format!("{}/{}", self.addresses_used, self.addresses_total);
        vec![vec![
            self.id.clone(),
            self.name.clone(),
            self.subnet.clone(),
            self.internal.to_string(),
            addresses,
        ]]
    }

    fn docker_fields(&self, _: &Listing) -> Value {
        json!({ "Driver": "overlay", "Scope": "swarm" })
    }

    fn json(&self) -> Value {
        let member = |member: &NetworkMember| json!({ "id": member.id, "name": member.name, "ip": member.ip });
        json!({
            "id": self.id,
            "name": self.name,
            "subnet": self.subnet,
            "gateway": self.gateway,
            "internal": self.internal,
            "labels": self.labels,
            "stack": self.stack,
            "mtu": self.mtu,
            "addresses_used": self.addresses_used,
            "addresses_total": self.addresses_total,
            "created_at": timestamp(self.created_at),
            "vms": self.vms.iter().map(member).collect::<Value>(),
            "services": self.services.iter().map(member).collect::<Value>(),
        })
    }
}

impl Listed for ImageInfo {
    const HEADINGS: &[&str] = &["REPOSITORY", "TAG", "IMAGE ID", "CREATED", "SIZE", "NODES"];

    fn id(&self, listing: &Listing) -> String {
        listing.shorten_id(&self.id)
    }

    /// A row for each tag. A digest gets one only when its image has no tag.
    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let names = self.tags.iter().map(|name| repository_and_tag(name));
        let (mut tagged, pinned): (Vec<_>, Vec<_>) = names.partition(|(_, tag)| *tag != NONE);
        if tagged.is_empty() {
            tagged.push(pinned.first().copied().unwrap_or((NONE, NONE)));
        }
        let row = |(repository, tag): (&str, &str)| {
            vec![
                repository.to_owned(),
                tag.to_owned(),
                self.id(listing),
                human::ago(self.created_at),
                human::size(self.size_bytes),
                listing.shorten(&self.nodes.join(","), 40),
            ]
        };
        tagged.into_iter().map(row).collect()
    }

    fn docker_fields(&self, _: &Listing) -> Value {
        let digest = self.tags.iter().find_map(|name| Some(name.split_once('@')?.1));
        json!({ "CreatedSince": human::ago(self.created_at), "Digest": digest.unwrap_or(NONE) })
    }

    fn json(&self) -> Value {
        let (digests, tags): (Vec<_>, Vec<_>) = self.tags.iter().partition(|tag| tag.contains('@'));
        json!({
            "id": self.id,
            "dangling": tags.is_empty(),
            "tags": tags,
            "digests": digests,
            "size_bytes": self.size_bytes,
            "created_at": timestamp(self.created_at),
            "nodes": self.nodes,
            "entrypoint": self.entrypoint,
            "cmd": self.cmd,
            "env": self.env,
            "workdir": self.workdir,
            "user": self.user,
            "stop_signal": self.stop_signal,
            "layers": self.layers,
            "labels": self.labels,
            "exposed_ports": self.exposed_ports,
            "volumes": self.volumes,
            "vmif": self.vmif,
            "has_kernel": self.has_kernel,
            "signatures": self.signatures,
            "signed_by": self.signed_by,
        })
    }
}

impl Listed for HistoryEntry {
    const HEADINGS: &[&str] = &["IMAGE", "CREATED", "CREATED BY", "SIZE", "COMMENT"];

    fn id(&self, listing: &Listing) -> String {
        if self.image_id.is_empty() {
            "<missing>".into()
        } else {
            listing.shorten_id(&self.image_id)
        }
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let (created, size) = (human::ago(self.created_at), human::size(self.size_bytes));
        let command = Vec::from_iter(self.created_by.split_whitespace()).join(" ");
        vec![vec![
            self.id(listing),
            created,
            listing.shorten(&command, 45),
            size,
            self.comment.clone(),
        ]]
    }

    fn docker_fields(&self, listing: &Listing) -> Value {
        json!({ "ID": self.id(listing), "CreatedSince": human::ago(self.created_at) })
    }

    fn json(&self) -> Value {
        json!({
            "id": Some(&self.image_id).filter(|id| !id.is_empty()),
            "created_at": timestamp(self.created_at),
            "created_by": self.created_by,
            "size_bytes": self.size_bytes,
            "comment": self.comment,
        })
    }
}
