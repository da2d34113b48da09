//! As much of the QEMU Machine Protocol as a migration needs.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::time::timeout;

use crate::host::patience;

pub struct Monitor {
    stream: BufReader<UnixStream>,
    /// Those that came while a command's answer was awaited.
    events: VecDeque<Value>,
}

impl Monitor {
    pub async fn open(stream: UnixStream) -> Result<Self> {
        let mut monitor = Self { stream: BufReader::new(stream), events: VecDeque::new() };
        monitor.call("qmp_capabilities", json!({})).await?;
        Ok(monitor)
    }

    pub async fn call(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let line = format!("{}\n", json!({ "execute": command, "arguments": arguments }));
        self.stream.write_all(line.as_bytes()).await?;
        loop {
            let answer = timeout(patience(), self.read()).await;
            let mut message =
                answer.with_context(|| format!("QEMU did not answer {command}"))??;
            if let Some(value) = message.get_mut("return") {
                return Ok(value.take());
            } else if let Some(error) = message.get("error") {
                bail!("QEMU refused {command}: {}", error["desc"]);
            }
            self.events.push_back(message);
        }
    }

    /// Waits for this event, or this status of a migration, and returns the time that QEMU gave
    /// it, in microseconds since the epoch.
    pub async fn event(&mut self, name: &str) -> Result<i64> {
        loop {
            let event = match self.events.pop_front() {
                Some(event) => event,
                None => self.read().await?,
            };
            let status = &event["data"]["status"];
            if event["event"] == name || status == name {
                return time_of(&event).context("QEMU's event has no time");
            } else if status == "failed" {
                let state = self.call("query-migrate", json!({})).await.unwrap_or_default();
                bail!("the migration failed: {}", state["error-desc"]);
            }
        }
    }

    async fn read(&mut self) -> Result<Value> {
        let mut line = String::new();
        if self.stream.read_line(&mut line).await? == 0 {
            bail!("QEMU has ended");
        }
        Ok(serde_json::from_str(&line)?)
    }
}

fn time_of(event: &Value) -> Option<i64> {
    let time = &event["timestamp"];
    Some(time["seconds"].as_i64()? * 1_000_000 + time["microseconds"].as_i64()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_event_ahead_of_an_answer_is_kept_and_a_failure_has_its_cause() {
        let (ours, mut qemu) = UnixStream::pair().unwrap();
        let script = r#"{"QMP": {}}
{"event": "STOP", "timestamp": {"seconds": 2, "microseconds": 5}}
{"return": {}}
{"event": "MIGRATION", "data": {"status": "failed"}}
{"return": {"error-desc": "no route"}}
"#;
        qemu.write_all(script.as_bytes()).await.unwrap();
        let mut monitor = Monitor::open(ours).await.unwrap();
        assert_eq!(monitor.event("STOP").await.unwrap(), 2_000_005);
        assert!(monitor.event("completed").await.unwrap_err().to_string().contains("no route"));
    }
}
