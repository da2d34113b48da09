//! Strikes with faults. Two lanes strike side by side, so that faults overlap, and each heals its own.
//!
//! The seed fixes what each lane does. How they interleave, and who leads, is up to the machine.

use std::cell::{Cell, RefCell};
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use futures_util::future::{join_all, try_join_all};
use ignite_client::api::{DeleteNodeRequest, UpdateNodeRequest};
use rustix::process::Signal;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{sleep, timeout};

use super::clients::call_limit;
use super::fault::Fault;
use super::journal::Injection;
use super::monitor::term_led_by;
use super::register::REGISTERS;
use super::{Options, Run, pause};
use crate::disk;
use crate::lan::PacketFilter;
use crate::preload::{self, Ailment};
use crate::process::eventually;
use crate::report::note;
use crate::swarm::Node;

const LANES: usize = 2;

pub struct Injector<'a> {
    run: &'a Run<'a>,
    options: &'a Options,
    rng: Rng,
    /// Held while a fault has a node's process or disk.
    nodes: Vec<Mutex<()>>,
    /// Two nodes without their data could take the quorum with them.
    membership: Mutex<()>,
    /// What each lane keeps each node from hearing.
    filters: Mutex<[Vec<PacketFilter>; LANES]>,
    /// What each lane does to each node's disk and clock.
    ailments: RefCell<[Vec<Ailment>; LANES]>,
    /// Held while a node's packets are delayed.
    links: Vec<Mutex<()>>,
    leader_kills: Cell<u16>,
}

impl<'a> Injector<'a> {
    pub fn new(run: &'a Run<'a>, options: &'a Options, rng: Rng) -> Self {
        let [nodes, links] =
            [(); 2].map(|()| run.swarm.nodes.iter().map(|_| Mutex::default()).collect());
        let (membership, filters, ailments, leader_kills) = Default::default();
        Self { run, options, rng, nodes, membership, filters, ailments, links, leader_kills }
    }

    pub async fn run(&self) -> Result<()> {
        let (mut rng, mut deck) = (self.rng.clone(), self.options.faults.clone());
        rng.shuffle(&mut deck);
        let lanes = (0..LANES).map(|lane| {
            let first = deck.iter().copied().skip(lane).step_by(LANES).collect();
            self.lane(lane, first, rng.fork())
        });
        try_join_all(lanes).await.map(drop)
    }

    async fn lane(&self, lane: usize, mut first: Vec<Fault>, mut rng: Rng) -> Result<()> {
        let (options, journal) = (self.options, &self.run.journal);
        let end = Instant::now() + Duration::from_secs(options.duration);
        while !first.is_empty()
            || Instant::now() < end
            || self.leader_kills.get() < options.leader_kills
        {
            let fault =
                first.pop().unwrap_or_else(|| options.faults[rng.usize(..options.faults.len())]);
            // A fault draws from its own stream, so what it finds cannot shift those after it.
            let mut own = rng.fork();
            pause(&mut own, 200..2500).await;
            let began = journal.now();
            let struck = self.inject(lane, fault, &mut own).await.with_context(|| fault.name())?;
            let names = struck.iter().map(|index| &*self.run.swarm.nodes[*index].name);
            let is_all = struck.len() == self.nodes.len();
            let victim = if is_all { "all".into() } else { names.collect::<Vec<_>>().join(",") };
            note(&format!("{:7.1} s  {} {victim}", began as f64 / 1e6, fault.name()));
            journal.tally(format!("fault {}", fault.name()));
            journal.injections.borrow_mut().push(Injection {
                began,
                ended: journal.now(),
                lane,
                fault,
                victim,
                struck,
            });
        }
        Ok(())
    }

