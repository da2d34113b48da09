//! A VM's description, in JSON.
//!
//! It is derived from the message's descriptor, so a new field appears by itself, under its name in
//! the `.proto` file. This file has only the exceptions.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use ignite_client::api::{Bind, FileGrant, Mount, PortMapping, VmSpec, VolumeRoute};
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, ReflectMessage};
use serde_json::{Map, Value, json};

/// The order of these keys. Any others follow.
const ORDER: &str = "image command env workdir user hostname vcpus memory_mb disk_mb tty stdin \
    stop_signal stop_timeout_seconds kernel no_agent networks aliases healthcheck mounts secrets \
    configs labels constraints spread max_per_node extra_hosts sysctls read_only snapshot_every_ms \
    snapshot_keep drain_seconds";

static VM_SPEC: LazyLock<MessageDescriptor> = LazyLock::new(|| {
    let pool = DescriptorPool::decode(ignite_proto::API_DESCRIPTORS).expect("the build made these");
    pool.get_message_by_name("ignite.v1.VmSpec").expect("the API has this message")
});

pub fn spec(spec: &VmSpec) -> Value {
    let mut whole = spec.clone();
    whole.placement.get_or_insert_default();
    let mut message = DynamicMessage::new(VM_SPEC.clone());
    message.transcode_from(&whole).expect("the descriptor is this type's own");

    let mut shown = Map::new();
    for (name, value) in fields(&message) {
        match (name.as_str(), value) {
            // `command` is the whole command line, and the VM or service shows the ports.
            ("entrypoint" | "ports", _) => {}
            ("placement", Value::Object(placement)) => shown.extend(placement),
            ("health", check) => shown.extend([("healthcheck".into(), check)]),
            ("mounts", _) => shown.extend([(name, spec.mounts.iter().map(mount).collect())]),
            ("files", _) => {
                shown.extend([("secrets", false), ("configs", true)].map(|(key, config)| {
                    let files = spec.files.iter().filter(|file| file.config == config);
                    (key.into(), files.map(file).collect())
                }))
            }
            (_, value) => shown.extend([(name, value)]),
        }
    }
    let first: Vec<_> = ORDER.split(' ').filter_map(|key| shown.shift_remove_entry(key)).collect();
    first.into_iter().chain(shown).collect()
}

/// An absent field is null.
fn fields(message: &DynamicMessage) -> Map<String, Value> {
    let descriptor = message.descriptor();
    let fields = descriptor.fields().map(|field| {
        let is_absent = field.supports_presence() && !message.has_field(&field);
        let shown = if is_absent { Value::Null } else { value(&message.get_field(&field)) };
        (field.name().to_owned(), shown)
    });
    fields.collect()
}

fn value(field: &prost_reflect::Value) -> Value {
    use prost_reflect::Value::*;
    match field {
        Bool(flag) => json!(flag),
        I32(number) | EnumNumber(number) => json!(number),
        I64(number) => json!(number),
        U32(number) => json!(number),
        U64(number) => json!(number),
        F32(number) => json!(number),
        F64(number) => json!(number),
        String(text) => json!(text),
        Bytes(bytes) => json!(bytes[..]),
        Message(message) => fields(message).into(),
        List(items) => items.iter().map(value).collect(),
        Map(entries) => {
            let entries = entries.iter().map(|(key, entry)| match value(&key.clone().into()) {
                Value::String(key) => (key, value(entry)),
                other => (other.to_string(), value(entry)),
            });
            json!(BTreeMap::from_iter(entries))
        }
    }
}

pub fn port(port: &PortMapping) -> Value {
    let PortMapping { published, target, protocol, host_ip, proxy_protocol, host_mode } = port;
    json!({
        "published": published,
        "target": target,
        "protocol": protocol,
        "host_ip": host_ip,
        "mode": if *host_mode { "host" } else { "ingress" },
        "proxy_protocol": proxy_protocol,
    })
}

/// Only a mount that has more to say has more than the first four fields.
fn mount(mount: &Mount) -> Value {
    let Mount {
        volume,
        target,
        read_only,
        anonymous,
        bind,
        upload,
        volume_options,
        route,
        no_copy: _,
        size_mb: _,
        mode: _,
        options: _,
    } = mount;
    let (kind, source) = match (bind, upload) {
        (Some(bind), _) => ("bind", &bind.path),
        (_, Some(upload)) => ("upload", &upload.id),
        _ if volume.is_empty() && !anonymous => ("tmpfs", volume),
        _ => ("volume", volume),
    };
    let mut shown =
        json!({ "type": kind, "source": source, "target": target, "read_only": read_only });
    if let Some(Bind { on_client_node, create, grant, path: _ }) = bind {
        shown["create"] = json!(create);
        // Without one, the path is on the VM's own node.
        shown["node_id"] = json!(grant.as_ref().filter(|_| *on_client_node).map(|it| &it.node));
    }
    if let Some(upload) = upload {
        shown["path"] = json!(upload.path);
    }
    if !volume_options.is_empty() {
        shown["options"] = json!(volume_options);
    }
    match VolumeRoute::try_from(*route) {
        Ok(VolumeRoute::Served) => shown["route"] = "served".into(),
        Ok(VolumeRoute::Nfs) => shown["route"] = "nfs".into(),
        Ok(VolumeRoute::Disk) | Err(_) => {}
    }
    shown
}

