//! Edits a description field by field, whatever fields it has.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use ignite_proto::API_DESCRIPTORS;
use ignite_proto::api::ServiceDescription;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, Value};

use crate::Reject;
use crate::reject::quote;

pub static DESCRIPTION: LazyLock<MessageDescriptor> = LazyLock::new(|| {
    let pool = DescriptorPool::decode(API_DESCRIPTORS).expect("the build made these descriptors");
    pool.get_message_by_name("ignite.v1.ServiceDescription").expect("the API has this message")
});

pub fn edit(
    description: &ServiceDescription,
    remove: &ServiceDescription,
    replace: &[String],
    add: &ServiceDescription,
) -> Result<ServiceDescription, Reject> {
    let mut edited = reflect(description);
    subtract(&mut edited, &reflect(remove));
    for path in replace {
        clear(&mut edited, path).ok_or_else(|| {
            Reject::Invalid(format!(
                "cannot replace {}: a service has no such field; name one as in spec.workdir",
                quote(path)
            ))
        })?;
    }
    merge(&mut edited, &reflect(add));
    Ok(edited.transcode_to().expect("the descriptor is this type's own"))
}

pub fn reflect(description: &ServiceDescription) -> DynamicMessage {
    let mut message = DynamicMessage::new(DESCRIPTION.clone());
    message.transcode_from(description).expect("the descriptor is this type's own");
    message
}

fn subtract(message: &mut DynamicMessage, gone: &DynamicMessage) {
    for (field, gone) in gone.fields() {
        if !message.has_field(&field) {
            continue;
        }
        match (message.get_field_mut(&field), gone) {
            (Value::Message(inner), Value::Message(gone)) => subtract(inner, gone),
            (Value::Map(map), Value::Map(gone)) => map.retain(|key, _| !gone.contains_key(key)),
            (Value::List(list), Value::List(gone)) => {
                let gone = BTreeSet::from_iter(gone.iter().map(identity));
                list.retain(|entry| !gone.contains(&identity(entry)));
            }
            _ => message.clear_field(&field),
        }
    }
}

/// Gives `None` if there is no such field.
fn clear(message: &mut DynamicMessage, path: &str) -> Option<()> {
    let Some((name, rest)) = path.split_once('.') else {
        message.get_field_by_name(path)?;
        message.clear_field_by_name(path);
        return Some(());
    };
    // One that is absent stays so: an empty message may mean something else.
    if !message.has_field_by_name(name) {
        return clear(message.get_field_by_name(name)?.to_mut().as_message_mut()?, rest);
    }
    clear(message.get_field_by_name_mut(name)?.as_message_mut()?, rest)
}

fn merge(message: &mut DynamicMessage, new: &DynamicMessage) {
    for (field, new) in new.fields() {
        match (message.get_field_mut(&field), new) {
            (Value::Message(inner), Value::Message(new)) => merge(inner, new),
            (Value::Map(map), Value::Map(new)) => map.extend(new.clone()),
            (Value::List(list), Value::List(new)) => {
                let old = BTreeSet::from_iter(list.iter().map(identity));
                list.extend(new.iter().filter(|entry| !old.contains(&identity(entry))).cloned());
            }
            (value, new) => *value = new.clone(),
        }
    }
}

/// Equal for equal entries of a list, and ordered, so that long lists are compared quickly.
fn identity(entry: &Value) -> Vec<u8> {
    match entry {
        Value::Message(message) => message.encode_to_vec(),
        plain => format!("{plain:?}").into_bytes(),
    }
}