    /// Returns once it is healed, with the indexes of its victims.
    async fn inject(&self, lane: usize, fault: Fault, rng: &mut Rng) -> Result<Vec<usize>> {
        let all = &self.run.swarm.nodes[..];
        // Half are brief, and the rest may be past the times for being down and for a lease.
        let hold = Duration::from_millis(if rng.bool() {
            rng.u64(200..3000)
        } else {
            rng.u64(3000..15_000)
        });
        let mut order: Vec<usize> = (0..all.len()).collect();
        rng.shuffle(&mut order);
        let (one, other) = (order[0], order[1]);
        let victim = &all[one];
        match fault {
            Fault::KillLeader => return self.kill_leader(hold / 10).await,
            Fault::KillNode => self.kill(&all[one..=one], false, hold).await?,
            Fault::KillAll | Fault::Power => {
                return self.kill(all, fault == Fault::Power, hold / 10).await.map(|()| order);
            }
            Fault::Freeze => {
                let _held = self.hold(victim).await?;
                victim.signal(Signal::STOP);
                self.run.note_strike();
                sleep(hold).await;
                victim.signal(Signal::CONT);
            }
            Fault::Cut => {
                let few = &order[..rng.usize(1..=(all.len() - 1) / 2)];
                self.drop_packets(lane, 0.0, hold, |a, b| few.contains(&a) != few.contains(&b))
                    .await?;
                return Ok(few.into());
            }
            Fault::OneWay => {
                let is_inbound = rng.bool();
                self.drop_packets(lane, 0.0, hold, |a, b| one == if is_inbound { a } else { b })
                    .await?;
            }
            Fault::Partial => {
                self.drop_packets(lane, 0.0, hold, |a, b| {
                    [(one, other), (other, one)].contains(&(a, b))
                })
                .await?;
                return Ok(vec![one, other]);
            }
            Fault::Loss => {
                let percent = f64::from(rng.u8(1..=20));
                return self.drop_packets(lane, percent, hold, |_, _| false).await.map(|()| order);
            }
            Fault::FullDisk => self.fill_disk(victim, hold).await?,
            Fault::Membership => {
                let victim = &all[rng.usize(REGISTERS..all.len())];
                return self
                    .replace(victim, rng.bool(), hold / 4)
                    .await
                    .map(|()| vec![victim.index]);
            }
            Fault::SlowSync => {
                let sync_time = Duration::from_millis(rng.u64(100..=1500));
                order.truncate(if rng.bool() { 1 } else { all.len() });
                self.afflict(lane, &order, Ailment { sync_time, clock_offset_s: 0 }, hold * 3)
                    .await?;
                return Ok(order);
            }
            Fault::Stall => {
                let stalled = Ailment { sync_time: Duration::from_secs(3600), clock_offset_s: 0 };
                // A daemon cannot start without a sync.
                let _held = self.hold(victim).await?;
                self.afflict(lane, &[one], stalled, hold * 2).await?;
            }
            Fault::Delay => {
                let (delay, _held) =
                    (Duration::from_millis(rng.u64(10..=300)), self.links[one].lock().await);
                self.run.swarm.lan.delay(one, delay, async { sleep(hold * 2).await }).await?;
            }
            Fault::ClockStep => {
                let most = if rng.bool() { 10 } else { 3600 };
                let stepped =
                    Ailment { clock_offset_s: rng.i64(-most..=most), ..Ailment::default() };
                self.afflict(lane, &[one], stepped, hold).await?;
            }
        }
        Ok(vec![one])
    }

    async fn afflict(
        &self,
        lane: usize,
        victims: &[usize],
        ailment: Ailment,
        hold: Duration,
    ) -> Result<()> {
        let set = |ailment| {
            let (mut lanes, nodes) = (self.ailments.borrow_mut(), &self.run.swarm.nodes);
            let of = |node: &Node| {
                if victims.contains(&node.index) { ailment } else { Ailment::default() }
            };
            lanes[lane] = nodes.iter().map(of).collect();
            nodes.iter().try_for_each(|node| {
                let parts = || lanes.iter().filter_map(|lane| lane.get(node.index));
                let sync_time = parts().map(|it| it.sync_time).max().unwrap_or_default();
                preload::set(
                    node,
                    Ailment {
                        sync_time,
                        clock_offset_s: parts().map(|it| it.clock_offset_s).sum(),
                    },
                )
            })
        };
        set(ailment)?;
        sleep(hold).await;
        set(Ailment::default())
    }

