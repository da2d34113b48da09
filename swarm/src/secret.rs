//! Secrets and configs. The state holds only sealed values, and each VM is pinned to one of them.

use std::sync::Arc;

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{Secret, Service, VmSpec};

use crate::State;
use crate::service::ServiceExt;

pub(crate) fn value_key(id: &str, version: u64) -> String {
    format!("{id}.{version}")
}

/// Names one value, as a `FileGrant` does.
pub fn key_of(secret: &Secret) -> String {
    value_key(&secret.id, secret.version)
}

pub fn kind_of(config: bool) -> &'static str {
    if config { "config" } else { "secret" }
}

pub fn object_kind(config: bool) -> ObjectKind {
    if config { ObjectKind::Config } else { ObjectKind::Secret }
}

fn is_value_of(key: &str, secret_id: &str) -> bool {
    key.split_once('.').is_some_and(|(id, _)| id == secret_id)
}

pub(crate) fn names_secret(spec: &VmSpec, secret_id: &str) -> bool {
    spec.files.iter().any(|file| is_value_of(&file.value, secret_id))
}

impl State {
    /// The newest value of each.
    pub fn secrets(&self) -> impl Iterator<Item = &Secret> {
        self.secrets.values().map(Arc::as_ref).filter(|secret| !secret.superseded)
    }

    pub fn secret_value(&self, key: &str) -> Option<&Secret> {
        self.secrets.get(key).map(Arc::as_ref)
    }

    pub fn services_given<'a>(&'a self, secret_id: &'a str) -> impl Iterator<Item = &'a Service> {
        self.services().filter(move |service| names_secret(service.spec(), secret_id))
    }

    /// The descriptions that a guest runs by, or may yet be started from.
    pub(crate) fn live_specs(&self) -> impl Iterator<Item = &VmSpec> {
        let vms = self.vms().filter(|view| view.vm.replica.is_none() || !view.has_ended());
        let previous =
            self.services().filter_map(|service| service.previous.as_ref()?.spec.as_ref());
        vms.map(|view| view.spec()).chain(self.services().map(|it| it.spec())).chain(previous)
    }
}
