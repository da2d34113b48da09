use ignite_proto::api::{
    HealthCheck, Mount, NetworkAlias, Placement, RolloutPolicy, ServicePolicy, Words,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::subsequence;
use proptest::test_runner::RngSeed;
use prost_reflect::{DynamicMessage, FieldDescriptor, Kind, MapKey, MessageDescriptor, Value};

use super::fields::{DESCRIPTION, reflect};
use super::*;

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}

fn described(spec: VmSpec) -> ServiceDescription {
    ServiceDescription { spec: Some(spec), policy: None }
}

fn adding(spec: VmSpec) -> ServiceChange {
    ServiceChange { add: Some(described(spec)), ..ServiceChange::default() }
}

fn removing(spec: VmSpec) -> ServiceChange {
    ServiceChange { remove: Some(described(spec)), ..ServiceChange::default() }
}

fn changed(spec: VmSpec, change: ServiceChange) -> VmSpec {
    apply_change(described(spec), &change).unwrap().spec.unwrap()
}

#[test]
fn entries_displace_their_namesakes_and_are_removed_by_name() {
    let spec = |env, hosts, mounts: &[(&str, &str)], constraints| VmSpec {
        env: words(env),
        extra_hosts: words(hosts),
        mounts: Vec::from_iter(mounts.iter().map(|&(volume, target)| Mount {
            volume: volume.into(),
            target: target.into(),
            ..Mount::default()
        })),
        placement: Some(Placement { constraints, ..Placement::default() }),
        ..VmSpec::default()
    };
    let old = spec("A=1 B=2", "db=::1", &[("old", "/data")], vec!["a == b".into()]);
    let new = changed(old, adding(spec("A=3", "db=::2", &[("new", "/data")], words("a==b"))));
    assert_eq!(new, spec("B=2 A=3", "db=::1 db=::2", &[("new", "/data")], words("a==b")));
    let left = changed(new, removing(spec("B", "db", &[("", "/data")], vec!["a ==b".into()])));
    assert_eq!(left, VmSpec { env: words("A=3"), ..VmSpec::default() });
}

#[test]
fn a_port_is_displaced_by_its_number_and_removed_by_its_target() {
    let ports = |ports: &[(u32, u32, &str)]| VmSpec {
        ports: Vec::from_iter(ports.iter().map(|&(published, target, protocol)| PortMapping {
            published,
            target,
            protocol: protocol.into(),
            ..PortMapping::default()
        })),
        ..VmSpec::default()
    };
    let old = || ports(&[(1, 80, "tcp"), (2, 80, "tcp"), (1, 80, "udp")]);
    let added = changed(old(), adding(ports(&[(1, 81, "")])));
    assert_eq!(added, ports(&[(2, 80, "tcp"), (1, 80, "udp"), (1, 81, "")]));
    assert_eq!(changed(old(), removing(ports(&[(0, 80, "")]))), ports(&[(1, 80, "udp")]));
    assert_eq!(changed(old(), removing(ports(&[(2, 80, "tcp")]))).ports.len(), 2);
}

#[test]
fn a_secret_is_displaced_by_its_target_and_is_no_config() {
    let files = |files: &[(&str, &str, bool)]| VmSpec {
        files: Vec::from_iter(files.iter().map(|&(name, target, config)| FileGrant {
            name: name.into(),
            target: target.into(),
            config,
            ..FileGrant::default()
        })),
        ..VmSpec::default()
    };
    let old = files(&[("key", "", false), ("key", "", true)]);
    let new = changed(old, adding(files(&[("key2", "key", false)])));
    assert_eq!(new, files(&[("key", "", true), ("key2", "key", false)]));
    let left = changed(new, removing(files(&[("key", "", false), ("key2", "", false)])));
    assert_eq!(left, files(&[("key", "", true)]));
}

#[test]
fn the_first_network_stays_first_and_aliases_leave_with_theirs() {
    let on = |networks| VmSpec { networks: words(networks), ..VmSpec::default() };
    assert_eq!(changed(on(""), adding(on("back"))), on("default back"));
    assert_eq!(changed(on("back front"), adding(on("back"))), on("back front"));
    let aliases = vec![NetworkAlias { network: "back".into(), name: "db".into() }];
    assert_eq!(changed(VmSpec { aliases, ..on("default back") }, removing(on("back"))), on(""));
}

