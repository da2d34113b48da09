//! From a project to a request to deploy it.
//!
//! Nothing is dropped in silence. A key without which the service would be another one is an error,
//! and any other that cannot be honoured is a warning.

mod build;
mod confinement;
mod mounts;
mod policy;
mod resources;
mod support;
mod vm;

pub use self::build::Build;
pub use self::mounts::drop_needless_volumes;
pub use self::support::unhonoured_keys;
use std::collections::{BTreeMap, BTreeSet};

use ignite_parse::{duration, size};
use ignite_proto::api::{DeployStackRequest, StackMember};

use crate::load::{Loaded, Options, read};
use crate::node::{Error, Node, Place, Result};

const MAX_PROBLEMS_SHOWN: usize = 50;

#[derive(Debug, Default)]
pub struct Deployment {
    /// A service's `kernel` is still the path of a file to upload, if it begins with a slash.
    /// A bind has `on_client_node` if its path was relative, and the caller settles where it is.
    pub request: DeployStackRequest,
    /// By the service's name in the swarm.
    pub builds: BTreeMap<String, Build>,
    /// Each reads `FILE:LINE: KEY: what becomes of it`.
    pub warnings: Vec<String>,
    /// Where each service is written, by its name in the swarm.
    pub places: BTreeMap<String, String>,
    /// As [`crate::Project::unset`].
    pub unset: BTreeSet<String>,
}

/// Without a `stack`, its name is the project's.
pub fn deployment(options: &Options, stack: Option<&str>) -> Result<Deployment> {
    let Loaded { project, variables, unset } = read(options, stack)?;
    let name = project.text_of("name").unwrap_or_default();
    let mut reader =
        Reader { project: &project, stack: name, warnings: Vec::new(), errors: Vec::new() };
    let mut request = DeployStackRequest { name: name.into(), ..DeployStackRequest::default() };
    let (mut places, mut builds) = (BTreeMap::new(), BTreeMap::new());
    for (key, service) in project.entries("services") {
        reader.check_service(service);
        places.insert(reader.service_name(key), service.at.to_string());
        builds.extend(
            reader.build(key, service, &variables).map(|it| (reader.service_name(key), it)),
        );
        request.services.push(StackMember {
            name: reader.service_name(key),
            spec: Some(reader.vm(key, service)),
            policy: Some(reader.policy(key, service)),
            replicas: number(service.find("deploy.replicas").or(service.get("scale"))),
        });
    }
    reader.add_resources(&variables, &mut request);
    if request.services.is_empty() {
        reader.refuse(&project, "it has no service to deploy");
    }
    if !reader.errors.is_empty() {
        return Err(Error(tell(&reader.errors).join("\n")));
    }
    Ok(Deployment { request, builds, warnings: tell(&reader.warnings), places, unset })
}

/// A line that an anchor puts in many services is told once.
fn tell(problems: &[(Place, String)]) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let mut lines: Vec<_> = problems
        .iter()
        .filter(|(at, what)| seen.insert((&at.file, at.line, at.key.rsplit('.').next(), what)))
        .map(|(at, what)| at.error(what).0)
        .collect();
    if let Some(more @ 1..) = lines.len().checked_sub(MAX_PROBLEMS_SHOWN) {
        lines.truncate(MAX_PROBLEMS_SHOWN);
        lines.push(format!("and {more} more"));
    }
    lines
}

struct Reader<'a> {
    project: &'a Node,
    stack: &'a str,
    warnings: Vec<(Place, String)>,
    errors: Vec<(Place, String)>,
}

impl<'a> Reader<'a> {
    fn warn(&mut self, node: &Node, what: &str) {
        self.warnings.push((node.at.clone(), what.into()));
    }

    fn refuse(&mut self, node: &Node, why: &str) {
        self.errors.push((node.at.clone(), why.into()));
    }

    fn service_name(&self, key: &str) -> String {
        format!("{}_{key}", self.stack)
    }

    fn resource(&self, kind: &str, key: &str) -> Option<&'a Node> {
        self.project.get(kind)?.get(key)
    }

    fn resource_name(&self, kind: &str, key: &str) -> String {
        text(self.resource(kind, key).and_then(|resource| resource.get("name")))
    }
}

// The schema has checked every value, so these need not fail.

fn text(node: Option<&Node>) -> String {
    node.and_then(Node::as_text).unwrap_or_default().to_owned()
}

fn texts(items: &[Node]) -> Vec<String> {
    items.iter().filter_map(Node::as_text).map(String::from).collect()
}

fn pairs(node: &Node, key: &str) -> BTreeMap<String, String> {
    node.entries(key).map(|(name, value)| (name.clone(), text(Some(value)))).collect()
}

fn is_set(node: Option<&Node>) -> bool {
    node.and_then(Node::as_text) == Some("true")
}

fn number<T: std::str::FromStr>(node: Option<&Node>) -> Option<T> {
    node?.as_text()?.parse().ok()
}

/// Rounded up. No limit is no size.
fn mebibytes(node: Option<&Node>) -> Option<u64> {
    let bytes = u64::try_from(size::compose(node?.as_text()?)?).ok().filter(|bytes| *bytes > 0)?;
    Some(bytes.div_ceil(1 << 20))
}

fn millis(node: Option<&Node>) -> Option<u64> {
    let nanos = duration::compose(node?.as_text()?)?.as_nanos();
    Some(nanos.div_ceil(1_000_000).try_into().unwrap_or(u64::MAX))
}
