//! Whether a deploy succeeds, across the loss of a node.

use std::ops::ControlFlow;
use std::time::Duration;

use futures_util::stream;
use ignite_proto::api::deploy_event::Event;
use ignite_proto::api::service_service_client::ServiceServiceClient;
use ignite_proto::api::{
    DeployEvent, DeployOutcome, DeployProgress, ErrorReason, WatchDeployRequest,
};
use tokio::time::{Instant, sleep};

use crate::client::{Client, Effect, RETRY_PAUSE};
use crate::error::{Error, Result};
use crate::operation::Operation;
use crate::request::IntoRequest;
use crate::streaming::Streaming;

const GIVE_UP_AFTER: Duration = Duration::from_secs(20);

impl Client {
    /// Follows services until all are as described, or one has failed. A failure is an outcome, and
    /// not an error. If its node stops, it goes on through whichever host answers within 20 s.
    ///
    /// ```no_run
    /// use ignite_client::api::DeployResult;
    ///
    /// # async fn example(client: ignite_client::Client) -> ignite_client::Result<()> {
    /// client.roll_back_service("web").await?;
    /// let outcome = client.watch_deploy("web").await?.finish().await?;
    /// if outcome.result() != DeployResult::Succeeded {
    ///     println!("{}", outcome.message);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn watch_deploy(
        &self,
        request: impl IntoRequest<WatchDeployRequest>,
    ) -> Result<Operation<DeployProgress, DeployOutcome>> {
        let (client, request) = (self.clone(), request.into_request());
        let watch = Watch { events: open(&client, &request).await?, client, request };
        let events = stream::try_unfold(watch, |mut watch| async move {
            Ok(watch.next().await?.map(|event| (event, watch)))
        });
        let sort = |event: DeployEvent| {
            Some(match event.event? {
                Event::Progress(progress) => ControlFlow::Continue(progress),
                Event::Outcome(outcome) => ControlFlow::Break(outcome),
            })
        };
        let unfinished = "the daemon did not say how the deploy ended";
        Ok(Operation::new(Streaming::new(events), sort, unfinished))
    }
}

struct Watch {
    client: Client,
    request: WatchDeployRequest,
    events: Streaming<DeployEvent>,
}

impl Watch {
    async fn next(&mut self) -> Result<Option<DeployEvent>> {
        // The node has been patient about its quorum already.
        let may_pass =
            |error: &Error| error.is_transient() && error.reason() != ErrorReason::NoQuorum;
        let lost = match self.events.message().await {
            Err(error) if may_pass(&error) => error,
            event => return event,
        };
        let began = Instant::now();
        while began.elapsed() < GIVE_UP_AFTER {
            sleep(RETRY_PAUSE).await;
            self.client.abandon(None);
            match self.reopen().await {
                Err(error) if may_pass(&error) => {}
                event => return event,
            }
        }
        Err(lost)
    }

    async fn reopen(&mut self) -> Result<Option<DeployEvent>> {
        self.events = open(&self.client, &self.request).await?;
        self.events.message().await
    }
}

async fn open(client: &Client, request: &WatchDeployRequest) -> Result<Streaming<DeployEvent>> {
    let send = |channel, request| async move {
        ServiceServiceClient::new(channel).watch_deploy(request).await
    };
    client.call(Effect::Read, request, send).await.map(Streaming::of)
}
