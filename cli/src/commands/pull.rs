//! `ignite pull`, and the pull that `run` and `service create` make when the image is missing.
//! The client pulls, rather than leaving it to the node, because the credentials are the user's.

use std::collections::BTreeMap;

use anyhow::Result;
use ignite_client::Client;
use ignite_client::api::{
    ObjectKind, PullImageRequest, PullProgress, PullResult, RegistryCredentials,
};
use ignite_node::registry::{Reference, docker_config};
use indicatif::{MultiProgress, ProgressBar};

use super::Globals;
use crate::output::table::Listed;
use crate::output::{self, progress};

#[derive(clap::Args)]
pub struct Pull {
    /// Print only the image's name
    #[arg(short, long)]
    quiet: bool,
    #[arg(value_name = "NAME[:TAG|@DIGEST]")]
    image: String,
}

impl Pull {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let reference = self.image.parse()?;
        let PullResult { image, digest } =
            pull(&globals.connect().await?, &reference, self.quiet).await?;
        let mut document = image.unwrap_or_default().json();
        document["digest"] = digest.as_str().into();
        let heading = if self.quiet { String::new() } else { format!("Digest: {digest}\n") };
        globals.format.print(document, &format!("{heading}{reference}"))
    }
}

/// Makes a call, and makes it again after `fetch` if the swarm lacks its image.
pub async fn if_needed<T>(
    call: impl AsyncFn() -> ignite_client::Result<T>,
    fetch: impl Future<Output = Result<()>>,
) -> Result<T> {
    let answer = match call().await {
        // An older node does not say what is missing.
        Err(error)
            if error.is_missing(ObjectKind::Image)
                || error.is_not_found() && error.object().is_none() =>
        {
            fetch.await?;
            call().await
        }
        answer => answer,
    };
    Ok(answer?)
}

/// Pulls an image, unless the swarm has it.
pub async fn missing(client: &Client, image: &str, quiet: bool) -> Result<()> {
    if !client.get_image(image).await.is_err_and(|error| error.is_not_found()) {
        return Ok(());
    }
    let reference = image.parse().map_err(|error| anyhow::anyhow!("no such image: {error}"))?;
    if !quiet {
        output::note(&format!("The swarm has no image {reference}; pulling it."));
    }
    pull(client, &reference, quiet).await.map(drop)
}

/// Pulls an image although the swarm has one of that name.
pub async fn again(client: &Client, image: &str, quiet: bool) -> Result<()> {
    pull(client, &image.parse()?, quiet).await.map(drop)
}

async fn pull(client: &Client, reference: &Reference, quiet: bool) -> Result<PullResult> {
    // A public image needs no credentials, so a broken credential helper is not the end.
    let credentials = docker_config::credentials_for(reference).unwrap_or_else(|error| {
        output::note(&format!("Warning: pulling without credentials: {error}"));
        None
    });
    let request = PullImageRequest {
        reference: reference.to_string(),
        credentials: credentials.map(|found| RegistryCredentials {
            username: found.username,
            password: found.password,
            identity_token: found.identity_token,
        }),
    };
    let mut pull = client.pull_image(request).await?;
    let mut display = Display::default();
    while !quiet && let Some(progress) = pull.progress().await? {
        display.show(progress);
    }
    Ok(pull.finish().await?)
}

/// A bar for each layer on a terminal, and elsewhere a line for each change of phase.
#[derive(Default)]
struct Display {
    bars: MultiProgress,
    layers: BTreeMap<String, ProgressBar>,
}

impl Display {
    fn show(&mut self, PullProgress { id, phase, done_bytes, total_bytes }: PullProgress) {
        let message = output::escape(&format!("{id}: {phase}"));
        let bar = self.layers.entry(id).or_insert_with(|| self.bars.add(ProgressBar::new(0)));
        if self.bars.is_hidden() && bar.message() != message {
            output::note(&message);
        }
        bar.set_style(progress::layer_style(total_bytes > 0));
        bar.update(|state| {
            state.set_len(total_bytes);
            state.set_pos(done_bytes);
        });
        bar.set_message(message);
    }
}
