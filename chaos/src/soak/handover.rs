//! `soak handover`: each node of a teleport is killed, frozen and cut off, in each phase.
//!
//! Whatever becomes of the move, the guest must never run twice, and must run on its owner if that
//! is alive and has a quorum. The next case then shows that it can be moved again.

use std::fs;

use anyhow::{Context, Result, ensure};
use ignite_client::api::{
    CreateVmRequest, DeleteVmRequest, MigrateVmRequest, NodeRole, NodeStatus, VmInfo, VmState,
};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::host::patience;
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::{eventually, require};
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::swarm::{Engine, Guests, Node, Swarm};
use crate::vm::Vm;
use crate::witness::{self, PLAIN_TAG, Witness};

const NAME: &str = "moving";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// The log has the intent, and nothing has been sent.
    Opened,
    Copying,
    /// The guest is paused and whole on the target. The handover is proposed just after the strike.
    Sent,
    /// The log has the handover, and the target has yet to resume.
    Committed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Source,
    Target,
    Leader,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    Freeze,
    Cut,
}

#[derive(clap::Args)]
pub struct Options {
    /// Run only every Nth of the 36 cases
    #[arg(long, default_value_t = 1, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=36))]
    every: u8,
    /// Begin with this case, counted from 0
    #[arg(long, default_value_t = 0, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..36))]
    first: u8,
    /// What runs the guest
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
    /// Run the probe in place of Linux, as the kvm engine does anyway on a software KVM
    #[arg(long)]
    probe: bool,
    /// Go through the cases this many times
    #[arg(long, default_value_t = 1, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, NFT, BUSYBOX])?;
        let swarm = Swarm::up(site, self.engine, 3).await?;
        swarm.explain(self.soak(&swarm).await)
    }

    async fn soak(&self, swarm: &Swarm) -> Result<Report> {
        let (build, witness) = (swarm.describe_build().await?, Witness::listen(&swarm.nodes)?);
        let guests = Guests::load(swarm, self.probe).await?;
        // A kernel stays only while something uses it.
        swarm.nodes[0].client.create_service(guests.service("keeper", 0, PLAIN_TAG)).await?;
        let mut cases = Vec::new();
        for phase in [Phase::Opened, Phase::Copying, Phase::Sent, Phase::Committed] {
            for victim in [Victim::Source, Victim::Target, Victim::Leader] {
                cases.extend(
                    [Fault::Kill, Fault::Freeze, Fault::Cut].map(|fault| (phase, victim, fault)),
                );
            }
        }
        let mut rows = Vec::new();
        let chosen = cases.into_iter().skip(self.first.into()).step_by(self.every.into());
        for (phase, victim, fault) in chosen.collect::<Vec<_>>().repeat(self.rounds.into()) {
            let case = format!("{phase:?} {victim:?} {fault:?}").to_lowercase();
            let trial = Trial { swarm, witness: &witness, guests: &guests, phase, victim, fault };
            let outcome = trial.run().await;
            let violations = witness.violations();
            ensure!(violations.is_empty(), "{case}: {}", violations.join("; "));
            let outcome = outcome.context(case.clone())?;
            note(&format!("{case}: {outcome}"));
            rows.push(case.split(' ').chain([outcome]).map(String::from).collect::<Vec<_>>());
        }
        let case = |row: &Vec<String>| json!({ "phase": row[0], "victim": row[1], "fault": row[2], "outcome": row[3] });
        Ok(Report {
            name: "soak handover",
            build,
            parameters: json!({ "every": self.every, "first": self.first, "rounds": self.rounds, "guests": guests.name() }),
            results: json!({ "beats": witness.count(), "cases": rows.iter().map(case).collect::<Value>() }),
            text: table(&["PHASE", "VICTIM", "FAULT", "THE VM"], rows),
            comparisons: Vec::new(),
        })
    }
}

struct Trial<'a> {
    swarm: &'a Swarm,
    witness: &'a Witness,
    guests: &'a Guests,
    phase: Phase,
    victim: Victim,
    fault: Fault,
}