    /// Also finds a daemon that has ended by itself.
    async fn hold(&self, node: &Node) -> Result<MutexGuard<'_, ()>> {
        let held = self.nodes[node.index].lock().await;
        node.check_alive().map(|()| held)
    }

    async fn kill_leader(&self, hold: Duration) -> Result<Vec<usize>> {
        let (run, all) = (self.run, &self.run.swarm.nodes);
        let find = async || {
            let terms = join_all(all.iter().map(term_led_by)).await;
            let claims = terms.into_iter().zip(all).filter_map(|(term, node)| Some((term?, node)));
            let (_, leader) = claims.max_by_key(|(term, _)| *term).context("nobody leads")?;
            anyhow::Ok((leader, self.nodes[leader.index].try_lock()?))
        };
        let (leader, _held) = eventually("a leader", async || Ok(find().await)).await?;
        leader.check_alive()?;
        leader.kill();
        self.leader_kills.set(self.leader_kills.get().saturating_add(1));
        if run.teleporting.get().is_some() {
            run.journal.tally("leader kills mid-teleport");
        }
        run.note_strike();
        sleep(hold).await;
        run.swarm.start(leader).await.map(|()| vec![leader.index])
    }

    async fn kill(&self, victims: &[Node], cut_power: bool, hold: Duration) -> Result<()> {
        let mut held = Vec::new();
        for node in victims {
            held.push(self.hold(node).await?);
        }
        victims.iter().for_each(|node| node.signal(Signal::KILL));
        victims.iter().for_each(Node::kill);
        self.run.note_strike();
        if cut_power {
            try_join_all(victims.iter().map(disk::lose_power)).await?;
        }
        sleep(hold).await;
        try_join_all(victims.iter().map(|node| self.run.swarm.start(node))).await.map(drop)
    }

    /// `is_blocked(a, b)` says that `a` does not hear `b`.
    async fn drop_packets(
        &self,
        lane: usize,
        loss_percent: f64,
        hold: Duration,
        is_blocked: impl Fn(usize, usize) -> bool,
    ) -> Result<()> {
        let hosts = || 0..self.nodes.len();
        let filter = |a| PacketFilter {
            from_hosts: hosts().filter(|b| is_blocked(a, *b)).collect(),
            loss_percent,
        };
        self.set_filters(lane, hosts().map(filter).collect()).await?;
        self.run.note_strike();
        sleep(hold).await;
        self.set_filters(lane, Vec::new()).await
    }

    async fn set_filters(&self, lane: usize, filters: Vec<PacketFilter>) -> Result<()> {
        let mut lanes = self.filters.lock().await;
        lanes[lane] = filters;
        for host in 0..self.nodes.len() {
            let mut sum = PacketFilter::default();
            for part in lanes.iter().filter_map(|lane| lane.get(host)) {
                sum.from_hosts.extend(&part.from_hosts);
                sum.loss_percent += part.loss_percent;
            }
            self.run.swarm.lan.set_filter(host, &sum).await?;
        }
        Ok(())
    }

    /// Large writes follow, to use up any room that the database has set aside.
    async fn fill_disk(&self, victim: &Node, hold: Duration) -> Result<()> {
        let (swarm, _held) = (self.run.swarm, self.hold(victim).await?);
        let writer = &swarm.nodes[(victim.index + 1) % swarm.nodes.len()];
        let labels = (0..64).map(|key| (format!("ballast{key}"), "x".repeat(4096)));
        let node = swarm.nodes[REGISTERS].name.clone();
        let add = UpdateNodeRequest {
            node: node.clone(),
            add_labels: labels.collect(),
            ..Default::default()
        };
        let remove_labels = add.add_labels.keys().cloned().collect();
        let remove = UpdateNodeRequest { node, remove_labels, ..Default::default() };
        let writes = async {
            while victim.check_alive().is_ok() {
                disk::fill(victim)?;
                let _ = writer.client.update_node(add.clone()).await;
                sleep(Duration::from_millis(50)).await;
            }
            anyhow::Ok(())
        };
        disk::fill(victim)?;
        timeout(hold.max(call_limit()), writes).await.unwrap_or(Ok(()))?;
        let _ = timeout(call_limit(), writer.client.update_node(remove)).await;
        disk::free(victim)?;
        victim.check_alive()
    }

    async fn replace(&self, victim: &Node, remove_first: bool, hold: Duration) -> Result<()> {
        let _alone = self.membership.lock().await;
        let (swarm, _held) = (self.run.swarm, self.hold(victim).await?);
        let others = &swarm.nodes[..REGISTERS];
        if remove_first {
            let remove = async || {
                let request = DeleteNodeRequest { node: victim.name.clone(), force: true };
                let _ = others[0].client.delete_node(request).await;
                ensure!(
                    others[0].members().await?.iter().all(|node| node.name != victim.name),
                    "it is there"
                );
                Ok(())
            };
            eventually("the removal", async || Ok(remove().await)).await?;
        }
        victim.kill();
        let wipe = async || Ok(fs::remove_dir_all(victim.file("data/swarm")).map_err(Into::into));
        eventually("the wipe", wipe).await?;
        sleep(hold).await;
        swarm.start(victim).await?;
        let join = async || match victim.info().await?.swarm {
            Some(_) => Ok(Ok(())),
            None => Ok(swarm.join(victim, &others[1]).await),
        };
        eventually("the join", join).await?;
        // Until its old self has lost its vote, the swarm cannot spare another node's data.
        swarm.await_ready(victim, swarm.nodes.len()).await.map(drop)
    }
}