fn file(FileGrant { name, target, uid, gid, mode, config: _, value: _ }: &FileGrant) -> Value {
    json!({ "name": name, "target": target, "uid": uid, "gid": gid, "mode": mode })
}

#[cfg(test)]
mod tests {
    use ignite_client::api::{Grant, HealthCheck, NetworkAlias, Placement};

    use super::*;

    /// Later fields go after those of the first release, whose text must stay as it is.
    fn assert_begins(description: &VmSpec, released: Value) {
        let (shown, released) = (spec(description).to_string(), released.to_string());
        assert!(shown.starts_with(released.trim_end_matches('}')), "{shown}\n{released}");
    }

    #[test]
    fn an_empty_description_is_as_released() {
        let released = json!({
            "image": "", "command": [], "env": [], "workdir": "", "user": "", "hostname": "",
            "vcpus": 0, "memory_mb": 0, "disk_mb": 0, "tty": false, "stdin": false,
            "stop_signal": "", "stop_timeout_seconds": null, "kernel": "", "no_agent": false,
            "networks": [], "aliases": [], "healthcheck": null, "mounts": [], "secrets": [],
            "configs": [], "labels": {}, "constraints": [], "spread": [], "max_per_node": 0,
            "extra_hosts": [], "sysctls": {}, "read_only": false, "snapshot_every_ms": 0,
            "snapshot_keep": 0, "drain_seconds": null,
        });
        assert_begins(&VmSpec::default(), released);
    }

    #[test]
    fn a_bind_says_whose_path_it_is() {
        let shown = |on_client_node| {
            let grant = Some(Grant { node: "n1".into(), ..Default::default() });
            let bind = Some(Bind { path: "/a".into(), on_client_node, create: true, grant });
            mount(&Mount { target: "/b".into(), bind, ..Default::default() })
        };
        let expected = json!({
            "type": "bind", "source": "/a", "target": "/b", "read_only": false, "create": true,
            "node_id": "n1",
        });
        assert_eq!((shown(true), &shown(false)["node_id"]), (expected, &Value::Null));
    }

    #[test]
    fn its_parts_are_as_released() {
        let grant = FileGrant { name: "key".into(), value: "1.1".into(), ..Default::default() };
        let description = VmSpec {
            memory_mb: u64::MAX,
            stop_timeout_seconds: Some(0),
            aliases: vec![NetworkAlias { network: "net".into(), name: "db".into() }],
            health: Some(HealthCheck { retries: 3, ..Default::default() }),
            mounts: vec![Mount { target: "/t".into(), ..Default::default() }],
            files: vec![FileGrant { config: true, mode: Some(0o400), ..grant.clone() }, grant],
            labels: ["c", "a", "d", "b"].map(|key| (key.into(), String::new())).into(),
            placement: Some(Placement { max_per_node: 2, ..Default::default() }),
            ports: vec![PortMapping::default()],
            ..Default::default()
        };
        let released = json!({
            "image": "", "command": [], "env": [], "workdir": "", "user": "", "hostname": "",
            "vcpus": 0, "memory_mb": u64::MAX, "disk_mb": 0, "tty": false, "stdin": false,
            "stop_signal": "", "stop_timeout_seconds": 0, "kernel": "", "no_agent": false,
            "networks": [], "aliases": [{ "network": "net", "name": "db" }],
            "healthcheck": {
                "test": [], "interval_ms": 0, "timeout_ms": 0, "start_period_ms": 0,
                "start_interval_ms": 0, "retries": 3,
            },
            "mounts": [{ "type": "tmpfs", "source": "", "target": "/t", "read_only": false }],
            "secrets": [{ "name": "key", "target": "", "uid": 0, "gid": 0, "mode": null }],
            "configs": [{ "name": "key", "target": "", "uid": 0, "gid": 0, "mode": 256 }],
            "labels": { "a": "", "b": "", "c": "", "d": "" },
            "constraints": [], "spread": [], "max_per_node": 2,
        });
        assert_begins(&description, released);
    }
}