impl Trial<'_> {
    /// Returns what became of the VM.
    async fn run(&self) -> Result<&'static str> {
        let swarm = self.swarm;
        let [source, target, leader] = self.arrange().await?;
        let (victim, bystander) = match self.victim {
            Victim::Source => (source, leader),
            Victim::Target => (target, leader),
            Victim::Leader => (leader, source),
        };
        self.inject_during_a_move(source, target, victim).await?;

        eventually(&format!("{} to be marked down", victim.name), async || {
            let members = bystander.members().await.unwrap_or_default();
            let is_down =
                members.iter().any(|n| n.name == victim.name && n.status() == NodeStatus::Down);
            Ok(is_down.then_some(()).context("it is not"))
        })
        .await?;
        let vm = self.await_decision(bystander).await?;
        if vm.node != victim.name {
            self.await_beats(&vm).await.context("while the fault lasts")?;
        }

        match self.fault {
            Fault::Kill => swarm.start(victim).await?,
            Fault::Freeze => victim.signal(Signal::CONT),
            Fault::Cut => swarm.lan.isolate(None).await?,
        }
        swarm.await_ready(victim, 3).await?;
        let vm = self.await_decision(victim).await?;
        let has_died = self.fault == Fault::Kill && vm.node == victim.name;
        if has_died {
            let remove = DeleteVmRequest { vm: NAME.into(), force: true, no_wait: false };
            victim.client.delete_vm(remove).await?;
        } else {
            self.await_beats(&vm).await.context("after the fault")?;
        }
        for node in swarm.nodes.iter().filter(|node| has_died || node.name != vm.node) {
            eventually(&format!("{} to be rid of the VM", node.name), async || {
                Ok(node.check_empty())
            })
            .await?;
        }
        Ok(if has_died {
            "died with its owner"
        } else if vm.node == source.name {
            "stayed"
        } else {
            "moved"
        })
    }

    /// Has a guest running on a follower. Returns that node, the other follower, and the leader.
    async fn arrange(&self) -> Result<[&Node; 3]> {
        let (swarm, any) = (self.swarm, &self.swarm.nodes[0]);
        let members = swarm.await_ready(any, 3).await?;
        let leader = members.iter().find(|node| node.role() == NodeRole::Leader);
        let leader = swarm.named(&leader.context("nobody leads")?.name)?;
        let followers: Vec<_> =
            swarm.nodes.iter().filter(|node| node.name != leader.name).collect();
        if get(any).await.is_err() {
            let spec = self.guests.service(NAME, 1, PLAIN_TAG).spec;
            let (name, node) = (NAME.into(), followers[0].name.clone());
            let create = CreateVmRequest { name, node, spec, no_pull: true, ..Default::default() };
            any.client.create_vm(create).await?;
        }
        if get(any).await?.node == leader.name {
            let how = MigrateVmRequest {
                timeout_ms: patience().as_millis() as u64,
                ..Default::default()
            };
            Vm::find(&swarm.nodes, NAME).await?.teleport(followers[0], how).await?;
        }
        let vm = get(any).await?;
        self.await_beats(&vm).await?;
        let at = usize::from(vm.node != followers[0].name);
        Ok([followers[at], followers[1 - at], leader])
    }

    async fn inject_during_a_move(
        &self,
        source: &Node,
        target: &Node,
        victim: &Node,
    ) -> Result<()> {
        let breakpoint = match self.phase {
            Phase::Opened => Some(source.file("breakpoints/teleport-opened")),
            Phase::Copying => None,
            Phase::Sent => Some(source.file("breakpoints/teleport-sent")),
            Phase::Committed => Some(target.file("breakpoints/teleport-committed")),
        };
        breakpoint.iter().try_for_each(|file| fs::write(file, ""))?;
        let request = MigrateVmRequest {
            vm: NAME.into(),
            to: target.name.clone(),
            max_bandwidth: if breakpoint.is_none() { 8 << 20 } else { 0 },
            max_blackout_ms: 300,
            ..Default::default()
        };
        let mut teleport = source.client.migrate_vm(request).await?;
        let reached = breakpoint.map(|file| file.with_extension("reached"));
        let arrival = async {
            while let Some(now) = teleport.progress().await? {
                if reached.is_none() && now.bytes_sent > 1 << 20 {
                    return Ok(());
                }
            }
            anyhow::bail!("the teleport ended before its phase")
        };
        let is_stopped =
            async || Ok(reached.as_ref().filter(|file| file.exists()).map(drop).context("not yet"));
        tokio::select! {
            arrived = timeout(patience(), arrival) => arrived??,
            stopped = eventually("the breakpoint", is_stopped) => stopped?,
        }
        match self.fault {
            Fault::Kill => victim.kill(),
            Fault::Freeze => victim.signal(Signal::STOP),
            Fault::Cut => self.swarm.lan.isolate(Some(victim.index)).await?,
        }
        // Hanging up would cancel the move.
        tokio::spawn(teleport.finish());
        Ok(reached.iter().try_for_each(fs::remove_file)?)
    }

    async fn await_decision(&self, through: &Node) -> Result<VmInfo> {
        let decided = async || {
            let vm = get(through).await?;
            ensure!(vm.moving_to.is_empty(), "it is still moving to {}", vm.moving_to);
            Ok(vm)
        };
        eventually("the teleport to be decided", async || Ok(decided().await)).await
    }

    /// Waits for fresh signs of life, which must all come from its owner.
    async fn await_beats(&self, vm: &VmInfo) -> Result<()> {
        ensure!(vm.status() == VmState::Running, "the VM is {:?}: {}", vm.status(), vm.reason);
        let (since, owner) = (witness::now(), self.swarm.named(&vm.node)?.index);
        eventually(&format!("the guest to run on {}", vm.node), async || {
            let beats = self.witness.since(since);
            ensure!(beats.iter().all(|beat| beat.host == owner), "it runs on another node");
            Ok((beats.len() >= 3).then_some(()).context("it is silent"))
        })
        .await
    }
}

async fn get(through: &Node) -> Result<VmInfo> {
    Ok(through.client.get_vm(NAME).await?)
}
