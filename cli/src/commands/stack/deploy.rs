//! Deploying a stack, for `stack deploy` and `up`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use ignite_client::Client;
use ignite_client::api::{DeployStackRequest, DeployStackResponse, DeployTarget, StackChange};
use ignite_compose::{Deployment, deployment};
use serde_json::json;

use super::files::{Files, warn_unset};
use crate::commands::Globals;
use crate::commands::pull::{self, Pulls};
use crate::commands::spec::upload_kernel;
use crate::output::{self, Format};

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
    #[arg(long, alias = "resolve-image", value_enum, default_value_t = pull::Policy::Missing)]
    pull: pull::Policy,
}

impl Deploy {
    /// Returns the services to wait for, unless it was a dry run.
    pub async fn commit(
        self,
        globals: &Globals,
        stack: Option<String>,
        quiet: bool,
    ) -> Result<Option<(Client, Vec<DeployTarget>)>> {
        let options = self.files.options()?;
        let Deployment { mut request, warnings, places, unset } =
            deployment(&options, stack.as_deref().or(options.name.as_deref()))?;
        warn_unset(&unset);
        warnings.iter().for_each(|warning| output::note(&format!("Warning: {warning}")));
        let client = globals.connect().await?;
        (request.dry_run, request.prune) = (self.dry_run, self.prune);
        for service in &mut request.services {
            if let Some(spec) = service.spec.as_mut().filter(|spec| !spec.kernel.is_empty()) {
                let uploaded = upload_kernel(&client, spec.kernel.as_ref()).await;
                spec.kernel = uploaded.context(places[&service.name].clone())?;
            }
        }
        let answer = send(&client, request, Pulls::new(&client, self.pull, quiet), &places).await?;
        print(globals.format, &answer.changes, self.dry_run)?;
        Ok((!self.dry_run).then_some((client, answer.targets)))
    }
}

/// A failure of one service is told with that service's place in its file.
async fn send(
    client: &Client,
    mut request: DeployStackRequest,
    mut pulls: Pulls<'_>,
    places: &BTreeMap<String, String>,
) -> Result<DeployStackResponse> {
    loop {
        request.pull = pulls.field();
        let error = match client.deploy_stack(request.clone()).await {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        match error.stack_service().and_then(|(service, cause)| Some((places.get(service)?, cause)))
        {
            Some((place, _)) if error.needed_pull().is_some() => {
                pulls.answer(error).await.context(format!("{place}.image"))?;
            }
            Some((place, cause)) => bail!("{place}: {cause}"),
            None => return Err(error.into()),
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
