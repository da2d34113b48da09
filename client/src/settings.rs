//! What a client was built with.

use std::time::Duration;

use tonic::Request;
use tonic::metadata::AsciiMetadataValue;

use crate::credentials::Credentials;
use crate::host::Host;

const MAX_TRACE_PARENT_BYTES: usize = 128;

#[derive(Clone, Debug)]
pub struct Settings {
    /// Empty for the default socket, or else the dev swarm.
    pub hosts: Vec<Host>,
    pub credentials: Credentials,
    pub connect_timeout: Duration,
    pub call_timeout: Option<Duration>,
    pub retry_for: Duration,
    pub trace_parent: Option<AsciiMetadataValue>,
}

impl Settings {
    pub fn set_trace_parent(&mut self, text: &str) {
        self.trace_parent = text.parse().ok().filter(|_| text.len() <= MAX_TRACE_PARENT_BYTES);
    }

    pub fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        if let Some(parent) = &self.trace_parent {
            request.metadata_mut().insert("traceparent", parent.clone());
        }
        request
    }
}
