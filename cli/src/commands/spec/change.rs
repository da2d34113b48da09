//! Flags come to a [`ServiceChange`]. A node merges that into a service; for something new, what it
//! adds is the whole description.

use ignite_client::api::{ServiceChange, ServicePolicy, VmSpec};

/// If a flag was given, sets its field, even to zero or to nothing.
macro_rules! set {
    ($change:ident, $root:ident $(. $field:ident)+, $flag:expr) => {
        if let Some(value) = $flag {
            $change.add.get_or_insert_default().$root $(.get_or_insert_default().$field)+ = value;
            $change.replace.push(concat!(stringify!($root) $(, ".", stringify!($field))+).into());
        }
    };
}
pub(crate) use set;

/// For the entries to add to lists and maps.
pub fn added(change: &mut ServiceChange) -> (&mut VmSpec, &mut ServicePolicy) {
    let add = change.add.get_or_insert_default();
    (add.spec.get_or_insert_default(), add.policy.get_or_insert_default())
}

pub fn into_description(change: ServiceChange) -> (VmSpec, ServicePolicy) {
    let add = change.add.unwrap_or_default();
    let mut spec = add.spec.unwrap_or_default();
    ignite_swarm::patch::finish(&mut spec, change.min_memory_mb);
    (spec, add.policy.unwrap_or_default())
}
