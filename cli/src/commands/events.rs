//! `ignite events`.

use std::time::{Duration, Instant};

use anyhow::Result;
use ignite_proto::api::{Event, WatchEventsRequest};
use serde_json::{Value, json};
use tonic::Code;

use super::Globals;
use crate::client::Client;
use crate::failure::{is_broken_connection, status_of};
use crate::output::filter::{self, Filter};
use crate::output::{self, Format, human};
use crate::units;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const GIVE_UP_AFTER: Duration = Duration::from_secs(20);
const FILTERS: [(&str, &str); 8] = [
    ("type", "/type"),
    ("event", "/action"),
    ("action", "/action"),
    ("id", "/id"),
    ("name", "/name"),
    ("vm", "/name"),
    ("node", "/attributes/node"),
    ("service", "/service"),
];

#[derive(clap::Args)]
pub struct Events {
    /// Begin at a time (2025-01-02T13:23:37Z) or an age (42m), as far back as this node remembers
    #[arg(long, value_name = "TIME", value_parser = units::moment)]
    since: Option<i64>,
    /// End at a time or an age
    #[arg(long, value_name = "TIME", value_parser = units::moment)]
    until: Option<i64>,
    /// Print only those with this type, event, id, name, vm, node or service
    #[arg(short, long, value_name = "KEY=VALUE", value_parser = filter::parse)]
    filter: Vec<(String, String)>,
}

impl Events {
    /// The stream has no end to wait for, so its JSON is one object a line, as Docker's is.
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let filter = Filter::new(&self.filter, &FILTERS)?;
        let mut request = WatchEventsRequest {
            after: None,
            since: self.since.or(self.until.map(|_| 0)),
            until: self.until,
        };
        let mut client = globals.connect().await?;
        loop {
            let following = async {
                let mut events = client.events().watch_events(request).await?;
                let start = events.metadata().get("cursor").and_then(|it| it.to_str().ok());
                request.after = start.and_then(|cursor| cursor.parse().ok());
                while let Some(event) = events.get_mut().message().await? {
                    request.after = Some(event.cursor);
                    match globals.format {
                        _ if !filter.accepts(|| document(&event)) => {}
                        Format::Json => output::json_line(&document(&event))?,
                        Format::Table => output::lines(&output::escape(&line(&event)))?,
                    }
                }
                Ok(())
            };
            match following.await {
                Err(error) if globals.target.has_several_hosts() && has_lost_node(&error) => {
                    output::note(&format!("Lost {}; going on through another host", client.host));
                    client = reconnect(globals).await?;
                }
                outcome => return outcome,
            }
        }
    }
}

async fn reconnect(globals: &Globals) -> Result<Client> {
    let began = Instant::now();
    loop {
        tokio::time::sleep(RETRY_PAUSE).await;
        match globals.connect().await {
            Err(_) if began.elapsed() < GIVE_UP_AFTER => {}
            outcome => return outcome,
        }
    }
}

fn has_lost_node(error: &anyhow::Error) -> bool {
    status_of(error).is_some_and(|it| is_broken_connection(it) || it.code() == Code::Unavailable)
}

fn document(event: &Event) -> Value {
    let service =
        if event.kind == "service" { Some(&event.name) } else { event.attributes.get("service") };
    json!({
        "time": human::timestamp(event.time),
        "type": event.kind,
        "action": event.action,
        "id": event.id,
        "name": event.name,
        "service": service,
        "attributes": event.attributes,
    })
}

fn line(Event { time, kind, action, id, name, attributes, .. }: &Event) -> String {
    let id = id.trim_start_matches("sha256:");
    let details: String =
        attributes.iter().map(|(key, value)| format!(", {key}={value}")).collect();
    let time = human::timestamp(*time).unwrap_or_default();
    format!(
        "{time} {kind} {action} {} (id={id:.12}{details})",
        if name.is_empty() { "-" } else { name }
    )
}