#[test]
fn command_lines_are_replaced_whole() {
    let running = |line, retries| VmSpec {
        command: words(line),
        entrypoint: Some(Words { words: words(line) }),
        health: Some(HealthCheck { test: words(line), retries, ..HealthCheck::default() }),
        ..VmSpec::default()
    };
    assert_eq!(changed(running("a b", 2), adding(running("b b c", 0))), running("b b c", 2));
    let emptied = changed(running("a b", 2), adding(running("", 0)));
    assert_eq!(emptied, VmSpec { entrypoint: Some(Words::default()), ..running("a b", 2) });
}

#[test]
fn zero_is_set_by_naming_the_field() {
    let with = |delay_ms, parallelism| ServiceDescription {
        spec: Some(VmSpec::default()),
        policy: Some(ServicePolicy {
            update: Some(RolloutPolicy { delay_ms, parallelism, ..RolloutPolicy::default() }),
            ..ServicePolicy::default()
        }),
    };
    let mut change = ServiceChange { add: Some(with(0, Some(0))), ..ServiceChange::default() };
    assert_eq!(apply_change(with(5, Some(2)), &change), Ok(with(5, Some(0))));
    change.replace = words("policy.update.delay_ms spec.entrypoint.words");
    assert_eq!(apply_change(with(5, Some(2)), &change), Ok(with(0, Some(0))));
}

#[test]
fn memory_is_raised_and_never_lowered() {
    let memory = |memory_mb, min_memory_mb| {
        let change = ServiceChange { min_memory_mb, ..ServiceChange::default() };
        changed(VmSpec { memory_mb, ..VmSpec::default() }, change).memory_mb
    };
    assert_eq!(
        [memory(0, 64), memory(0, 300), memory(64, 96), memory(512, 300)],
        [0, 300, 96, 512]
    );
}

#[test]
fn a_wrong_path_and_the_limit_are_named() {
    let refusal = |replace| {
        let change = ServiceChange { replace, ..ServiceChange::default() };
        apply_change(ServiceDescription::default(), &change).unwrap_err().to_string()
    };
    for path in ["", "workdir", "spec.", "spec.colour", "spec.env.A", "spec.health.test.0"] {
        assert!(refusal(vec![path.into()]).starts_with(&format!("cannot replace {path:?}")));
    }
    assert!(refusal(vec!["spec".into(); 257]).contains("0 to 256"));
}

/// The way to every field that is not itself a message, including those added after this test.
fn leaves(message: &MessageDescriptor) -> Vec<Vec<FieldDescriptor>> {
    let under = |field: FieldDescriptor| match field.kind() {
        Kind::Message(inner) if !field.is_list() && !field.is_map() => {
            leaves(&inner).into_iter().map(|rest| [vec![field.clone()], rest].concat()).collect()
        }
        _ => vec![vec![field]],
    };
    message.fields().flat_map(under).collect()
}

/// A value that is not the default, and mostly differs with `seed`.
fn sample(field: &FieldDescriptor, seed: u32) -> Value {
    let one = match field.kind() {
        Kind::Message(entry) if field.is_map() => {
            let value = sample(&entry.map_entry_value_field(), seed);
            return Value::Map([(MapKey::String(seed.to_string()), value)].into());
        }
        Kind::Message(inner) => {
            let mut entry = DynamicMessage::new(inner.clone());
            inner.fields().for_each(|field| entry.set_field(&field, sample(&field, seed)));
            Value::Message(entry)
        }
        // To drop a capability undoes adding the same one.
        Kind::String if field.name() == "cap_drop" => Value::String(format!("other {seed}")),
        Kind::String => Value::String(seed.to_string()),
        Kind::Bytes => Value::Bytes(seed.to_string().into()),
        Kind::Bool => Value::Bool(true),
        Kind::Uint32 => Value::U32(seed),
        Kind::Uint64 => Value::U64(seed.into()),
        Kind::Int32 => Value::I32(seed as i32),
        Kind::Int64 => Value::I64(seed.into()),
        Kind::Double => Value::F64(seed.into()),
        Kind::Enum(_) => Value::EnumNumber(seed as i32),
        other => panic!("give this test a sample of {other:?}"),
    };
    if field.is_list() { Value::List(vec![one]) } else { one }
}

