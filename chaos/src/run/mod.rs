//! `run`: clients use a swarm while faults strike it, and checkers judge what was seen.

mod clients;
mod fault;
mod injector;
mod journal;
mod lost_vm;
mod monitor;
mod progress;
mod recovery;
mod register;
mod services;
mod timeline;

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use fastrand::Rng;
use futures_util::future::join_all;
use serde_json::json;

use self::fault::Fault;
use self::injector::Injector;
use self::journal::{Checker, Journal};
use self::services::Ledger;
use crate::disk::{self, MKE2FS, MOUNT};
use crate::host::patience;
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::preload::{self, CC};
use crate::process::require;
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::swarm::{Engine, Guests, Node, Swarm};
use crate::units;
use crate::witness::{self, FIRST_EXCLUSIVE_TAG, PLAIN_TAG, Witness};

const REGISTER_CLIENTS: usize = 4;
/// The services that last the whole run, and whose replicas teleport.
const LASTING_SERVICES: [(&str, u16); 2] =
    [("plain", PLAIN_TAG), ("exclusive", FIRST_EXCLUSIVE_TAG)];

#[derive(clap::Args)]
pub struct Options {
    /// Decides the faults, their victims and their lengths [default: from the clock]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(3..=25))]
    nodes: u8,
    /// Faults go on for this long, and until each kind has struck
    #[arg(long, default_value = "1m", value_name = "TIME", value_parser = units::seconds)]
    duration: u64,
    /// Also go on until the leader has been killed this often
    #[arg(long, default_value_t = 0, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(0..=10_000))]
    leader_kills: u16,
    /// The kinds of fault, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',', value_name = "LIST")]
    faults: Vec<Fault>,
    /// Where to leave the history, the nodes' logs and a timeline
    #[arg(long, default_value = "chaos-out", value_name = "DIR")]
    out: PathBuf,
    /// How long the swarm has for each step of its recovery [default: 2m]
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    settle: Option<u64>,
    /// What runs the guests
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
    /// Run the probe in place of Linux, as the kvm engine does anyway on a software KVM
    #[arg(long)]
    probe: bool,
}

/// What the clients, the faults and the checkers share.
struct Run<'a> {
    swarm: &'a Swarm,
    journal: Journal,
    witness: Witness,
    ledger: Ledger,
    is_over: Cell<bool>,
    guests: Guests,
    /// While a teleport is under way, whether a fault has struck it.
    teleporting: Cell<Option<bool>>,
}

impl Run<'_> {
    /// A node has just been killed, frozen or cut off, or has begun to lose packets.
    fn note_strike(&self) {
        if self.teleporting.get() == Some(false) {
            self.teleporting.set(Some(true));
            self.journal.tally("teleports struck by a fault");
        }
    }

    fn any_node(&self, rng: &mut Rng) -> &Node {
        &self.swarm.nodes[rng.usize(..self.swarm.nodes.len())]
    }
}

async fn pause(rng: &mut Rng, millis: std::ops::Range<u64>) {
    tokio::time::sleep(Duration::from_millis(rng.u64(millis))).await;
}

impl Options {
    pub async fn run(mut self, site: &Site) -> Result<Report> {
        if self.faults.is_empty() {
            self.faults = Fault::value_variants().into();
        }
        if self.leader_kills > 0 && !self.faults.contains(&Fault::KillLeader) {
            self.faults.push(Fault::KillLeader);
        }
        require(&[IP, NFT, BUSYBOX, MKE2FS, MOUNT])?;
        let swarm = Swarm::new(site, self.engine, self.nodes.into()).await?;
        fs::create_dir_all(&self.out)
            .with_context(|| format!("cannot make {}", self.out.display()))?;
        if self.faults.iter().any(|fault| fault.needs_disks()) {
            disk::give_each(&swarm.nodes).await?;
        }
        if self.faults.iter().any(|fault| fault.needs_preload()) {
            require(&[CC])?;
            preload::prepare(&swarm).await?;
        }
        let report = self.run_on(&swarm).await;
        for node in swarm.nodes.iter().filter(|node| node.file("log").exists()) {
            fs::copy(node.file("log"), self.out.join(format!("{}.log", node.name)))?;
        }
        swarm.explain(report)
    }

