//! Deploying a stack, for `stack deploy` and `up`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow};
use ignite_client::Client;
use ignite_client::api::{DeployStackRequest, ServiceInfo, StackChange};
use ignite_compose::{Deployment, deployment};
use serde_json::json;

use super::files::{Files, warn_unset};
use super::services_of;
use crate::commands::service::as_unchanged;
use crate::commands::spec::upload_kernel;
use crate::commands::{Globals, pull};
use crate::output::{self, Format};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Pull {
    /// Pull every image first
    Always,
    /// Pull those that the swarm lacks
    #[value(alias = "changed")]
    Missing,
    Never,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Deploy {
    #[command(flatten)]
    files: Files,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Remove the stack's services that are not in the file
    #[arg(long, visible_alias = "remove-orphans")]
    prune: bool,
    /// When to pull images
    #[arg(long, alias = "resolve-image", value_enum, default_value_t = Pull::Missing)]
    pull: Pull,
}

impl Deploy {
    /// Returns the file's services, as they are once committed; none after a dry run.
    pub async fn commit(
        self,
        globals: &Globals,
        stack: Option<String>,
        quiet: bool,
    ) -> Result<(Client, Vec<ServiceInfo>)> {
        let options = self.files.options()?;
        let Deployment { mut request, warnings, places, unset } =
            deployment(&options, stack.as_deref().or(options.name.as_deref()))?;
        warn_unset(&unset);
        warnings.iter().for_each(|warning| output::note(&format!("Warning: {warning}")));
        let client = globals.connect().await?;
        (request.dry_run, request.prune, request.no_pull) = (self.dry_run, self.prune, true);
        fetch(
            &client,
            &mut request,
            if self.dry_run { Pull::Never } else { self.pull },
            &places,
            quiet,
        )
        .await?;

        let name = request.name.clone();
        let answer = client.deploy_stack(request).await.map_err(|error| {
            let about = error.stack_service();
            match about.and_then(|(service, cause)| Some((places.get(service)?, cause))) {
                Some((place, cause)) => anyhow!("{place}: {cause}"),
                None => error.into(),
            }
        });
        let changes = answer?.changes;
        print(globals.format, &changes, self.dry_run)?;
        let mut services = services_of(&client, &name, false).await?;
        services.retain(|service| !self.dry_run && places.contains_key(&service.name));
        let is_changed =
            |name: &String| changes.iter().any(|it| it.kind == "service" && it.name == *name);
        let services =
            services.into_iter().map(|it| if is_changed(&it.name) { it } else { as_unchanged(it) });
        let services = services.collect();
        Ok((client, services))
    }
}

/// Gives the swarm the images and kernels that the services need.
async fn fetch(
    client: &Client,
    request: &mut DeployStackRequest,
    when: Pull,
    places: &BTreeMap<String, String>,
    quiet: bool,
) -> Result<()> {
    let mut seen = BTreeSet::new();
    for service in &mut request.services {
        let (spec, place) = (service.spec.get_or_insert_default(), &places[&service.name]);
        if !spec.kernel.is_empty() {
            spec.kernel =
                upload_kernel(client, spec.kernel.as_ref()).await.context(place.clone())?;
        }
        if when == Pull::Never || !seen.insert(spec.image.clone()) {
            continue;
        }
        let pulled = match client.get_image(&spec.image).await {
            Ok(_) if when == Pull::Always => pull::again(client, &spec.image, quiet).await,
            Ok(_) => Ok(()),
            Err(error) if error.is_not_found() => pull::missing(client, &spec.image, quiet).await,
            Err(error) => Err(error.into()),
        };
        pulled.context(format!("{place}.image"))?;
    }
    Ok(())
}

pub fn print(format: Format, changes: &[StackChange], is_dry_run: bool) -> Result<()> {
    let document = changes.iter().map(|StackChange { kind, name, action, details }| {
        json!({ "kind": kind, "name": name, "action": action, "details": details })
    });
    let line = |StackChange { kind, name, action, details }: &StackChange| {
        let verb = match action.as_str() {
            _ if is_dry_run => format!("Would {action}"),
            "create" => "Created".into(),
            "update" => "Updated".into(),
            "remove" => "Removed".into(),
            _ => "Kept".into(),
        };
        let details =
            if details.is_empty() { String::new() } else { format!(": {}", details.join(", ")) };
        format!("{verb} {kind} {name}{details}\n")
    };
    let text: String = changes.iter().map(line).collect();
    format.print(document.collect(), if text.is_empty() { "No changes." } else { &text })
}
