//! A peer QEMU's monitor, for async callers.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail};
use ignite_qmp::{Error, Qmp};
use serde_json::{Value, json};
use tokio::sync::Mutex;

pub struct Monitor(Arc<Mutex<Qmp>>);

impl Monitor {
    pub async fn open(stream: UnixStream) -> Result<Self> {
        let monitor = Self(Arc::new(Mutex::new(Qmp::new(stream))));
        monitor.run(Qmp::handshake).await??;
        Ok(monitor)
    }

    pub async fn call(&mut self, command: &'static str, arguments: Value) -> Result<Value> {
        self.run(move |qmp| qmp.execute(command, arguments, None)).await?.context(command)
    }

    /// Waits for this event, or this status of a migration, and returns the time that QEMU gave
    /// it, in microseconds since the epoch.
    pub async fn event(&mut self, name: &str) -> Result<i64> {
        loop {
            let event = match self.run(Qmp::next_event).await? {
                Err(Error::TimedOut) => continue,
                event => event?,
            };
            if event.name == name || event.data["status"] == name {
                return Ok(event.time.duration_since(UNIX_EPOCH)?.as_micros() as i64);
            } else if event.data["status"] == "failed" {
                let state = self.call("query-migrate", json!({})).await.unwrap_or_default();
                bail!("the migration failed: {}", state["error-desc"]);
            }
        }
    }

    /// A call that is given up carries on until QEMU answers or ends.
    async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Qmp) -> T + Send + 'static,
    ) -> Result<T> {
        let mut qmp = Arc::clone(&self.0).lock_owned().await;
        Ok(tokio::task::spawn_blocking(move || call(&mut qmp)).await?)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[tokio::test]
    async fn an_event_ahead_of_an_answer_is_kept_and_a_failure_has_its_cause() {
        let (ours, mut qemu) = UnixStream::pair().unwrap();
        let script = r#"{"QMP": {}}
{"event": "STOP", "timestamp": {"seconds": 2, "microseconds": 5}}
{"return": {}, "id": 1}
{"event": "MIGRATION", "data": {"status": "failed"}}
{"return": {"error-desc": "no route"}, "id": 2}
"#;
        qemu.write_all(script.as_bytes()).unwrap();
        let mut monitor = Monitor::open(ours).await.unwrap();
        assert_eq!(monitor.event("STOP").await.unwrap(), 2_000_005);
        assert!(monitor.event("completed").await.unwrap_err().to_string().contains("no route"));
    }
}
