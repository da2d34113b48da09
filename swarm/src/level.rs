//! The swarm's level: the newest commands and fields that every member knows.
//!
//! An older node stops at a command that it does not know, and drops a field that it does not know,
//! after which its state would differ from the others'. So each addition is marked with its level in
//! the `.proto` file, and a command is searched for marks before it is proposed.

use std::sync::LazyLock;

use ignite_proto::store::{Request, request::Command};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, Kind, ReflectMessage, Value};

use crate::State;

/// The highest level that this release supports.
pub const LEVEL: u32 = 2;

/// Only a swarm that is traced, or halfway through an upgrade, needs it.
static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
    DescriptorPool::decode(ignite_proto::STORE_DESCRIPTORS).expect("the build wrote them")
});

/// A command, a field or an enum's value, as the `.proto` file names it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Feature {
    pub level: u32,
    pub name: String,
}

impl State {
    pub fn level(&self) -> u32 {
        self.cluster().map_or(0, |cluster| cluster.level).max(1)
    }

    /// What keeps a command from being proposed at the swarm's present level.
    pub fn feature_above_level(&self, command: &Command) -> Option<Feature> {
        // These two are what sets the level.
        let sets_level = matches!(command, Command::InitCluster(_) | Command::RaiseLevel(_));
        if self.level() >= LEVEL || sets_level {
            return None;
        }
        let request = Request { command: Some(command.clone()), ..Request::default() };
        let descriptor = POOL.get_message_by_name("ignite.store.v1.Request")?;
        let request = DynamicMessage::decode(descriptor, &request.encode_to_vec()[..]);
        newest(&request.expect("it was just encoded")).filter(|it| it.level > self.level())
    }
}

/// As the `.proto` file has it, such as `create_vm`.
pub fn name_of(command: &Command) -> Option<String> {
    let mut encoded = Vec::new();
    command.encode(&mut encoded);
    let (number, _) = prost::encoding::decode_key(&mut &encoded[..]).ok()?;
    Some(POOL.get_message_by_name("ignite.store.v1.Request")?.get_field(number)?.name().into())
}

/// The feature of the highest level among those that a message uses, at any depth.
fn newest(message: &DynamicMessage) -> Option<Feature> {
    let used = message.fields().flat_map(|(field, value)| {
        [marked(field.name(), &field.options(), "level"), newest_in(value, &field.kind())]
    });
    used.flatten().max()
}

fn newest_in(value: &Value, kind: &Kind) -> Option<Feature> {
    match value {
        Value::Message(message) => newest(message),
        Value::List(items) => items.iter().filter_map(|item| newest_in(item, kind)).max(),
        Value::Map(entries) => {
            let kind = kind.as_message()?.map_entry_value_field().kind();
            entries.values().filter_map(|item| newest_in(item, &kind)).max()
        }
        Value::EnumNumber(number) => {
            let value = kind.as_enum()?.get_value(*number)?;
            marked(value.name(), &value.options(), "value_level")
        }
        _ => None,
    }
}

fn marked(name: &str, options: &DynamicMessage, option: &str) -> Option<Feature> {
    let extension =
        options.descriptor().get_extension_by_full_name(&format!("ignite.v1.{option}"))?;
    let level = options.get_extension(&extension).as_u32().filter(|level| *level > 0)?;
    Some(Feature { level, name: name.into() })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use prost_reflect::{MapKey, MessageDescriptor};

    use super::*;

    /// For each level, how many fields and enum values it has, and a checksum of their numbers and
    /// types. A release freezes its line.
    const RELEASED: [(usize, u32); LEVEL as usize] = [(1725, 2766191517), (694, 3353029108)];

    /// Adds all that can be reached from a message, each with its level and its place on the wire.
    fn walk(message: &MessageDescriptor, at: &str, level: u32, all: &mut BTreeSet<(u32, String)>) {
        let level_of = |options, option, outer: u32| {
            marked("", &options, option).map_or(outer, |it| it.level.max(outer))
        };
        for field in message.fields() {
            let (at, kind) = (format!("{at}.{}", field.number()), field.kind());
            let level = level_of(field.options(), "level", level);
            all.insert((level, format!("{at} {:?}", field.field_descriptor_proto().r#type())));
            match kind {
                // A batch holds requests again.
                Kind::Message(inner) if inner.name() != "Request" => walk(&inner, &at, level, all),
                Kind::Enum(values) => all.extend(values.values().map(|value| {
                    (
                        level_of(value.options(), "value_level", level),
                        format!("{at}={}", value.number()),
                    )
                })),
                _ => {}
            }
        }
    }

    #[test]
    fn nothing_is_added_to_a_released_level() {
        let mut all = BTreeSet::new();
        // Records are among what the commands hold.
        walk(&POOL.get_message_by_name("ignite.store.v1.Request").unwrap(), "", 1, &mut all);
        let highest = all.last().unwrap().0;
        let found = (1..=highest).map(|level| {
            let own: Vec<_> = all.iter().filter(|it| it.0 == level).map(|it| &*it.1).collect();
            (own.len(), crc32fast::hash(own.join(",").as_bytes()))
        });
        assert_eq!(
            found.collect::<Vec<_>>(),
            RELEASED,
            "mark what is new with `[(ignite.v1.level) = N]`, for an N above every released level"
        );
    }

    #[test]
    fn a_mark_is_found_wherever_it_is_used() {
        let source = r#"syntax = "proto3"; import "ignite/v1/level.proto";
            enum Mode { OLD = 0; NEW = 1 [(ignite.v1.value_level) = 4]; }
            message Inner { bool old = 1; bool new = 2 [(ignite.v1.level) = 3]; Mode mode = 3; }
            message Outer { Inner one = 1; repeated Inner list = 2; map<string, Inner> map = 3; }"#;
        let mut pool = POOL.clone();
        pool.add_file_descriptor_proto(
            protox::file::File::from_source("test.proto", source).unwrap().into(),
        )
        .unwrap();
        let with = |message: &str, field: &str, value| {
            let mut message = DynamicMessage::new(pool.get_message_by_name(message).unwrap());
            message.set_field_by_name(field, value);
            message
        };
        for (field, value, expected) in [
            ("old", Value::Bool(true), None),
            // A default is not on the wire.
            ("new", Value::Bool(false), None),
            ("new", Value::Bool(true), Some((3, "new"))),
            ("mode", Value::EnumNumber(1), Some((4, "NEW"))),
        ] {
            let inner = Value::Message(with("Inner", field, value));
            let map = Value::Map([(MapKey::String("key".into()), inner.clone())].into());
            for (place, value) in
                [("one", inner.clone()), ("list", Value::List(vec![inner])), ("map", map)]
            {
                let expected = expected.map(|(level, name)| Feature { level, name: name.into() });
                assert_eq!(newest(&with("Outer", place, value)), expected, "{place}.{field}");
            }
        }
    }
}
