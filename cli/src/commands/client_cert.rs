//! `ignite swarm client-cert`: certificates for remote clients.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ignite_client::Credentials;
use ignite_client::api::{ClientCertInfo, CreateClientCertRequest, ListClientCertsRequest};
use ignite_swarm::words::role;
use serde_json::{Value, json};

use super::{Globals, change_each};
use crate::output::table::{Listed, Listing};
use crate::output::{escape, human};
use crate::units;

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct ClientCert {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    create: Create,
}

#[derive(clap::Subcommand)]
enum Command {
    /// The same as no command
    #[command(hide = true)]
    Create(Create),
    /// List client certificates
    #[command(visible_alias = "list")]
    Ls(Listing),
    /// Make client certificates useless, and end their connections
    #[command(visible_alias = "rm")]
    Revoke {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
}

#[derive(clap::Args)]
struct Create {
    /// Let it list, inspect, and follow logs and events, and nothing else
    #[arg(long)]
    read_only: bool,
    /// How long it lasts [default: a year]
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    expiry: Option<u64>,
    /// The folder for ca.pem, cert.pem and key.pem [default: one named after it, here]
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// By which it is logged and revoked [default: a generated one]
    name: Option<String>,
}

impl ClientCert {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self.command.unwrap_or(Command::Create(self.create)) {
            Command::Create(create) => create.run(globals).await,
            Command::Ls(listing) => {
                let request = ListClientCertsRequest {
                    stale: listing.stale,
                    filters: listing.filters(),
                    ..Default::default()
                };
                let listed = globals.connect().await?.list_client_certs(request).await?;
                listing.print(globals.format, &listed)
            }
            Command::Revoke { names } => {
                change_each(globals, "Revoking", &names, async |client, cert| {
                    client.revoke_client_cert(&cert).await?;
                    Ok(())
                })
                .await
            }
        }
    }
}

impl Create {
    async fn run(self, globals: &Globals) -> Result<()> {
        ensure!(self.expiry != Some(0), "a client certificate lasts from 1 s to 10 years");
        let client = globals.connect().await?;
        let address = client.get_info().await?.swarm.unwrap_or_default().address;
        let request = CreateClientCertRequest {
            name: self.name.unwrap_or_default(),
            read_only: self.read_only,
            expiry_ms: self.expiry.unwrap_or(0),
        };
        let made = client.create_client_cert(request).await?;
        let info = made.info.unwrap_or_default();
        let own_name = || Path::new(&info.name).file_name().unwrap_or_default().into();
        let folder = self.output.unwrap_or_else(own_name);
        if let Err(error) = write(&folder, [made.ca, made.certificate, made.key]) {
            // Nobody has its key, and its name should be free for the next try.
            client.revoke_client_cert(&info.id).await?;
            return Err(error).context(format!("cannot write to {}", folder.display()));
        }
        let (folder, mut document) = (folder.to_string_lossy(), info.json());
        document["path"] = folder.as_ref().into();
        let folder = escape(&folder);
        let text = format!(
            "Wrote the {} certificate {} to {folder}. Copy that folder to the client, and run:\n\n    \
             ignite -H tcp://{address} --cert-path FOLDER node ls\n",
            role(&info),
            info.name
        );
        globals.format.print(document, &text)
    }
}

/// Never replaces a key.
fn write(folder: &Path, contents: [String; 3]) -> Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let taken = Credentials::FILES.iter().find(|name| folder.join(name).exists());
    ensure!(taken.is_none(), "it holds a certificate already; give another --output");
    for (name, text) in Credentials::FILES.iter().zip(contents) {
        let file = File::options().write(true).create_new(true).mode(0o600).open(folder.join(name));
        file?.write_all(text.as_bytes())?;
    }
    Ok(())
}

impl Listed for ClientCertInfo {
    const HEADINGS: &[&str] = &["ID", "NAME", "ROLE", "CREATED", "EXPIRES"];

    fn id(&self, listing: &Listing) -> String {
        listing.shorten_id(&self.id)
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let (age, end) = (human::ago(self.created_at), human::timestamp(self.expires_at));
        vec![vec![
            self.id(listing),
            self.name.clone(),
            role(self).into(),
            age,
            end.unwrap_or_default(),
        ]]
    }

    fn json(&self) -> Value {
        json!({
            "id": self.id,
            "name": self.name,
            "role": role(self),
            "created_at": human::timestamp(self.created_at),
            "expires_at": human::timestamp(self.expires_at),
        })
    }
}
