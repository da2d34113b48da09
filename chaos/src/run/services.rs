//! A client that creates, scales and removes services, and remembers what it was promised.

use std::cell::RefCell;
use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use fastrand::Rng;
use ignite_client::api::{DeleteServiceRequest, ListServicesRequest, ScaleServiceRequest};
use tokio::time::timeout;

use super::clients::call_limit;
use super::journal::{Checker, Op, Outcome};
use super::{Run, pause};
use crate::swarm::Node;
use crate::witness::PLAIN_TAG;

/// Each service's replicas, or `None` once it is removed. One that a call has left in doubt is
/// struck out, since that call may take effect after any other.
#[derive(Default)]
pub struct Ledger(RefCell<BTreeMap<String, Option<u32>>>);

impl Ledger {
    fn note(&self, service: &str, outcome: Result<(), Outcome>, replicas: Option<u32>) {
        match outcome {
            Ok(()) => drop(self.0.borrow_mut().insert(service.into(), replicas)),
            Err(Outcome::Refused) => {}
            Err(_) => drop(self.0.borrow_mut().remove(service)),
        }
    }
}

/// Compares the ledger with the swarm. Returns the services that should be removed.
pub async fn audit(run: &Run<'_>, through: &Node) -> Result<Vec<String>> {
    let listing = through.client.list_services(ListServicesRequest::default());
    let services = timeout(call_limit(), listing).await??;
    let ledger = run.ledger.0.borrow();
    let compared = ledger.iter().try_for_each(|(name, promised)| {
        let found = services.iter().find(|service| service.name == *name).map(|it| it.replicas);
        ensure!(
            found == *promised,
            "{name} was acknowledged with {promised:?} replicas, and has {found:?}"
        );
        Ok(())
    });
    run.journal.expect(Checker::LostWrite, compared);
    Ok(services
        .into_iter()
        .map(|service| service.name)
        .filter(|name| name.starts_with("churn"))
        .collect())
}

pub async fn churn(run: &Run<'_>, mut rng: Rng) {
    let (journal, limit) = (&run.journal, call_limit());
    for number in (0..).take_while(|_| !run.is_over.get()) {
        pause(&mut rng, 200..1200).await;
        let through = run.any_node(&mut rng);
        let Ok(existing) = audit(run, through).await else { continue };
        // Most stay empty, since every boot takes a core for a second.
        let (client, replicas) = (&through.client, u32::from(rng.u8(..4) == 0));
        let chosen = rng.choice(&existing).filter(|_| existing.len() >= 2).cloned();
        let service = chosen.clone().unwrap_or(format!("churn-{number}"));
        let is_known = run.ledger.0.borrow().contains_key(&service);
        let name = service.clone();
        let (outcome, now) = if chosen.is_none() {
            let create = client.create_service(run.guests.service(&service, replicas, PLAIN_TAG));
            let op = |_: Option<&_>| Op::Create { service, replicas };
            (journal.call(through, limit, create, op).await.map(drop), Some(replicas))
        } else if is_known && rng.bool() {
            let scale =
                client.scale_service(ScaleServiceRequest { service: service.clone(), replicas });
            let op = |_: Option<&_>| Op::Scale { service, replicas };
            (journal.call(through, limit, scale, op).await.map(drop), Some(replicas))
        } else {
            let remove = client
                .delete_service(DeleteServiceRequest { service: service.clone(), no_wait: true });
            (journal.call(through, limit, remove, |_| Op::Remove { service }).await.map(drop), None)
        };
        run.ledger.note(&name, outcome, now);
    }
}
