//! Deploying a stack, for `stack deploy` and `up`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use ignite_client::Client;
use ignite_client::api::{DeployStackRequest, DeployStackResponse, DeployTarget, StackChange};
use ignite_compose::{Build, Deployment, deployment};
use serde_json::json;

use super::build::{When, provide};
use super::files::{Files, warn_unset};
use crate::commands::Globals;
use crate::commands::build::Common;
use crate::commands::pull::{self, Pulls};
use crate::commands::spec::kernel_name;
use crate::mounts::{Locator, Scope};
use crate::output::{self, Format};
use crate::signals::interruptible;

#[derive(clap::Args)]
#[group(skip)]
pub struct Deploy {
    #[command(flatten)]
    pub files: Files,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Remove the stack's services that are not in the file
    #[arg(long, visible_alias = "remove-orphans")]
    prune: bool,
    /// When to pull images
    #[arg(long, alias = "resolve-image", value_enum, default_value_t = pull::Policy::Missing)]
    pull: pull::Policy,
    /// Build the images of services that have `build`, even if the swarm has them
    #[arg(long)]
    build: bool,
    /// Build no image, even if the swarm lacks it
    #[arg(long, conflicts_with = "build")]
    no_build: bool,
}

impl Deploy {
    /// Returns the services to wait for, unless it was a dry run. `narrow` may leave services out.
    pub async fn commit(
        self,
        globals: &Globals,
        name: Option<String>,
        scope: Scope,
        quiet: bool,
        narrow: impl FnOnce(&mut DeployStackRequest) -> Result<()>,
    ) -> Result<Option<(Client, Vec<DeployTarget>)>> {
        let mut stack = Prepared::read(self.files, name)?;
        (stack.request.dry_run, stack.request.prune) = (self.dry_run, self.prune);
        narrow(&mut stack.request)?;
        let client = globals.connect().await?;
        let mut locator = Locator::new(&client, scope, self.dry_run);
        stack.check_mounts(&locator)?;
        stack.upload_kernels(&client).await?;
        let mut pulls = Pulls::new(&client, self.pull, quiet);
        if !self.no_build {
            let when = When { always: self.build, pull: self.pull, is_dry_run: self.dry_run };
            let ready = provide(&client, stack.take_builds(), when, &Common::quiet(quiet)).await?;
            ready.into_iter().for_each(|image| pulls.skip(image));
        }
        // A build has taken the signals over, for good.
        interruptible(stack.locate_mounts(&mut locator)).await?;
        let answer = interruptible(stack.send(&client, pulls)).await?;
        print(globals.format, &answer.changes, self.dry_run)?;
        Ok((!self.dry_run).then_some((client, answer.targets)))
    }
}

/// Leaves out all services but those with these keys in the file. No key means all.
pub fn choose(request: &mut DeployStackRequest, keys: &[String], dependencies: bool) -> Result<()> {
    if keys.is_empty() {
        return Ok(());
    }
    if std::mem::take(&mut request.prune) {
        output::note("Warning: orphans are removed only when no service is named");
    }
    let find = |name: &str| request.services.iter().find(|service| service.name == name);
    let mut wanted = Vec::new();
    for key in keys {
        let service = find(&format!("{}_{key}", request.name));
        wanted.push(service.with_context(|| {
            format!("no such service: {key}; if it has a profile, name that with --profile")
        })?);
    }
    let mut chosen = BTreeSet::new();
    while let Some(service) = wanted.pop() {
        if chosen.insert(service.name.clone()) && dependencies {
            let needed = service.policy.iter().flat_map(|policy| &policy.depends_on);
            wanted.extend(needed.filter_map(|it| find(&it.service)));
        }
    }
    request.services.retain(|service| chosen.contains(&service.name));
    Ok(())
}

/// What Compose files ask for.
pub struct Prepared {
    pub request: DeployStackRequest,
    /// Where each service is in its file.
    places: BTreeMap<String, String>,
    builds: BTreeMap<String, Build>,
}

impl Prepared {
    pub fn read(files: Files, name: Option<String>) -> Result<Self> {
        let options = files.options()?;
        let Deployment { request, builds, warnings, places, unset } =
            deployment(&options, name.as_deref().or(options.name.as_deref()))?;
        warn_unset(&unset);
        warnings.iter().for_each(|warning| output::note(&format!("Warning: {warning}")));
        Ok(Self { request, places, builds })
    }

    /// Those of the services that are left in the request, each with its place in the file.
    pub fn take_builds(&mut self) -> Vec<(String, Build)> {
        let take = |name| Some((self.places.get(name)?.clone(), self.builds.remove(name)?));
        self.request.services.iter().map(|service| &service.name).filter_map(take).collect()
    }

    pub async fn upload_kernels(&mut self, client: &Client) -> Result<()> {
        for service in &mut self.request.services {
            if let Some(spec) = service.spec.as_mut().filter(|spec| !spec.kernel.is_empty()) {
                let uploaded = kernel_name(client, &spec.kernel).await;
                spec.kernel = uploaded.context(self.places[&service.name].clone())?;
            }
        }
        Ok(())
    }

    pub fn check_mounts(&self, locator: &Locator<'_>) -> Result<()> {
        for service in &self.request.services {
            if let Some(spec) = &service.spec {
                locator.check(&spec.mounts).context(self.places[&service.name].clone())?;
            }
        }
        Ok(())
    }

    /// Call it after the builds, which may outlast an upload that nothing uses yet.
    pub async fn locate_mounts(&mut self, locator: &mut Locator<'_>) -> Result<()> {
        for service in &mut self.request.services {
            if let Some(spec) = &mut service.spec {
                locator
                    .locate(&mut spec.mounts)
                    .await
                    .context(self.places[&service.name].clone())?;
            }
        }
        Ok(())
    }

    /// A failure of one service is told with that service's place in its file.
    pub async fn send(self, client: &Client, mut pulls: Pulls<'_>) -> Result<DeployStackResponse> {
        let Self { mut request, places, .. } = self;
        loop {
            request.pull = pulls.field();
            let error = match client.deploy_stack(request.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            match error
                .stack_service()
                .and_then(|(service, cause)| Some((places.get(service)?, cause)))
            {
                Some((place, _)) if error.needed_pull().is_some() => {
                    pulls.answer(error).await.context(format!("{place}.image"))?;
                }
                Some((place, cause)) => bail!("{place}: {cause}"),
                None => return Err(error.into()),
            }
        }
    }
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
