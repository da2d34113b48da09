//! The swarm's events, across the loss of a node.

use std::time::Duration;

use ignite_proto::api::event_service_client::EventServiceClient;
use ignite_proto::api::{Event, WatchEventsRequest};
use tokio::time::{Instant, sleep};

use crate::client::{Client, Effect, RETRY_PAUSE};
use crate::error::Result;
use crate::streaming::Streaming;

const GIVE_UP_AFTER: Duration = Duration::from_secs(20);

/// The swarm's events, in order. It keeps its place, so that it can go on through another node.
///
/// ```no_run
/// # async fn example(client: ignite_client::Client) -> ignite_client::Result<()> {
/// let mut events = client.watch_events(Default::default()).await?;
/// loop {
///     match events.message().await {
///         Ok(Some(event)) => println!("{} {} {}", event.kind, event.action, event.name),
///         Ok(None) => return Ok(()),
///         Err(error) if error.is_transient() => events.resume().await?,
///         Err(error) => return Err(error),
///     }
/// }
/// # }
/// ```
#[derive(Debug)]
pub struct Events {
    client: Client,
    /// With the cursor from which to go on.
    request: WatchEventsRequest,
    stream: Streaming<Event>,
}

impl Client {
    /// Follows what happens in the swarm. Nothing after its return is missed.
    pub async fn watch_events(&self, mut request: WatchEventsRequest) -> Result<Events> {
        request.bookmarks = true;
        let send = |channel, request| async move {
            EventServiceClient::new(channel).watch_events(request).await
        };
        let answer = self.call(Effect::Read, &request, send).await?;
        let start = answer.0.metadata().get("cursor").and_then(|cursor| cursor.to_str().ok());
        request.after = start.and_then(|cursor| cursor.parse().ok());
        Ok(Events { client: self.clone(), request, stream: Streaming::of(answer) })
    }
}

impl Events {
    /// The next event, or `None` once the request's `until` has passed.
    pub async fn message(&mut self) -> Result<Option<Event>> {
        while let Some(event) = self.stream.message().await? {
            self.request.after = Some(event.cursor);
            // A bookmark has only its cursor.
            if !event.kind.is_empty() {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    /// Goes on after a failure, with no event missed or repeated, through whichever of the client's
    /// hosts answers within 20 s. It fails with `OutOfRange` if that node does not have them all.
    pub async fn resume(&mut self) -> Result<()> {
        let began = Instant::now();
        self.client.abandon(None);
        loop {
            sleep(RETRY_PAUSE).await;
            match self.client.watch_events(self.request.clone()).await {
                Err(error) if error.is_transient() && began.elapsed() < GIVE_UP_AFTER => {}
                outcome => return outcome.map(|events| *self = events),
            }
        }
    }
}
