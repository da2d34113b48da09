//! The keys of the Compose specification, those that versions 2 and 3 had besides, and Ignite's own.
//!
//! What only a container engine could act on has the shape `Any`.

use crate::shape::Shape::{self, *};
use crate::short::{self, mounts, ports};

const TEXTS: Shape = List(&Text);
const TEXT_OR_TEXTS: Shape = Short(short::one_or_more, &TEXTS);
const PAIRS: Shape = Short(short::pairs, &Each(&Text));
const LABELS: Shape = Short(short::labels, &Each(&Text));
const COMMAND: Shape = Short(short::command, &TEXTS);
const HOSTS: Shape = Short(short::hosts, &TEXTS);
const ULIMITS: Shape = Each(&Any);

pub const PROJECT: Shape = Fields(&[
    ("version name", Text),
    ("include", List(&Short(short::as_path, &INCLUDE))),
    ("services", Named(&Short(short::service, &SERVICE))),
    ("networks", Named(&Short(short::external, &NETWORK))),
    ("volumes", Named(&Short(short::external, &VOLUME))),
    ("secrets configs", Named(&Short(short::external, &FILE))),
    ("models", Named(&Any)),
]);

const INCLUDE: Shape = Fields(&[
    ("path! env_file", Short(short::one_or_more, &List(&Local))),
    ("project_directory", Local),
]);

const NETWORK: Shape = Fields(&[
    ("name driver", Text),
    ("external internal attachable enable_ipv4 enable_ipv6", Bool),
    ("driver_opts", Each(&Text)),
    ("labels", LABELS),
    ("ipam", Fields(&[("driver", Text), ("options", Each(&Text)), ("config", List(&SUBNET))])),
]);

const SUBNET: Shape = Fields(&[("subnet ip_range gateway", Text), ("aux_addresses", Each(&Text))]);

const VOLUME: Shape = Fields(&[
    ("name driver", Text),
    ("external", Bool),
    ("driver_opts", Short(mounts::device, &Each(&Text))),
    ("labels", LABELS),
]);

const FILE: Shape = Fields(&[
    ("name environment content driver template_driver", Text),
    ("file", Local),
    ("external", Bool),
    ("driver_opts", Each(&Text)),
    ("labels", LABELS),
]);

pub const SERVICE: Shape = Fields(&[
    (
        "image container_name hostname domainname user working_dir platform runtime isolation ipc pid \
         uts cgroup cgroup_parent cpuset mac_address network_mode pull_policy stop_signal userns_mode \
         volume_driver",
        Text,
    ),
    ("attach init privileged read_only stdin_open tty oom_kill_disable use_api_socket", Bool),
    ("cpu_count cpu_shares mem_swappiness oom_score_adj pids_limit", Integer),
    ("scale", Count),
    ("cpus cpu_percent", Decimal),
    ("mem_limit mem_reservation memswap_limit shm_size", Bytes),
    ("stop_grace_period pull_refresh_after", Time),
    ("restart", Short(short::restart, &Text)),
    ("command entrypoint", COMMAND),
    ("environment", PAIRS),
    ("labels annotations sysctls", LABELS),
    (
        "cap_add cap_drop device_cgroup_rules dns_opt expose external_links group_add links profiles \
         security_opt volumes_from",
        TEXTS,
    ),
    ("dns dns_search tmpfs", TEXT_OR_TEXTS),
    ("label_file", Short(short::one_or_more, &List(&Local))),
    ("env_file", Short(short::one_or_more, &List(&Short(short::as_path, &ENV_FILE)))),
    ("extra_hosts", HOSTS),
    ("extends", Short(short::as_service, &Fields(&[("service!", Text), ("file", Local)]))),
    ("build", Short(short::build, &BUILD)),
    ("depends_on", Short(short::names, &Named(&DEPENDENCY))),
    ("networks", Short(short::names, &Named(&ATTACHMENT))),
    ("ports", Short(ports::expand, &List(&PORT))),
    ("volumes", List(&Short(mounts::expand, &MOUNT))),
    ("secrets configs", GRANTS),
    ("healthcheck", HEALTHCHECK),
    ("deploy", DEPLOY),
    ("logging", Fields(&[("driver", Text), ("options", Each(&Text))])),
    ("pre_start", List(&FIRST_HOOK)),
    ("post_start pre_stop", List(&HOOK)),
    ("models", Short(short::names, &Named(&Fields(&[("endpoint_var model_var", Text)])))),
    ("ulimits", ULIMITS),
    ("x-vm", VM),
    (
        "blkio_config cpu_period cpu_quota cpu_rt_period cpu_rt_runtime credential_spec develop devices \
         gpus provider storage_opt",
        Any,
    ),
]);

