//! The flags that say which node to talk to.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ignite_client::{Builder, Client, Credentials, Host, defaults};

use crate::{traces, units};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Target {
    /// The node to talk to: unix://PATH or tcp://HOST[:PORT], or several, separated by commas
    /// [default: unix:///run/ignite/ignite.sock, or else a node of the dev swarm]
    #[arg(short = 'H', long, env = "IGNITE_HOST", global = true)]
    host: Vec<String>,

    /// How long the daemon may take to show that it is alive
    #[arg(long, env = "IGNITE_CONNECT_TIMEOUT", global = true, value_name = "TIME")]
    #[arg(default_value = "4s", value_parser = units::duration)]
    connect_timeout: Duration,

    /// For tcp://, the folder that `swarm client-cert` wrote [default: ~/.ignite]
    #[arg(long, env = "IGNITE_CERT_PATH", global = true, value_name = "DIR")]
    cert_path: Option<PathBuf>,
    /// Docker's flags, each in place of one file of that folder
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlscacert: Option<PathBuf>,
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlscert: Option<PathBuf>,
    #[arg(long, global = true, value_name = "FILE", hide = true)]
    tlskey: Option<PathBuf>,
    /// Always so
    #[arg(long = "tlsverify", global = true, hide = true)]
    _tlsverify: bool,
}

impl Target {
    pub fn has_several_hosts(&self) -> bool {
        self.hosts().is_ok_and(|hosts| hosts.len() > 1)
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(self.builder().hosts(self.hosts()?).connect().await?)
    }

    /// With no hosts yet. A command does not retry, so that a person soon learns what is wrong.
    pub fn builder(&self) -> Builder {
        let builder = Client::builder().credentials(self.credentials());
        let builder = builder.connect_timeout(self.connect_timeout).retry_for(Duration::ZERO);
        traces::parent_of_calls().iter().fold(builder, |it, parent| it.trace_parent(parent))
    }

    fn hosts(&self) -> Result<Vec<Host>> {
        let lists = self.host.iter().map(|list| Host::parse_list(list));
        Ok(lists.collect::<Result<Vec<_>, _>>()?.concat())
    }

    fn credentials(&self) -> Credentials {
        let folder = self.cert_path.clone().unwrap_or_else(defaults::cert_dir);
        let [ca, certificate, key] = Credentials::FILES.map(|name| folder.join(name));
        Credentials::from_files(
            self.tlscacert.clone().unwrap_or(ca),
            self.tlscert.clone().unwrap_or(certificate),
            self.tlskey.clone().unwrap_or(key),
        )
    }
}

/// The host that a client reached, as `-H` takes it.
pub fn host_of(client: &Client) -> String {
    client.host().map(|host| host.to_string()).unwrap_or_default()
}
