//! Objects under Docker's field names, for templates. As in Docker, a row of a list has other fields
//! than the object that `inspect` shows. Each is made from the object's JSON.

use serde_json::{Map, Value, json};

use crate::output::template::title;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn joined(values: impl IntoIterator<Item = impl ToString>) -> String {
    values.into_iter().map(|value| value.to_string()).collect::<Vec<_>>().join(",")
}

fn bytes(mebibytes: &Value) -> u64 {
    mebibytes.as_u64().unwrap_or_default().saturating_mul(1 << 20)
}

/// Go's zero time stands for one that has not come.
fn time(value: &Value) -> &str {
    value.as_str().unwrap_or("0001-01-01T00:00:00Z")
}

/// The fields that the rows of all lists share.
pub fn row(own: &Value) -> Map<String, Value> {
    let mut row = Map::new();
    if let Some(labels) = own["labels"].as_object() {
        let pairs = labels.iter().map(|(key, value)| format!("{key}={}", text(value)));
        row.insert("Labels".into(), joined(pairs).into());
    }
    for (name, key) in [("CreatedAt", "created_at"), ("UpdatedAt", "updated_at")] {
        if let Some(seconds) = text(&own[key]).get(..19) {
            row.insert(name.into(), format!("{} +0000 UTC", seconds.replace('T', " ")).into());
        }
    }
    row
}

fn vm_state(vm: &Value) -> &str {
    match text(&vm["state"]) {
        "pending" | "starting" => "created",
        "failed" => "exited",
        "lost" => "dead",
        "hibernated" => "paused",
        other => other,
    }
}

fn vm_health(vm: &Value) -> Option<&str> {
    vm["health"].as_str().filter(|word| ["starting", "healthy", "unhealthy"].contains(word))
}

/// A container's fields and a task's. `since` is how long ago it started or ended.
pub fn vm_row(vm: &Value, created: &str, since: &str) -> Value {
    let up = format!("Up {}", since.trim_end_matches(" ago"));
    let status = match (vm_state(vm), vm_health(vm)) {
        ("running", None) => up,
        ("running", Some("starting")) => format!("{up} (health: starting)"),
        ("running", Some(health)) => format!("{up} ({health})"),
        ("paused", _) => format!("{up} (Paused)"),
        ("exited", _) => format!("Exited ({}) {since}", exit_code(vm)),
        ("restarting", _) => format!("Restarting ({}) {since}", exit_code(vm)),
        (other, _) => title(other),
    };
    let port = |port: &Value| {
        let (published, address) = (&port["published"], host_address(port));
        format!("{address}:{published}->{}", port_name(port))
    };
    let volumes = items(&vm["spec"]["mounts"]).iter().map(|mount| text(&mount["source"]));
    json!({
        "Names": vm["name"],
        "Service": text(&vm["service"]).trim_start_matches(&format!("{}_", text(&vm["stack"]))),
        "RunningFor": created,
        "State": vm_state(vm),
        "Status": status,
        "Ports": items(&vm["ports"]).iter().map(port).collect::<Vec<_>>().join(", "),
        "Mounts": joined(volumes.filter(|name| !name.is_empty())),
        "Networks": joined(items(&vm["spec"]["networks"]).iter().map(text)),
        "DesiredState": title(text(&vm["desired_state"])),
        "CurrentState": format!("{} {since}", title(text(&vm["state"]))).trim_end(),
        "Error": vm["reason"],
    })
}

/// A VM that failed before its workload could end has no code, which must not read as success.
fn exit_code(vm: &Value) -> i64 {
    let without = if ["exited", "restarting", "dead"].contains(&vm_state(vm)) { 128 } else { 0 };
    vm["exit_code"].as_i64().unwrap_or(without)
}

fn port_name(port: &Value) -> String {
    format!("{}/{}", port["target"], text(&port["protocol"]))
}

fn host_address(port: &Value) -> &str {
    Some(text(&port["host_ip"])).filter(|address| !address.is_empty()).unwrap_or("0.0.0.0")
}

/// Docker has no uploads, and one was asked for as a bind.
fn mount_type(mount: &Value) -> &str {
    if mount["type"] == "upload" { "bind" } else { text(&mount["type"]) }
}

fn vm_mount(mount: &Value) -> Value {
    let (kind, source) = (mount_type(mount), text(&mount["source"]));
    let (name, path) = if kind == "bind" { ("", source) } else { (source, "") };
    json!({
        "Type": kind,
        "Name": name,
        "Source": path,
        "Destination": mount["target"],
        "RW": mount["read_only"] == false,
    })
}