fn filled(leaves: &[Vec<FieldDescriptor>], seed: u32) -> ServiceDescription {
    let mut root = DynamicMessage::new(DESCRIPTION.clone());
    for (leaf, way) in leaves.iter().filter_map(|way| way.split_last()) {
        let parent = way
            .iter()
            .fold(&mut root, |it, field| it.get_field_mut(field).as_message_mut().unwrap());
        parent.set_field(leaf, sample(leaf, seed));
    }
    root.transcode_to().unwrap()
}

fn value(description: &ServiceDescription, way: &[FieldDescriptor]) -> Value {
    let root = Value::Message(reflect(description));
    way.iter().fold(root, |it, field| it.as_message().unwrap().get_field(field).into_owned())
}

fn path(way: &[FieldDescriptor]) -> String {
    Vec::from_iter(way.iter().map(FieldDescriptor::name)).join(".")
}

#[test]
fn every_field_is_set_and_reset_without_touching_another() {
    let all = leaves(&DESCRIPTION);
    let old = filled(&all, 1);
    assert_eq!(apply_change(old.clone(), &ServiceChange::default()).as_ref(), Ok(&old));
    for way in &all {
        for add in [filled(std::slice::from_ref(way), 2), ServiceDescription::default()] {
            let (replace, wanted) = (vec![path(way)], value(&add, way));
            let change = ServiceChange { add: Some(add), replace, ..ServiceChange::default() };
            let new = apply_change(old.clone(), &change).unwrap();
            assert_eq!(value(&new, way), wanted, "{}", path(way));
            let undo = ServiceChange { add: Some(filled(std::slice::from_ref(way), 1)), ..change };
            assert_eq!(apply_change(new, &undo).as_ref(), Ok(&old), "{}", path(way));
        }
    }
}

fn descriptions() -> impl Strategy<Value = ServiceDescription> {
    (subsequence(leaves(&DESCRIPTION), 0..20), 1..4u32).prop_map(|(ways, seed)| filled(&ways, seed))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_change_that_is_sent_twice_applies_once(
        old in descriptions(),
        add in descriptions(),
        replaced in subsequence(leaves(&DESCRIPTION), 0..3),
    ) {
        let replace = replaced.iter().map(|way| path(way)).collect();
        let change = ServiceChange { add: Some(add), replace, ..ServiceChange::default() };
        let once = apply_change(old, &change)?;
        prop_assert_eq!(apply_change(once.clone(), &change)?, once);
    }

    #[test]
    fn changes_to_different_fields_both_hold_in_either_order(
        old in descriptions(),
        ways in subsequence(leaves(&DESCRIPTION), 8).prop_shuffle(),
    ) {
        // Whether it has an agent decides whether it begins on the default network.
        prop_assume!(ways.iter().all(|way| path(way) != "spec.no_agent"));
        let [first, second] = [&ways[..4], &ways[4..]]
            .map(|ways| ServiceChange { add: Some(filled(ways, 9)), ..ServiceChange::default() });
        let both = apply_change(apply_change(old.clone(), &first)?, &second)?;
        prop_assert_eq!(apply_change(apply_change(old, &second)?, &first)?, both);
    }

    #[test]
    fn any_path_is_followed_or_refused(
        old in descriptions(),
        remove in descriptions(),
        parts in vec("spec|policy|health|env|labels|update|mounts|key|\\PC{0,3}", 0..5),
    ) {
        let replace = vec![parts.join(".")];
        let change = ServiceChange { remove: Some(remove), replace, ..ServiceChange::default() };
        prop_assert!(matches!(apply_change(old, &change), Ok(_) | Err(Reject::Invalid(_))));
    }
}
