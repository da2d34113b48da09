//! Prints the swarm's events, and goes on through another node when its own is lost.
//!
//! `IGNITE_HOST=tcp://10.0.0.1,10.0.0.2 cargo run --example watch_events`

use ignite_client::api::Event;
use ignite_client::{Client, Events, Result};

#[tokio::main]
pub async fn main() -> Result<()> {
    let mut events = Client::connect().await?.watch_events(Default::default()).await?;
    while let Some(event) = next(&mut events).await? {
        println!("{} {} {}", event.kind, event.action, event.name);
    }
    Ok(())
}

/// The next event, through whichever node can give it.
pub async fn next(events: &mut Events) -> Result<Option<Event>> {
    loop {
        match events.message().await {
            Err(error) if error.is_transient() => events.resume().await?,
            outcome => return outcome,
        }
    }
}