fn service_mount(mount: &Value) -> Value {
    json!({
        "Type": mount_type(mount),
        "Source": mount["source"],
        "Target": mount["target"],
        "ReadOnly": mount["read_only"],
    })
}

pub fn vm(vm: &Value) -> Value {
    let (spec, state) = (&vm["spec"], vm_state(vm));
    let mut ports = Map::new();
    for port in items(&vm["ports"]) {
        let binding =
            json!({ "HostIp": host_address(port), "HostPort": port["published"].to_string() });
        if let Value::Array(bindings) = ports.entry(port_name(port)).or_insert(json!([])) {
            bindings.push(binding);
        }
    }
    // A VM has one address, whatever its networks.
    let network = |name| (text(name).to_owned(), json!({ "IPAddress": vm["ip"] }));
    let command = items(&spec["command"]);
    json!({
        "Id": vm["id"],
        "ID": vm["id"],
        "Name": format!("/{}", text(&vm["name"])),
        "Created": time(&vm["created_at"]),
        "Path": command.first(),
        "Args": command.get(1..),
        "Image": vm["image_id"],
        "RestartCount": vm["restart"]["count"],
        "State": {
            "Status": state,
            "Running": matches!(state, "running" | "paused" | "restarting"),
            "Paused": state == "paused",
            "Restarting": state == "restarting",
            "Dead": state == "dead",
            "ExitCode": exit_code(vm),
            "Error": vm["reason"],
            "StartedAt": time(&vm["started_at"]),
            "FinishedAt": time(&vm["finished_at"]),
            "Health": vm_health(vm).map(|health| json!({ "Status": health })),
        },
        "Config": {
            "Image": vm["image"],
            "Hostname": spec["hostname"],
            "User": spec["user"],
            "Env": spec["env"],
            "Cmd": command,
            "WorkingDir": spec["workdir"],
            "Labels": spec["labels"],
            "Tty": spec["tty"],
            "OpenStdin": spec["stdin"],
            "StopSignal": spec["stop_signal"],
        },
        "HostConfig": {
            "Memory": bytes(&vm["memory_mb"]),
            "NanoCpus": vm["vcpus"].as_u64().map(|count| count * 1_000_000_000),
            "AutoRemove": vm["auto_remove"],
            "RestartPolicy": {
                "Name": vm["restart"]["when"],
                "MaximumRetryCount": vm["restart"]["max_retries"],
            },
            "LogConfig": {
                "Type": spec["logging"]["driver"].as_str().unwrap_or("local"),
                "Config": spec["logging"]["options"].as_object().cloned().unwrap_or_default(),
            },
            "ReadonlyRootfs": spec["read_only"],
            "PortBindings": ports,
        },
        "Mounts": items(&spec["mounts"]).iter().map(vm_mount).collect::<Value>(),
        "NetworkSettings": {
            "IPAddress": vm["ip"],
            "Ports": ports,
            "Networks": items(&spec["networks"]).iter().map(network).collect::<Value>(),
        },
    })
}

pub fn image(image: &Value) -> Value {
    let set = |field: &str| {
        let keys = image[field].as_array().into_iter().flatten().filter_map(Value::as_str);
        Value::from_iter(keys.map(|key| (key, json!({}))))
    };
    json!({
        "Id": image["id"],
        "ID": image["id"],
        "RepoTags": image["tags"],
        "RepoDigests": image["digests"],
        "Created": time(&image["created_at"]),
        "Size": image["size_bytes"],
        "Os": "linux",
        "Architecture": "amd64",
        "Config": {
            "Entrypoint": image["entrypoint"],
            "Cmd": image["cmd"],
            "Env": image["env"],
            "WorkingDir": image["workdir"],
            "User": image["user"],
            "StopSignal": image["stop_signal"],
            "Labels": image["labels"],
            "ExposedPorts": set("exposed_ports"),
            "Volumes": set("volumes"),
        },
    })
}

/// What services, nodes, secrets and configs begin with.
pub fn swarm_object(object: &Value) -> Value {
    let either = |first: &str, second: &str| object.get(first).unwrap_or(&object[second]);
    json!({
        "ID": object["id"],
        "Version": { "Index": either("spec_version", "version") },
        "CreatedAt": time(either("created_at", "joined_at")),
        "UpdatedAt": time(either("updated_at", "joined_at")),
        "Spec": { "Name": object["name"], "Labels": object["labels"] },
    })
}

