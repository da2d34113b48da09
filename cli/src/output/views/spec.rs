//! A VM's description.

use ignite_client::api::{FileGrant, HealthCheck, Mount, PortMapping, VmSpec};
use serde_json::{Value, json};

pub fn spec(spec: &VmSpec) -> Value {
    let placement = spec.placement.clone().unwrap_or_default();
    let files =
        |config| spec.files.iter().filter(|it| it.config == config).map(file).collect::<Value>();
    json!({
        "image": spec.image,
        "command": spec.command,
        "env": spec.env,
        "workdir": spec.workdir,
        "user": spec.user,
        "hostname": spec.hostname,
        "vcpus": spec.vcpus,
        "memory_mb": spec.memory_mb,
        "disk_mb": spec.disk_mb,
        "tty": spec.tty,
        "stdin": spec.stdin,
        "stop_signal": spec.stop_signal,
        "stop_timeout_seconds": spec.stop_timeout_seconds,
        "kernel": spec.kernel,
        "no_agent": spec.no_agent,
        "networks": spec.networks,
        "aliases": spec.aliases.iter().map(|it| json!({ "network": it.network, "name": it.name })).collect::<Value>(),
        "healthcheck": spec.health.as_ref().map(health),
        "mounts": spec.mounts.iter().map(mount).collect::<Value>(),
        "secrets": files(false),
        "configs": files(true),
        "labels": spec.labels,
        "constraints": placement.constraints,
        "spread": placement.spread,
        "max_per_node": placement.max_per_node,
        "extra_hosts": spec.extra_hosts,
        "sysctls": spec.sysctls,
        "read_only": spec.read_only,
        "snapshot_every_ms": spec.snapshot_every_ms,
        "snapshot_keep": spec.snapshot_keep,
        "drain_seconds": spec.drain_seconds,
    })
}

pub fn port(port: &PortMapping) -> Value {
    json!({
        "published": port.published,
        "target": port.target,
        "protocol": port.protocol,
        "host_ip": port.host_ip,
        "mode": if port.host_mode { "host" } else { "ingress" },
        "proxy_protocol": port.proxy_protocol,
    })
}

fn health(check: &HealthCheck) -> Value {
    json!({
        "test": check.test,
        "interval_ms": check.interval_ms,
        "timeout_ms": check.timeout_ms,
        "start_period_ms": check.start_period_ms,
        "start_interval_ms": check.start_interval_ms,
        "retries": check.retries,
    })
}

fn mount(mount: &Mount) -> Value {
    let kind = if mount.volume.is_empty() && !mount.anonymous { "tmpfs" } else { "volume" };
    json!({ "type": kind, "source": mount.volume, "target": mount.target, "read_only": mount.read_only })
}

fn file(file: &FileGrant) -> Value {
    json!({ "name": file.name, "target": file.target, "uid": file.uid, "gid": file.gid, "mode": file.mode })
}
