//! Making a client.

use std::env;
use std::time::Duration;

use crate::client::Client;
use crate::credentials::Credentials;
use crate::defaults;
use crate::error::Result;
use crate::host::Host;
use crate::settings::Settings;

impl Client {
    /// Connects where the `ignite` command would: to the hosts in `IGNITE_HOST`, or else to this
    /// machine's daemon, or else to a node of its dev swarm.
    pub async fn connect() -> Result<Self> {
        let hosts = env::var_os("IGNITE_HOST").unwrap_or_default();
        Self::builder().hosts(Host::parse_list(&hosts.to_string_lossy())?).connect().await
    }

    /// Begins a client with other settings. It does not read `IGNITE_HOST`.
    pub fn builder() -> Builder {
        Builder(Settings {
            hosts: Vec::new(),
            credentials: Credentials::from_dir(defaults::cert_dir()),
            connect_timeout: Duration::from_secs(4),
            call_timeout: None,
            retry_for: Duration::from_secs(10),
            trace_parent: None,
        })
    }
}

/// The settings of a [`Client`].
///
/// ```no_run
/// use ignite_client::{Client, Credentials, Host};
///
/// # async fn example() -> ignite_client::Result<()> {
/// let client = Client::builder()
///     .hosts(Host::parse_list("tcp://10.0.0.1,10.0.0.2,10.0.0.3")?)
///     .credentials(Credentials::from_dir("alice"))
///     .connect()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder(Settings);

impl Builder {
    /// The nodes to talk to, at most 64. Of several, the client takes the first that has a quorum,
    /// or else any that answers. With none, it takes [`defaults::SOCKET`], or else the dev swarm.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = Host>) -> Self {
        self.0.hosts = hosts.into_iter().collect();
        self
    }

    /// What to show to `tcp://` hosts. The default is the files in [`defaults::cert_dir`].
    pub fn credentials(mut self, credentials: Credentials) -> Self {
        self.0.credentials = credentials;
        self
    }

    /// How long a node may take to show that it is alive. The default is 4 s. One that freezes
    /// later is given up on within five times as long.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.0.connect_timeout = timeout;
        self
    }

    /// How long a node may take to answer a call, or to begin a stream. The default is no limit,
    /// since a stop or an upload may rightly take long.
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.0.call_timeout = Some(timeout);
        self
    }

    /// For how long a call is tried again while its node, or the quorum, is away. The default is
    /// 10 s, and zero turns retries off. A call that changes something is never sent twice: only its
    /// connecting is tried again.
    pub fn retry_for(mut self, time: Duration) -> Self {
        self.0.retry_for = time;
        self
    }

    /// Makes every call a child of the span that this W3C `traceparent` names. As that standard asks,
    /// one that is not valid is ignored.
    pub fn trace_parent(mut self, trace_parent: &str) -> Self {
        self.0.set_trace_parent(trace_parent);
        self
    }

    /// Returns once a node has answered. It tries each host once, so a missing, forbidden or frozen
    /// daemon is reported promptly.
    pub async fn connect(self) -> Result<Client> {
        let client = self.connect_lazily();
        client.connection().await?;
        Ok(client)
    }

    /// Returns a client that connects at its first call.
    pub fn connect_lazily(self) -> Client {
        Client::new(self.0)
    }
}