pub fn service(service: &Value) -> Value {
    let (mut shown, spec, rollout) = (swarm_object(service), &service["spec"], &service["rollout"]);
    let port = |port: &Value| {
        json!({
            "Protocol": port["protocol"],
            "TargetPort": port["target"],
            "PublishedPort": port["published"],
            "PublishMode": port["mode"],
        })
    };
    let is_global = text(&service["mode"]).starts_with("global");
    shown["Spec"]["Mode"] = json!({
        "Replicated": (!is_global).then(|| json!({ "Replicas": service["replicas"] })),
        "Global": is_global.then(|| json!({})),
    });
    shown["Spec"]["TaskTemplate"] = json!({
        "ContainerSpec": {
            "Image": service["image"],
            "Args": spec["command"],
            "Env": spec["env"],
            "Dir": spec["workdir"],
            "User": spec["user"],
            "Labels": spec["labels"],
            "Mounts": items(&spec["mounts"]).iter().map(service_mount).collect::<Value>(),
        },
        "Placement": { "Constraints": spec["constraints"] },
    });
    shown["Endpoint"] = json!({
        "Ports": items(&service["ports"]).iter().map(port).collect::<Value>(),
        "VirtualIPs": [{ "Addr": service["ip"] }],
    });
    shown["UpdateStatus"] = json!(rollout.as_object().map(|_| json!({
        "State": rollout["state"],
        "Message": rollout["message"],
        "StartedAt": time(&rollout["started_at"]),
        "CompletedAt": time(&rollout["finished_at"]),
    })));
    shown
}

fn reachability(node: &Value) -> &str {
    if node["status"] == "ready" { "reachable" } else { "unreachable" }
}

pub fn node_row(node: &Value) -> Value {
    json!({
        "Self": node["self"],
        "Hostname": node["name"],
        "Status": title(text(&node["status"])),
        "Availability": title(text(&node["availability"])),
        "ManagerStatus": title(if node["role"] == "leader" { "leader" } else { reachability(node) }),
        "EngineVersion": node["version"],
    })
}

/// Every node is what Docker calls a manager.
pub fn node(node: &Value) -> Value {
    let mut shown = swarm_object(node);
    shown["Spec"]["Role"] = "manager".into();
    shown["Spec"]["Availability"] = node["availability"].clone();
    shown["Description"] = json!({
        "Hostname": node["name"],
        "Engine": { "EngineVersion": node["version"] },
        "Resources": {
            "NanoCPUs": node["cpus"].as_u64().map(|count| count * 1_000_000_000),
            "MemoryBytes": bytes(&node["memory_mb"]),
        },
    });
    let address = text(&node["address"]).rsplit_once(':').map(|(address, _)| address);
    shown["Status"] = json!({ "State": node["status"], "Addr": address });
    shown["ManagerStatus"] = json!({
        "Leader": node["role"] == "leader",
        "Reachability": reachability(node),
        "Addr": node["address"],
    });
    shown
}

pub fn network(network: &Value) -> Value {
    let member = |vm: &Value| {
        (text(&vm["id"]).to_owned(), json!({ "Name": vm["name"], "IPv4Address": vm["ip"] }))
    };
    json!({
        "Id": network["id"],
        "ID": network["id"],
        "Name": network["name"],
        "Created": time(&network["created_at"]),
        "Driver": "overlay",
        "Scope": "swarm",
        "Internal": network["internal"],
        "Labels": network["labels"],
        "IPAM": { "Config": [{ "Subnet": network["subnet"], "Gateway": network["gateway"] }] },
        "Containers": items(&network["vms"]).iter().map(member).collect::<Value>(),
    })
}

pub fn volume(volume: &Value) -> Value {
    json!({
        "Name": volume["name"],
        "CreatedAt": time(&volume["created_at"]),
        "Driver": "local",
        "Scope": "global",
        "Labels": volume["labels"],
        "Options": volume["options"],
    })
}

pub fn info(info: &Value) -> Value {
    let swarm = &info["swarm"];
    json!({
        "Name": info["name"],
        "ServerVersion": info["version"],
        "OSType": "linux",
        "Architecture": "x86_64",
        "NCPU": info["cpus"],
        "MemTotal": bytes(&info["memory_mb"]),
        "DockerRootDir": info["data_dir"],
        "Swarm": {
            "LocalNodeState": if swarm.is_null() { "inactive" } else { "active" },
            "ControlAvailable": !swarm.is_null(),
            "NodeID": text(&swarm["node_id"]),
            "Nodes": swarm["nodes"].as_u64().unwrap_or_default(),
            "Cluster": { "ID": text(&swarm["cluster_id"]) },
        },
    })
}
