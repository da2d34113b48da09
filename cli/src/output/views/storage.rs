//! Volumes, secrets and configs.

use ignite_client::api::{SecretInfo, VolumeInfo};
use serde_json::{Value, json};

use crate::output::human::{self, timestamp};
use crate::output::table::{Listed, Listing};

impl Listed for VolumeInfo {
    const HEADINGS: &[&str] = &["NAME", "SIZE", "NODE", "VM", "CREATED", "OPTIONS"];

    fn id(&self, _: &Listing) -> String {
        self.name.clone()
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let node = match self.moving_to.as_str() {
            "" => self.node.clone(),
            target => format!("{}, moving to {target}", self.node),
        };
        let (size, age) = (human::mebibytes(self.size_mb), human::ago(self.created_at));
        let holder = Some(&self.vm).filter(|vm| !vm.is_empty() && !self.served_to.contains(vm));
        let vms = Vec::from_iter(holder.into_iter().chain(&self.served_to).map(String::as_str));
        let options = Vec::from_iter(self.options.iter().map(|(key, it)| format!("{key}={it}")));
        let options = listing.shorten(&options.join(" "), 40);
        vec![vec![self.name.clone(), size, node, vms.join(","), age, options]]
    }

    fn docker_fields(&self, _: &Listing) -> Value {
        json!({ "Driver": "local", "Scope": "global" })
    }

    fn json(&self) -> Value {
        json!({
            "id": self.id,
            "name": self.name,
            "size_mb": self.size_mb,
            "node": self.node,
            "moving_to": self.moving_to,
            "vm": self.vm,
            "users": self.users,
            "dangling": self.users.is_empty() && self.vm.is_empty() && self.served_to.is_empty(),
            "labels": self.labels,
            "stack": self.stack,
            "created_at": timestamp(self.created_at),
            "options": self.options,
            "served_to": self.served_to,
        })
    }
}

impl Listed for SecretInfo {
    const HEADINGS: &[&str] = &["ID", "NAME", "VERSION", "CREATED", "UPDATED"];

    fn id(&self, listing: &Listing) -> String {
        listing.shorten_id(&self.id)
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let [created, updated] = [self.created_at, self.updated_at].map(human::ago);
        vec![vec![self.id(listing), self.name.clone(), self.version.to_string(), created, updated]]
    }

    fn json(&self) -> Value {
        json!({
            "id": self.id,
            "name": self.name,
            "version": self.version,
            "services": self.services,
            "labels": self.labels,
            "stack": self.stack,
            "created_at": timestamp(self.created_at),
            "updated_at": timestamp(self.updated_at),
        })
    }
}
