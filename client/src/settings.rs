//! What a client was built with.

use std::time::Duration;

use crate::credentials::Credentials;
use crate::host::Host;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Empty for the default socket, or else the dev swarm.
    pub hosts: Vec<Host>,
    pub credentials: Credentials,
    pub connect_timeout: Duration,
    pub call_timeout: Option<Duration>,
    pub retry_for: Duration,
}
