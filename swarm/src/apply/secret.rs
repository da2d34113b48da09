//! Secrets and configs.

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{RemoveSecret, Secret, record::Kind};

use super::Txn;
use crate::Reject;
use crate::record::Key;
use crate::secret::{kind_of, names_secret, object_kind};

impl Txn<'_> {
    /// Version 1 makes a secret. A later one must follow the newest.
    pub(super) fn apply_put_secret(&mut self, new: Secret) -> Result<(), Reject> {
        let (kind, name) = (kind_of(new.config), &new.name);
        let old = self.secrets().find(|it| it.name == *name && it.config == new.config).cloned();
        let created_at = match old {
            None if new.version == 1 => self.now,
            Some(_) if new.version == 1 => {
                return Err(Reject::taken(
                    object_kind(new.config),
                    name,
                    format!(
                        "the {kind} {name} exists; `ignite {kind} update` gives it a new value"
                    ),
                ));
            }
            Some(old) if old.id == new.id && old.version + 1 == new.version => {
                self.put(Kind::Secret(Secret { superseded: true, ..old.clone() }));
                old.created_at
            }
            _ => {
                return Err(Reject::Stale(format!(
                    "the {kind} {name} has just changed; try again"
                )));
            }
        };
        self.put(Kind::Secret(Secret { created_at, updated_at: self.now, ..new }));
        Ok(())
    }

    pub(super) fn apply_remove_secret(&mut self, command: RemoveSecret) -> Result<(), Reject> {
        let id = &command.secret_id;
        let secret = self
            .secrets()
            .find(|it| it.id == *id)
            .ok_or_else(|| Reject::no_such(ObjectKind::Secret, id))?;
        let vms = self.vms().filter(|view| {
            let may_start = view.is_wanted() || view.vm.replica.is_none() && !view.is_removed();
            may_start && names_secret(view.spec(), id)
        });
        let mut users = self.services_given(id).map(|it| &it.name).chain(vms.map(|it| &it.vm.name));
        if let Some(user) = users.next() {
            let (kind, name) = (kind_of(secret.config), &secret.name);
            return Err(Reject::Conflict(format!(
                "the {kind} {name} is in use by {user}; remove that first"
            )));
        }
        drop(users);
        let values = self.secrets.values().filter(|value| value.id == *id);
        for version in values.map(|value| value.version).collect::<Vec<_>>() {
            self.delete(Key::Secret(id, version));
        }
        Ok(())
    }

    pub(super) fn collect_secret(&mut self, key: &str) {
        let is_given = self.live_specs().any(|spec| spec.files.iter().any(|it| it.value == key));
        if let Some(old) = self.secret_value(key).filter(|it| it.superseded && !is_given).cloned() {
            self.delete(Key::Secret(&old.id, old.version));
        }
    }
}
