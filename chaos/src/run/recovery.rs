//! After the faults: the swarm must be whole and work, and then empty out with nothing left.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ignite_client::api::{
    DeleteServiceRequest, ListNetworksRequest, ListServicesRequest, ListVmsRequest, VmInfo,
};
use tokio::time::timeout;

use super::journal::Checker;
use super::register::REGISTERS;
use super::{Run, clients, monitor, services};
use crate::process::eventually_within;
use crate::witness::{self, Guest};

/// A guest that runs is heard within this, even on a busy host.
const BEAT_WINDOW: Duration = Duration::from_secs(1);

pub async fn check(run: &Run<'_>, limit: Duration) {
    let (swarm, journal) = (run.swarm, &run.journal);
    let alive = swarm.nodes.iter().try_for_each(|node| node.check_alive());
    journal.expect(Checker::Recovery, alive);
    let ready = timeout(limit, swarm.await_ready(&swarm.nodes[0], swarm.nodes.len())).await;
    journal.expect(Checker::Recovery, ready.context("the nodes are not all ready").flatten());
    for node in &swarm.nodes {
        let reads = async || {
            for register in 0..REGISTERS {
                clients::read(run, node, register).await.map_err(|_| anyhow!("it fails"))?;
            }
            services::audit(run, node).await
        };
        let what = format!("a read through {}", node.name);
        journal.expect(
            Checker::Recovery,
            eventually_within(limit, &what, async || Ok(reads().await)).await,
        );
    }
    journal.expect(Checker::Recovery, prove_working(run, limit).await);
    journal.expect(Checker::Leak, empty_out(run, limit).await);
    let agree = async || {
        let mut indexes = BTreeSet::new();
        for node in &swarm.nodes {
            indexes.insert(monitor::compare_hashes(run, node).await?);
        }
        ensure!(indexes.len() == 1, "they are at {indexes:?}");
        Ok(())
    };
    let agreed =
        eventually_within(limit, "all nodes to be at one index", async || Ok(agree().await));
    journal.expect(Checker::Recovery, agreed.await);
}

/// Waits until every service has its replicas, and those guests and no others are heard.
pub async fn await_replicas(run: &Run<'_>, limit: Duration) -> Result<Vec<VmInfo>> {
    let any = &run.swarm.nodes[0];
    let check = async || {
        let listed = any.client.list_services(ListServicesRequest::default()).await?;
        for service in listed {
            ensure!(service.running == service.replicas, "{} is short of replicas", service.name);
        }
        let (vms, beats) = (any.running().await?, run.witness.since(witness::now() - BEAT_WINDOW));
        let said: BTreeSet<_> = vms.iter().map(|vm| (Guest::of(vm), &vm.node)).collect();
        let heard = beats.iter().map(|beat| (Some(beat.guest), &run.swarm.nodes[beat.host].name));
        let heard: BTreeSet<_> = heard.collect();
        ensure!(said == heard, "the swarm says that {said:?} run, and {heard:?} are heard");
        Ok(vms)
    };
    eventually_within(limit, "the replicas to run", async || Ok(check().await)).await
}

async fn prove_working(run: &Run<'_>, limit: Duration) -> Result<()> {
    let nodes = &run.swarm.nodes;
    let vm = await_replicas(run, limit).await?.pop().context("no VM is left")?;
    let to = nodes.iter().find(|node| node.name != vm.node).context("there is no other node")?;
    // A move from before may still be winding up.
    let moved = async || {
        Ok(clients::move_vm(run, &nodes[0], &vm, to).await.map_err(|_| anyhow!("it fails")))
    };
    eventually_within(limit, "a teleport", moved).await?;
    await_replicas(run, limit).await.map(drop)
}

async fn empty_out(run: &Run<'_>, limit: Duration) -> Result<()> {
    let any = &run.swarm.nodes[0];
    let check = async || {
        let listed = any.client.list_services(ListServicesRequest::default()).await?;
        for service in listed {
            any.client
                .delete_service(DeleteServiceRequest { service: service.id, no_wait: true })
                .await?;
        }
        let vms = any.client.list_vms(ListVmsRequest { all: true, ..Default::default() }).await?;
        ensure!(vms.is_empty(), "{} VMs are still recorded", vms.len());
        for node in any.members().await? {
            ensure!(node.reserved_memory_mb == 0, "{} still has memory reserved", node.name);
        }
        for network in any.client.list_networks(ListNetworksRequest::default()).await? {
            ensure!(network.addresses_used == 0, "{} still has addresses in use", network.name);
        }
        run.swarm.nodes.iter().try_for_each(|node| node.check_empty())
    };
    eventually_within(limit, "nothing to be left", async || Ok(check().await)).await
}
