//! `EventService`.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::{Answers, Sink, answers};
use ignite_node_common::system::now_ms;
use ignite_proto::api::event_service_server::EventService;
use ignite_proto::api::{Event, WatchEventsRequest};
use ignite_swarm::filter::Filters;
use tonic::{Request, Response};

use crate::handler::{Api, Reply};

#[tonic::async_trait]
impl EventService for Api {
    type WatchEventsStream = Answers<Event>;

    async fn watch_events(
        &self,
        request: Request<WatchEventsRequest>,
    ) -> Reply<Self::WatchEventsStream> {
        let (cluster, request) = (self.member()?.cluster.clone(), request.into_inner());
        let filters = Filters::new(&request.filters).map_err(Error::from)?;
        if request.since.is_some() {
            // So that the past is whole. Without a quorum, what this node has will do.
            let _ = cluster.read().await;
        }
        let cursor =
            request.after.unwrap_or_else(|| cluster.events.0.borrow().cursor(request.since));
        let mut events =
            Response::new(answers(|sink| follow(cluster, cursor, request, filters, sink)));
        events.metadata_mut().insert("cursor", cursor.into());
        Ok(events)
    }
}

async fn follow(
    cluster: Arc<Cluster>,
    mut cursor: u64,
    request: WatchEventsRequest,
    filters: Filters<Event>,
    sink: Sink<Event>,
) -> Result<()> {
    let until = request.until.unwrap_or(i64::MAX);
    let mut recent = cluster.events.0.subscribe();
    loop {
        let events = recent.borrow_and_update().after(cursor)?;
        if events.is_empty() {
            tokio::select! {
                biased;
                _ = recent.changed() => {}
                () = cluster.stop.cancelled() => return Err(Error::stopping()),
                () = tokio::time::sleep(Duration::from_millis(until.saturating_sub(now_ms()).max(0) as u64)) => return Ok(()),
            }
        }
        let mut told = cursor;
        for event in events {
            if event.time > until {
                return Ok(());
            }
            cursor = event.cursor;
            if filters.accepts(&event) {
                told = cursor;
                sink.send(event).await?;
            }
        }
        if request.bookmarks && told != cursor {
            sink.send(Event { cursor, ..Event::default() }).await?;
        }
    }
}
