//! What a project has without saying so.

use std::collections::BTreeSet;
use std::path::Path;

use crate::interpolate::Variables;
use crate::load::{Loader, RESOURCES};
use crate::node::{Node, Result, Value};
use crate::shape::Context;

fn text(text: impl Into<String>) -> Value {
    Value::Text(text.into())
}

/// Puts a service's `env_file`s and `label_file`s under what it says itself, and gives a variable with
/// no value the client's.
pub fn read_environment(service: &mut Node, variables: &Variables, loader: &Loader) -> Result<()> {
    inherit(service.fields().get_mut("environment"), variables, loader)?;
    for (list, target) in [("env_file", "environment"), ("label_file", "labels")] {
        // The files may refer to what the service says itself.
        let own = service
            .entries(target)
            .filter_map(|(name, value)| Some((name.clone(), value.as_text()?.to_owned())));
        let mut found: Variables = own.collect();
        for file in service.items(list) {
            let path = Path::new(file.text_of("path").or(file.as_text()).unwrap_or_default());
            if path.exists() || file.text_of("required") != Some("false") {
                loader.read_env_file(
                    path,
                    &file.at,
                    variables,
                    file.get("format").is_some(),
                    &mut found,
                )?;
            }
        }
        service.fields().remove(list);
        for (name, value) in found {
            let own = service.or_insert(target, Value::Null).or_insert(&name, Value::Null);
            if own.value == Value::Null {
                own.value = text(value);
            }
        }
    }
    let build = service.fields().get_mut("build");
    inherit(build.and_then(|build| build.fields().get_mut("args")), variables, loader)
}

fn inherit(pairs: Option<&mut Node>, variables: &Variables, loader: &Loader) -> Result<()> {
    for (name, node) in pairs.map(Node::fields).into_iter().flatten() {
        if let Some(value) = variables.get(name).filter(|_| node.value == Value::Null) {
            loader.budget.spend(0, value.len(), &node.at)?;
            node.value = text(value);
        }
    }
    Ok(())
}

pub fn is_active(service: &Node, profiles: &BTreeSet<String>) -> bool {
    let own = service.items("profiles");
    own.is_empty()
        || profiles.contains("*")
        || own.iter().filter_map(Node::as_text).any(|name| profiles.contains(name))
}

/// Removes the services that no active profile has, and returns their names.
pub fn apply_profiles(project: &mut Node, profiles: &BTreeSet<String>) -> BTreeSet<String> {
    let services = project.or_insert("services", Value::Null).fields();
    services
        .extract_if(.., |_, service| !is_active(service, profiles))
        .map(|(name, _)| name)
        .collect()
}

pub fn fill_build(service: &mut Node, context: &Context<'_>) -> Result<()> {
    if let Some(build) = service.fields().get_mut("build") {
        build.or_insert("context", text(context.local_path(".", &build.at)?));
        if build.get("dockerfile_inline").is_none() {
            build.or_insert("dockerfile", text("Dockerfile"));
        }
    }
    Ok(())
}

pub fn fill_defaults(project: &mut Node, name: &str) {
    project.fields().retain(|key, _| !matches!(key.as_str(), "version" | "include" | "name"));
    project.or_insert("name", text(name));
    project.each_mut("services").into_iter().for_each(fill_service);
    project.or_insert("networks", Value::Null).or_insert("default", Value::Null);
    for kind in RESOURCES {
        for (key, resource) in project.or_insert(kind, Value::Null).fields() {
            let is_external = resource.text_of("external") == Some("true");
            resource.or_insert(
                "name",
                text(if is_external { key.clone() } else { format!("{name}_{key}") }),
            );
            if kind == "networks" {
                resource.or_insert("ipam", Value::Null).fields();
            }
        }
    }
}

fn fill_service(service: &mut Node) {
    // What a variable that is not set leaves behind.
    service.fields().retain(|key, value| key != "network_mode" || value.as_text() != Some(""));
    for mount in service.each_mut("volumes") {
        mount.fields().retain(|key, value| key != "source" || value.as_text() != Some(""));
    }
    service.or_insert("command", Value::Null);
    service.or_insert("entrypoint", Value::Null);
    if service.get("network_mode").is_none() && service.entries("networks").next().is_none() {
        service.or_insert("networks", Value::Null).or_insert("default", Value::Null);
    }
    let named = |node: &Node, text: Option<&str>| {
        Some((text?.split(':').next()?.to_owned(), node.at.clone()))
    };
    let lists = service.items("links").iter().chain(service.items("volumes_from"));
    let shared = ["network_mode", "ipc", "pid"].into_iter().filter_map(|key| service.get(key));
    let implied: Vec<_> = (lists
        .filter_map(|node| named(node, node.as_text().filter(|it| !it.starts_with("container:")))))
    .chain(shared.filter_map(|node| named(node, node.as_text()?.strip_prefix("service:"))))
    .collect();
    for (name, at) in implied {
        let dependencies = service.or_insert("depends_on", Value::Null).fields();
        dependencies.entry(name).or_insert(at.map([("restart", Value::Bool(true))]));
    }
    for dependency in service.each_mut("depends_on") {
        dependency.or_insert("condition", text("service_started"));
        dependency.or_insert("required", Value::Bool(true));
    }
    for secret in service.each_mut("secrets") {
        let target = format!("/run/secrets/{}", secret.text_of("source").unwrap_or_default());
        secret.or_insert("target", text(target));
    }
}
