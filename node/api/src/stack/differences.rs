//! Names what differs between two descriptions of a service. It shows no value that could be secret.

use ignite_proto::store::Service;
use ignite_swarm::service::ServiceExt;

pub fn differences(old: &Service, new: &Service) -> Vec<String> {
    let (a, b, p, q) = (old.spec(), new.spec(), old.policy(), new.policy());
    let image = format!(
        "image {} to {}",
        a.image,
        if a.image == b.image { "a newer build" } else { &b.image }
    );
    let replicas = format!("replicas {} to {}", old.replicas, new.replicas);
    let differences = [
        (&*image, (&a.image, &a.image_id) != (&b.image, &b.image_id)),
        (&*replicas, old.replicas != new.replicas),
        ("command", a.argv != b.argv),
        ("environment", a.env != b.env),
        ("user", a.user != b.user),
        ("working_dir", a.workdir != b.workdir),
        ("hostname", a.hostname != b.hostname),
        ("resources", (a.vcpus, a.memory_mib, a.disk_mib) != (b.vcpus, b.memory_mib, b.disk_mib)),
        ("kernel", (&a.kernel_id, &a.sysctls) != (&b.kernel_id, &b.sysctls)),
        ("terminal", (a.tty, a.stdin) != (b.tty, b.stdin)),
        (
            "stopping",
            (&a.stop_signal, a.stop_timeout_seconds, a.drain_seconds)
                != (&b.stop_signal, b.stop_timeout_seconds, b.drain_seconds),
        ),
        (
            "networks",
            (&a.networks, &a.aliases, p.dns_round_robin)
                != (&b.networks, &b.aliases, q.dns_round_robin),
        ),
        ("extra_hosts", a.extra_hosts != b.extra_hosts),
        ("ports", a.ports != b.ports),
        ("healthcheck", a.health != b.health),
        ("volumes", (&a.mounts, a.read_only) != (&b.mounts, b.read_only)),
        ("secrets and configs", a.files != b.files),
        ("labels", (&a.labels, &p.labels) != (&b.labels, &q.labels)),
        (
            "snapshots",
            (a.snapshot_every_ms, a.snapshot_keep) != (b.snapshot_every_ms, b.snapshot_keep),
        ),
        ("placement", a.placement != b.placement),
        ("restart_policy", p.restart != q.restart),
        ("update_config", p.update != q.update),
        ("rollback_config", p.rollback != q.rollback),
        ("depends_on", p.depends_on != q.depends_on),
        (
            "its last rollout did not finish",
            old.revision == new.revision && old.rollout != new.rollout,
        ),
    ];
    differences
        .into_iter()
        .filter(|(_, differs)| *differs)
        .map(|(name, _)| name.to_owned())
        .collect()
}