    async fn run_on(&self, swarm: &Swarm) -> Result<Report> {
        let seed = self.seed.unwrap_or(witness::now().as_secs());
        note(&format!("Seed {seed}"));
        swarm.form(swarm.nodes.len()).await?;
        let guests = Guests::load(swarm, self.probe).await?;
        let (build, witness) = (swarm.describe_build().await?, Witness::listen(&swarm.nodes)?);
        for (name, tag) in LASTING_SERVICES {
            swarm.nodes[0].client.create_service(guests.service(name, 1, tag)).await?;
        }
        let (ledger, is_over, teleporting) = Default::default();
        let run =
            Run { swarm, journal: Journal::new(), witness, ledger, is_over, guests, teleporting };
        recovery::await_replicas(&run, patience()).await?;

        let mut rng = Rng::with_seed(seed);
        let injector = Injector::new(&run, self, rng.fork());
        let faults = async {
            let outcome = injector.run().await;
            run.is_over.set(true);
            outcome
        };
        let registers = (0..REGISTER_CLIENTS).map(|_| clients::use_registers(&run, rng.fork()));
        let (faults, written, losses, ..) = tokio::join!(
            faults,
            progress::watch(&run),
            lost_vm::watch(&run, Rng::with_seed(seed)),
            join_all(registers.collect::<Vec<_>>()),
            clients::teleport(&run, rng.fork()),
            services::churn(&run, rng.fork()),
            monitor::watch(&run),
        );
        // These two need to know of every fault, and one that failed is not on record.
        if run.journal.expect(Checker::Recovery, faults).is_some() {
            progress::judge(&run, &written);
            lost_vm::judge(&run, &losses);
        }
        note("The faults are over; checking");
        recovery::check(&run, self.settle.map_or(patience(), Duration::from_secs)).await;
        for violation in run.witness.violations() {
            run.journal.violate(Checker::RanTwice, violation);
        }
        for violation in register::judge(&run.journal.calls.borrow()) {
            run.journal.violate(Checker::Linearizable, violation);
        }
        save(&run.journal, seed, &self.out).context("cannot write to --out")?;
        Ok(self.report(&run, seed, build))
    }

    fn report(&self, run: &Run<'_>, seed: u64, build: serde_json::Value) -> Report {
        let (mut counts, violations) = (run.journal.counts(), run.journal.violations.borrow());
        counts.insert("guest beats".into(), run.witness.count());
        let rows = counts.iter().map(|(what, count)| vec![what.clone(), count.to_string()]);
        let verdicts =
            violations.iter().map(|found| format!("\n{:?}: {}", found.checker, found.what));
        let verdict = match violations.len() {
            0 => "No violations.".to_owned(),
            _ => format!("VIOLATIONS{}", verdicts.collect::<String>()),
        };
        Report {
            name: "run",
            build,
            parameters: json!({ "seed": seed, "nodes": self.nodes, "faults": self.faults, "guests": run.guests.name() }),
            text: format!("{}\n\n{verdict}", table(&["SEEN", "COUNT"], rows)),
            results: json!({ "seconds": run.journal.now() / 1_000_000, "counts": counts, "violations": *violations }),
            comparisons: Vec::new(),
        }
    }
}

fn save(journal: &Journal, seed: u64, out: &Path) -> Result<()> {
    fn lines(items: &[impl serde::Serialize]) -> String {
        items.iter().map(|item| format!("{}\n", json!(item))).collect()
    }
    fs::write(out.join("history.jsonl"), lines(&journal.calls.borrow()))?;
    fs::write(out.join("faults.jsonl"), lines(&journal.injections.borrow()))?;
    Ok(fs::write(out.join("timeline.html"), timeline::draw(journal, seed))?)
}
