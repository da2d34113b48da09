//! `service update` and `service rollback`.

use anyhow::{Result, ensure};
use clap::Arg;
use ignite_client::Client;
use ignite_client::api::{ServiceInfo, ServicePolicy, UpdateServiceRequest, VmSpec};

use super::policy::{Policy, parse_preference};
use super::{Waiting, as_unchanged, converge};
use crate::commands::spec::{Options, key_of, set, split};
use crate::commands::{Globals, pull};
use crate::output::table::Listed;
use crate::ports;

/// The flags of `create` that Docker spells with `-add` here.
const LISTS: [(&str, &str); 12] = [
    ("env", "env-add"),
    ("label", "label-add"),
    ("container_label", "container-label-add"),
    ("network", "network-add"),
    ("publish", "publish-add"),
    ("add_host", "host-add"),
    ("mount", "mount-add"),
    ("secret", "secret-add"),
    ("config", "config-add"),
    ("sysctl", "sysctl-add"),
    ("constraint", "constraint-add"),
    ("placement_pref", "placement-pref-add"),
];

pub fn respell(arg: Arg) -> Arg {
    match LISTS.iter().find(|(id, _)| arg.get_id() == id) {
        Some((_, long)) => arg.long(long),
        None => arg,
    }
}

#[derive(clap::Args)]
pub struct Update {
    service: String,
    /// Run this image, as the swarm now has it under that name
    #[arg(long)]
    image: Option<String>,
    /// Run this command line in place of the image's CMD
    #[arg(long, value_name = "COMMAND", allow_hyphen_values = true)]
    args: Option<String>,
    /// How many VMs to keep running
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// Replace every replica, even if nothing has changed
    #[arg(long)]
    force: bool,
    /// The same as `service rollback`
    #[arg(long, conflicts_with_all = ["image", "args", "replicas", "force", "Options", "Policy", "Removals"])]
    rollback: bool,
    /// Fail unless this is still the service's `version`
    #[arg(long, value_name = "N")]
    if_version: Option<u64>,
    #[command(flatten)]
    waiting: Waiting,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    policy: Policy,
    #[command(flatten)]
    removals: Removals,
}

/// These come before additions.
#[derive(clap::Args)]
#[command(next_help_heading = "Removals")]
struct Removals {
    /// Remove a variable
    #[arg(long, value_name = "KEY")]
    env_rm: Vec<String>,
    /// Remove a label from the service
    #[arg(long, value_name = "KEY")]
    label_rm: Vec<String>,
    /// Remove a label from its VMs
    #[arg(long, value_name = "KEY")]
    container_label_rm: Vec<String>,
    /// Leave a network
    #[arg(long, value_name = "NETWORK")]
    network_rm: Vec<String>,
    /// Stop publishing a port of the guest's
    #[arg(long, value_name = "PORT", value_parser = ports::parse)]
    publish_rm: Vec<ports::Published>,
    /// Remove a name from /etc/hosts
    #[arg(long, value_name = "NAME")]
    host_rm: Vec<String>,
    /// Remove a mount
    #[arg(long, value_name = "PATH")]
    mount_rm: Vec<String>,
    /// Take a secret away
    #[arg(long, value_name = "NAME")]
    secret_rm: Vec<String>,
    /// Take a config away
    #[arg(long, value_name = "NAME")]
    config_rm: Vec<String>,
    /// Remove a kernel parameter
    #[arg(long, value_name = "KEY")]
    sysctl_rm: Vec<String>,
    /// Remove a constraint
    #[arg(long, value_name = "CONSTRAINT")]
    constraint_rm: Vec<String>,
    /// Remove a spread preference
    #[arg(long, value_name = "spread=node.labels.NAME", value_parser = parse_preference)]
    placement_pref_rm: Vec<String>,
}

impl Removals {
    fn apply(self, policy: &mut ServicePolicy, spec: &mut VmSpec) {
        let names = |list: &[String], key: &str| list.iter().any(|named| key_of(named) == key);
        spec.env.retain(|entry| !names(&self.env_rm, key_of(entry)));
        policy.labels.retain(|key, _| !names(&self.label_rm, key));
        spec.labels.retain(|key, _| !names(&self.container_label_rm, key));
        spec.networks.retain(|name| !self.network_rm.contains(name));
        spec.aliases.retain(|alias| !self.network_rm.contains(&alias.network));
        for gone in self.publish_rm.iter().flat_map(|published| &published.0) {
            spec.ports.retain(|port| {
                (port.target, port.protocol == "udp") != (gone.target, gone.protocol == "udp")
                    || ![0, port.published].contains(&gone.published)
            });
        }
        let hosts: Vec<String> =
            self.host_rm.iter().map(|host| host.replacen(':', "=", 1)).collect();
        spec.extra_hosts.retain(|entry| !names(&hosts, key_of(entry)));
        spec.mounts.retain(|mount| !self.mount_rm.contains(&mount.target));
        spec.files.retain(|file| {
            !if file.config { &self.config_rm } else { &self.secret_rm }.contains(&file.name)
        });
        spec.sysctls.retain(|key, _| !names(&self.sysctl_rm, key));
        if let Some(placement) = &mut spec.placement {
            let plain = |text: &String| text.replace(' ', "");
            placement
                .constraints
                .retain(|text| !self.constraint_rm.iter().any(|it| plain(it) == plain(text)));
            placement.spread.retain(|label| !self.placement_pref_rm.contains(label));
        }
    }
}

impl Update {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        if self.rollback {
            return roll_back(globals, self.service, self.waiting).await;
        }
        let client = globals.connect().await?;
        let before = client.get_service(&self.service).await?;
        ensure!(before.declared.is_some(), "the daemon cannot update services; upgrade it");
        let (mut spec, mut policy) =
            (before.declared.unwrap_or_default(), before.policy.unwrap_or_default());
        if spec.networks.is_empty() && !spec.no_agent {
            // So that joining another network does not mean leaving this one.
            spec.networks.push("default".into());
        }
        self.removals.apply(&mut policy, &mut spec);
        self.options.apply(&client, &mut spec, true).await?;
        self.policy.apply(&mut policy, &mut spec);
        if spec.networks == ["default"] {
            spec.networks.clear();
        }
        set(&mut spec.command, self.args.as_deref().map(split).transpose()?);
        let resolve_image = self.image.is_some();
        set(&mut spec.image, self.image);

        let image = spec.image.clone();
        let request = UpdateServiceRequest {
            service: before.id,
            spec: Some(spec),
            policy: Some(policy),
            replicas: self.replicas,
            force: self.force,
            resolve_image,
            no_pull: true,
            if_version: Some(self.if_version.unwrap_or(before.version)),
        };
        let update = async || client.update_service(request.clone()).await;
        let service =
            pull::if_needed(update, pull::missing(&client, &image, self.waiting.quiet)).await?;
        let has_changed = service.version != before.version;
        finish(
            globals,
            &client,
            if has_changed { service } else { as_unchanged(service) },
            self.waiting,
        )
        .await
    }
}

pub async fn roll_back(globals: &Globals, service: String, waiting: Waiting) -> Result<()> {
    let client = globals.connect().await?;
    let service = client.roll_back_service(&service).await?;
    finish(globals, &client, service, waiting).await
}

async fn finish(
    globals: &Globals,
    client: &Client,
    mut service: ServiceInfo,
    waiting: Waiting,
) -> Result<()> {
    if !waiting.detach {
        service = converge(client, &[service], waiting.quiet).await?.remove(0);
    }
    globals.format.print(service.json(), &service.name)
}
