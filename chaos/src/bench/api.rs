//! `bench api`: how long calls take with many services, beside the same with a tenth as many.
//!
//! The services have no replicas, so that the machine's cores are left to the control plane.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use ignite_client::Client;
use ignite_client::api::{DeleteServiceRequest, ListServicesRequest, ScaleServiceRequest};
use serde_json::json;

use super::figures::{Figures, IGNITE, timed};
use super::store::{HOSTS, Store};
use crate::comparison::Target;
use crate::image::BUSYBOX;
use crate::lan::IP;
use crate::process::require;
use crate::report::{Report, note};
use crate::site::Site;
use crate::swarm::{Engine, Guests, Swarm};
use crate::witness::PLAIN_TAG;

const TENTH: &str = "tenth";
const CREATED_AT_ONCE: usize = 32;
const PAGE: u32 = 10;
/// One round in this many also lists every service.
const LIST_ALL_EVERY: u16 = 10;

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 10_000, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(100..=50_000))]
    services: u32,
    /// Calls of each kind, at each size
    #[arg(long, default_value_t = 200, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=10_000))]
    calls: u16,
    /// The nodes' engine; no VM runs
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, BUSYBOX])?;
        let swarm = Swarm::up(site, self.engine, HOSTS).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        swarm.load_busybox().await?;
        let (mut figures, tenth) = (Figures::default(), self.services / 10);
        for (side, added) in [(TENTH, 0..tenth), (IGNITE, tenth..self.services)] {
            note(&format!("Creating services, up to {}", added.end));
            let (ms, ()) = timed(create_all(&swarm.nodes[0].client, added.clone())).await?;
            figures.record("created_per_second", side, added.len() as f64 / ms * 1e3);
            let follower = &swarm.nodes[(swarm.settle().await? + 1) % HOSTS];
            self.time_calls(&follower.client, added.end, side, &mut figures).await?;
        }
        for measure in ["get_ms", "list_page_ms", "create_ms", "scale_ms", "delete_ms"] {
            figures.compare(measure, TENTH, Target::AtMost(2.0));
        }
        figures.compare("list_all_ms", TENTH, Target::AtMost(12.0));
        let parameters = json!({ "services": self.services, "calls": self.calls });
        Ok(figures.report("bench api", swarm.describe_build().await?, parameters))
    }

    async fn time_calls(
        &self,
        client: &Client,
        services: u32,
        side: &'static str,
        figures: &mut Figures,
    ) -> Result<()> {
        let mut keep = |measure, (ms, ()): (f64, ())| figures.extend(measure, side, [ms]);
        for round in 0..self.calls {
            let (any, spare) = (name(fastrand::u32(..services)), name(services));
            keep("get_ms", timed(async { Ok(client.get_service(&any).await.map(drop)?) }).await?);
            keep("list_page_ms", timed(list_page(client)).await?);
            keep("create_ms", timed(create(client, services)).await?);
            let scale = client.scale_service(ScaleServiceRequest { service: any, replicas: 0 });
            keep("scale_ms", timed(async { Ok(scale.await.map(drop)?) }).await?);
            let delete =
                client.delete_service(DeleteServiceRequest { service: spare, no_wait: false });
            keep("delete_ms", timed(async { Ok(delete.await.map(drop)?) }).await?);
            if round % LIST_ALL_EVERY == 0 {
                keep("list_all_ms", timed(list_all(client, services)).await?);
            }
        }
        Ok(())
    }
}

fn name(number: u32) -> String {
    format!("service{number}")
}

async fn create(client: &Client, number: u32) -> Result<()> {
    let request = Guests::Linux.service(&name(number), 0, PLAIN_TAG);
    client.create_service(request).await.with_context(|| name(number)).map(drop)
}

async fn create_all(client: &Client, numbers: Range<u32>) -> Result<()> {
    let calls = stream::iter(numbers).map(|number| create(client, number));
    calls.buffer_unordered(CREATED_AT_ONCE).try_collect().await
}

async fn list_page(client: &Client) -> Result<()> {
    let list = client.list_services(ListServicesRequest { page_size: PAGE, ..Default::default() });
    let listed = list.pages().message().await?.map_or(0, |page| page.len());
    ensure!(listed == PAGE as usize, "a page of {PAGE} has {listed} services");
    Ok(())
}

async fn list_all(client: &Client, services: u32) -> Result<()> {
    let listed = client.list_services(ListServicesRequest::default()).await?.len();
    ensure!(listed == services as usize, "{listed} of {services} services are listed");
    Ok(())
}
