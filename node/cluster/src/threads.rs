//! Raft has its own threads, so that busy guests or a teleport cannot cause an election.

use std::sync::{Mutex, PoisonError};

use ignite_node_common::error::Result;
use tokio::runtime::{Handle, Runtime};

pub struct RaftThreads {
    pub handle: Handle,
    runtime: Mutex<Option<Runtime>>,
}

impl RaftThreads {
    pub fn start() -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(2).thread_name("raft").enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Mutex::new(Some(runtime)) })
    }

    /// Also ends every connection from another node, since their sockets are registered here.
    pub fn stop(&self) {
        if let Some(runtime) = self.runtime.lock().unwrap_or_else(PoisonError::into_inner).take() {
            runtime.shutdown_background();
        }
    }
}

impl Drop for RaftThreads {
    fn drop(&mut self) {
        self.stop();
    }
}