const VM: Shape = Fields(&[
    ("kernel", Short(short::kernel, &Text)),
    ("vcpus snapshot_keep", Count),
    ("memory", Bytes),
    ("snapshot_interval", Time),
]);

const ENV_FILE: Shape = Fields(&[("path!", Local), ("required", Bool), ("format", OneOf("raw"))]);

const BUILD: Shape = Fields(&[
    ("context dockerfile dockerfile_inline target network isolation", Text),
    ("no_cache pull privileged", Bool),
    ("shm_size", Bytes),
    ("args", PAIRS),
    ("labels additional_contexts", LABELS),
    ("cache_from cache_to entitlements no_cache_filter platforms tags", TEXT_OR_TEXTS),
    ("extra_hosts", HOSTS),
    ("secrets", GRANTS),
    ("ulimits", ULIMITS),
    ("ssh provenance sbom", Any),
]);

const DEPENDENCY: Shape = Fields(&[
    ("condition", OneOf("service_started service_healthy service_completed_successfully")),
    ("restart required", Bool),
]);

const ATTACHMENT: Shape = Fields(&[
    ("aliases link_local_ips", TEXTS),
    ("ipv4_address ipv6_address mac_address interface_name", Text),
    ("priority gw_priority", Integer),
    ("driver_opts", Each(&Text)),
]);

const PORT: Shape = Fields(&[
    ("target!", Port),
    ("published", Short(ports::check_published, &Text)),
    ("name host_ip app_protocol", Text),
    ("protocol", OneOf("tcp udp sctp")),
    ("mode", OneOf("ingress host")),
]);

const MOUNT: Shape = Fields(&[
    ("type!", OneOf("bind volume tmpfs image npipe cluster")),
    ("source target! consistency", Text),
    ("read_only", Bool),
    ("bind", Fields(&[("propagation recursive selinux", Text), ("create_host_path", Bool)])),
    ("volume", Fields(&[("nocopy", Bool), ("subpath", Text), ("labels", LABELS)])),
    ("tmpfs", Fields(&[("size", Size), ("mode", Mode)])),
    ("image", Fields(&[("subpath", Text)])),
]);

const GRANTS: Shape =
    List(&Short(short::as_source, &Fields(&[("source! target uid gid", Text), ("mode", Mode)])));

const HEALTHCHECK: Shape = Fields(&[
    ("test", Short(short::test, &TEXTS)),
    ("interval timeout start_period start_interval", Time),
    ("retries", Count),
    ("disable", Bool),
]);

const HOOK: Shape = Fields(&[
    ("command!", COMMAND),
    ("user working_dir", Text),
    ("privileged", Bool),
    ("environment", PAIRS),
]);

/// It may run in an image of its own, whose command it may keep.
const FIRST_HOOK: Shape = Fields(&[
    ("command", COMMAND),
    ("image user working_dir", Text),
    ("privileged per_replica", Bool),
    ("environment", PAIRS),
]);

const DEPLOY: Shape = Fields(&[
    ("mode", OneOf("replicated global replicated-job global-job")),
    ("endpoint_mode", OneOf("vip dnsrr")),
    ("replicas", Count),
    ("labels", LABELS),
    ("update_config rollback_config", ROLLOUT),
    ("resources", Fields(&[("limits reservations", RESOURCES)])),
    (
        "restart_policy",
        Fields(&[
            ("condition", OneOf("none on-failure any no always unless-stopped")),
            ("delay window", Time),
            ("max_attempts", Count),
        ]),
    ),
    (
        "placement",
        Fields(&[
            ("constraints", TEXTS),
            ("preferences", List(&Fields(&[("spread!", Text)]))),
            ("max_replicas_per_node", Count),
        ]),
    ),
]);

const ROLLOUT: Shape = Fields(&[
    ("parallelism", Count),
    ("delay monitor", Time),
    ("failure_action", OneOf("continue pause rollback")),
    ("max_failure_ratio", Decimal),
    ("order", OneOf("start-first stop-first")),
]);

const RESOURCES: Shape = Fields(&[
    ("cpus", Decimal),
    ("memory", Bytes),
    ("pids", Integer),
    ("devices generic_resources", List(&Any)),
]);
