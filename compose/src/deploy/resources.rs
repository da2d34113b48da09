//! The networks, volumes, secrets and configs that a stack brings.

use std::io::Read;

use ignite_parse::mount::bound_device;
use ignite_proto::api::{
    CreateNetworkRequest, CreateVolumeRequest, DeployStackRequest, PutSecretRequest,
};
use ignite_proto::limits::MAX_SECRET_BYTES;

use super::mounts::volume_options;
use super::{Reader, is_set, mebibytes, pairs, text};
use crate::interpolate::Variables;
use crate::node::Node;
use crate::source;

/// One entry of the swarm's log holds them all.
const MAX_TOTAL_BYTES: usize = 3 << 20;

impl Reader<'_> {
    pub(super) fn add_resources(
        &mut self,
        variables: &Variables,
        request: &mut DeployStackRequest,
    ) {
        let project = self.project;
        let own =
            |kind| project.entries(kind).map(|(_, it)| it).filter(|it| !is_set(it.get("external")));
        request.networks = own("networks").map(|network| self.network(network)).collect();
        request.volumes = own("volumes").filter_map(|volume| self.volume(volume)).collect();
        let external = project.entries("volumes").filter(|(_, it)| is_set(it.get("external")));
        request.external_volumes = external.map(|(_, volume)| text(volume.get("name"))).collect();
        let is_granted = |key: &str, to_build| {
            let services = project.entries("services").map(|(_, it)| it);
            let users = services.filter_map(|it| if to_build { it.get("build") } else { Some(it) });
            users
                .flat_map(|it| it.items("secrets"))
                .any(|grant| grant.text_of("source") == Some(key))
        };
        // One that only builds are given is never stored in the swarm.
        let secrets = project.entries("secrets").filter(|(key, it)| {
            !is_set(it.get("external")) && (is_granted(key, false) || !is_granted(key, true))
        });
        let mut total = 0;
        for (config, node) in
            secrets.map(|(_, it)| (false, it)).chain(own("configs").map(|it| (true, it)))
        {
            self.check_keys(
                Some(node),
                "name file environment content external labels driver template_driver",
            );
            let data = value(node, variables)
                .inspect_err(|why| self.refuse(node, why))
                .unwrap_or_default();
            total += data.len();
            if total > MAX_TOTAL_BYTES {
                return self.refuse(
                    node,
                    "a stack's secrets and configs are over 3 MiB in all; make some external",
                );
            }
            let (name, labels) = (text(node.get("name")), pairs(node, "labels"));
            request.secrets.push(PutSecretRequest { name, config, data: data.into(), labels });
        }
        if let Some(models) = project.get("models") {
            self.warn(models, "ignored: Ignite does not support this key");
        }
    }

    fn network(&mut self, node: &Node) -> CreateNetworkRequest {
        self.check_keys(
            Some(node),
            "name driver external internal attachable enable_ipv4 labels ipam",
        );
        if let Some(driver) =
            node.get("driver").filter(|it| !matches!(it.as_text(), Some("overlay" | "bridge")))
        {
            self.refuse(driver, "not supported: every network is an encrypted overlay");
        }
        self.check_keys(node.get("ipam"), "driver config");
        let ranges = node.get("ipam").map_or(&[][..], |ipam| ipam.items("config"));
        let chosen = ranges.iter().position(|range| text(range.get("subnet")).contains('.'));
        for (index, range) in ranges.iter().enumerate() {
            self.check_keys(Some(range), if Some(index) == chosen { "subnet" } else { "" });
        }
        CreateNetworkRequest {
            name: text(node.get("name")),
            subnet: text(chosen.and_then(|index| ranges[index].get("subnet"))),
            internal: is_set(node.get("internal")),
            labels: pairs(node, "labels"),
        }
    }

    /// One with a placeholder in its name is made for each replica as that starts, and one that
    /// stands for a host's path is never made.
    fn volume(&mut self, node: &Node) -> Option<CreateVolumeRequest> {
        if let Some(driver) =
            node.get("driver").filter(|it| !matches!(it.as_text(), Some("local" | "")))
        {
            self.refuse(
                driver,
                "not supported: Ignite has no volume plugins; the one driver is local",
            );
        }
        let options = volume_options(node);
        let size = node.find("driver_opts.size");
        if let Some(size) = size.filter(|_| mebibytes(size).is_none()) {
            self.refuse(size, "expected a size such as 20g");
        }
        let (name, size_mb) = (text(node.get("name")), mebibytes(size).unwrap_or(0));
        (!name.contains("{{") && bound_device(&options).is_none()).then(|| CreateVolumeRequest {
            name,
            size_mb,
            labels: pairs(node, "labels"),
            options,
        })
    }
}

/// A file's bytes are taken exactly as they are.
pub(super) fn value(node: &Node, variables: &Variables) -> Result<Vec<u8>, String> {
    let mut data = Vec::new();
    if node.get("driver").or(node.get("template_driver")).is_some() {
        return Err(
            "not supported: a value comes from a file, a variable or \"content\", with no driver"
                .into(),
        );
    } else if let Some(path) = node.text_of("file") {
        let read = source::open(path.as_ref())
            .and_then(|file| file.take(MAX_SECRET_BYTES as u64 + 1).read_to_end(&mut data));
        read.map_err(|error| format!("cannot read {path}: {error}"))?;
    } else if let Some(name) = node.text_of("environment") {
        data = variables
            .get(name)
            .ok_or_else(|| format!("the variable {name} is not set"))?
            .clone()
            .into();
    } else {
        data = text(node.get("content")).into();
    }
    if data.len() > MAX_SECRET_BYTES { Err("its value is over 500 KiB".into()) } else { Ok(data) }
}
