//! What each of a service's VMs is.

use ignite_proto::api::{
    Dns, FileGrant, HealthCheck, Logging, NetworkAlias, Placement, PortMapping, VmSpec, Words,
};
use ignite_proto::limits::DEFAULT_MEMORY_MIB;

use super::{Reader, is_set, mebibytes, millis, number, pairs, text, texts};
use crate::node::{Node, Value};

/// The keys of a service that are honoured. That is so of `init` and `expose` because the agent is an
/// init, and a network's members reach all of each other's ports.
pub const SERVICE_KEYS: &str = "\
    image command entrypoint environment working_dir user hostname labels ports \
    expose init networks network_mode volumes tmpfs shm_size secrets configs healthcheck deploy scale \
    restart depends_on links profiles container_name stop_signal stop_grace_period tty stdin_open \
    read_only extra_hosts sysctls cpus cpu_count mem_limit mem_reservation platform build pull_policy \
    ulimits cap_add cap_drop group_add security_opt dns dns_search dns_opt pids_limit logging \
    volumes_from";
pub const X_VM_KEYS: &str = "kernel vcpus memory snapshot_interval snapshot_keep";

impl Reader<'_> {
    pub(super) fn vm(&mut self, key: &str, service: &Node) -> VmSpec {
        let first = |paths: &[&str]| paths.iter().find_map(|path| service.find(path));
        let limit =
            mebibytes(first(&["x-vm.memory", "deploy.resources.limits.memory", "mem_limit"]));
        let reserved =
            mebibytes(first(&["deploy.resources.reservations.memory", "mem_reservation"]));
        let variable = |(name, value): (&String, &Node)| match value.as_text() {
            Some(value) => format!("{name}={value}"),
            None => name.clone(),
        };
        let words = |key| service.get(key).filter(|node| node.value != Value::Null);
        if let Some(command) = words("command")
            .filter(|_| service.items("command").is_empty() && words("entrypoint").is_none())
        {
            self.warn(
                command,
                "ignored: an empty command clears the image's only beside an entrypoint",
            );
        }
        let grace_ms = millis(service.get("stop_grace_period"));
        VmSpec {
            image: self.image(key, service),
            command: texts(service.items("command")),
            entrypoint: words("entrypoint")
                .map(|_| Words { words: texts(service.items("entrypoint")) }),
            env: service.entries("environment").map(variable).collect(),
            workdir: text(service.get("working_dir")),
            user: text(service.get("user")),
            hostname: text(service.get("hostname")),
            vcpus: self.vcpus(first(&[
                "x-vm.vcpus",
                "deploy.resources.limits.cpus",
                "cpus",
                "cpu_count",
            ])),
            // A reservation is a floor under the usual size.
            memory_mb: limit.or(reserved.map(|mib| mib.max(DEFAULT_MEMORY_MIB))).unwrap_or(0),
            grow_memory: limit.is_none() && reserved.is_some(),
            kernel: text(service.find("x-vm.kernel")),
            tty: is_set(service.get("tty")),
            stdin: is_set(service.get("stdin_open")),
            read_only: is_set(service.get("read_only")),
            stop_signal: text(service.get("stop_signal")),
            stop_timeout_seconds: grace_ms
                .map(|ms| ms.div_ceil(1000).try_into().unwrap_or(u32::MAX)),
            networks: self.networks(service),
            aliases: self.aliases(key, service),
            ports: service.items("ports").iter().map(|port| self.port(port)).collect(),
            health: service.get("healthcheck").map(health),
            mounts: self.mounts(service),
            files: [false, true].map(|config| self.files(service, config)).concat(),
            labels: pairs(service, "labels"),
            placement: service.find("deploy.placement").map(placement),
            extra_hosts: service.items("extra_hosts").iter().map(|host| self.host(host)).collect(),
            snapshot_every_ms: millis(service.find("x-vm.snapshot_interval")).unwrap_or(0),
            snapshot_keep: number(service.find("x-vm.snapshot_keep")).unwrap_or(0),
            sysctls: pairs(service, "sysctls"),
            confinement: self.confinement(service),
            dns: dns(service),
            ip: self.address(service),
            logging: service.get("logging").and_then(|it| self.logging(it)),
            init: Some(is_set(service.get("init"))),
            // No key sets these.
            disk_mb: 0,
            no_agent: false,
            drain_seconds: None,
        }
    }

    fn vcpus(&mut self, node: Option<&Node>) -> u32 {
        let cpus: f64 = number(node).unwrap_or(0.0);
        if let Some(node) = node.filter(|_| cpus.fract() != 0.0) {
            self.warn(node, &format!("rounded up to {}: a VM has whole vCPUs", cpus.ceil()));
        }
        cpus.ceil() as u32
    }

    /// What a node could not do is no reason to leave the service out, since its log is kept anyway.
    fn logging(&mut self, node: &Node) -> Option<Logging> {
        let (driver, options) = (text(node.get("driver")), pairs(node, "options"));
        match ignite_parse::logging::read(&driver, &options) {
            Ok(Some(_)) => return Some(Logging { driver, options }),
            Ok(None) if options.is_empty() => {}
            Ok(None) => self.warn(node, "ignored: a node keeps logs within its own limits"),
            Err(cause) => self.warn(node, &format!("ignored: {cause}")),
        }
        None
    }

    fn networks(&mut self, service: &Node) -> Vec<String> {
        if let Some(mode) = service.get("network_mode") {
            match mode.as_text() {
                Some("none") => return vec!["none".into()],
                Some("bridge" | "default") => {}
                _ => self.refuse(
                    mode,
                    "not supported: a VM has a network of its own; publish its ports",
                ),
            }
        }
        let mut joined: Vec<_> = service.entries("networks").collect();
        joined.sort_by_key(|(_, how)| {
            let priority = number::<i64>(how.get("priority")).unwrap_or(0);
            std::cmp::Reverse((how.get("ipv4_address").is_some(), priority))
        });
        joined
            .iter()
            .for_each(|(_, how)| self.check_keys(Some(how), "aliases priority ipv4_address"));
        joined.iter().map(|(key, _)| self.resource_name("networks", key)).collect()
    }

    fn address(&mut self, service: &Node) -> String {
        let mut fixed = service.entries("networks").filter_map(|(_, how)| how.get("ipv4_address"));
        let first = fixed.next();
        for other in fixed {
            self.refuse(other, "not supported: a service has one address, on all its networks");
        }
        text(first)
    }

    /// Its own short names, those that it has on one network, and those that others' `links` give it.
    fn aliases(&self, key: &str, service: &Node) -> Vec<NetworkAlias> {
        let links = self.project.entries("services").flat_map(|(_, other)| other.items("links"));
        let linked = links.filter_map(|link| link.as_text()?.strip_prefix(key)?.strip_prefix(':'));
        let everywhere = [key].into_iter().chain(service.text_of("container_name")).chain(linked);
        let everywhere =
            everywhere.map(|name| NetworkAlias { network: String::new(), name: name.into() });
        let on_one = service.entries("networks").flat_map(|(key, how)| {
            let alias = |name| NetworkAlias { network: self.resource_name("networks", key), name };
            texts(how.items("aliases")).into_iter().map(alias)
        });
        everywhere.chain(on_one).collect()
    }

    fn port(&mut self, port: &Node) -> PortMapping {
        let published = text(port.get("published"));
        let (first, last) = published.split_once('-').unwrap_or((&published, &published));
        if first != last {
            self.warn(port, &format!("only {first} is published: one port serves every replica"));
        }
        if port.text_of("protocol") == Some("sctp") {
            self.refuse(port, "not supported: a port is TCP or UDP");
        }
        PortMapping {
            published: first.parse().unwrap_or(0),
            target: number(port.get("target")).unwrap_or(0),
            protocol: text(port.get("protocol")),
            host_ip: text(port.get("host_ip")),
            host_mode: port.text_of("mode") == Some("host"),
            proxy_protocol: false,
        }
    }

    fn host(&mut self, host: &Node) -> String {
        let entry = text(Some(host)).replace(['[', ']'], "");
        if entry.ends_with("=host-gateway") {
            self.refuse(host, "not supported: a VM has no one host; give an address");
        }
        entry
    }

    fn files(&mut self, service: &Node, config: bool) -> Vec<FileGrant> {
        let kind = if config { "configs" } else { "secrets" };
        let file = |grant: &Node| {
            let [uid, gid] = ["uid", "gid"].map(|key| grant.get(key));
            for id in
                [uid, gid].into_iter().flatten().filter(|id| number::<u32>(Some(id)).is_none())
            {
                self.refuse(id, "expected a number");
            }
            FileGrant {
                name: self.resource_name(kind, &text(grant.get("source"))),
                config,
                target: text(grant.get("target").or(grant.get("source"))),
                uid: number(uid).unwrap_or(0),
                gid: number(gid).unwrap_or(0),
                mode: number(grant.get("mode")),
                value: String::new(),
            }
        };
        service.items(kind).iter().map(file).collect()
    }
}

fn dns(service: &Node) -> Option<Dns> {
    let [servers, search, options] = ["dns", "dns_search", "dns_opt"]
        .map(|key| texts(service.items(key)).into_iter().filter(|it| !it.is_empty()).collect());
    Some(Dns { servers, search, options }).filter(|it| *it != Dns::default())
}

fn health(check: &Node) -> HealthCheck {
    let time = |key| millis(check.get(key)).unwrap_or(0);
    HealthCheck {
        test: if is_set(check.get("disable")) {
            vec!["NONE".into()]
        } else {
            texts(check.items("test"))
        },
        interval_ms: time("interval"),
        timeout_ms: time("timeout"),
        start_period_ms: time("start_period"),
        start_interval_ms: time("start_interval"),
        retries: number(check.get("retries")).unwrap_or(0),
    }
}

fn placement(node: &Node) -> Placement {
    Placement {
        constraints: texts(node.items("constraints")),
        spread: node.items("preferences").iter().map(|it| text(it.get("spread"))).collect(),
        max_per_node: number(node.get("max_replicas_per_node")).unwrap_or(0),
    }
}
