//! `bench teleport`: one guest, moved between the same two namespaces by Ignite and by QEMU.
//!
//! The sides take turns. A turn boots a guest, moves it back and forth and ends it, so only one
//! guest exists at a time.

mod gap;
mod guest;
mod ignite;
mod plot;
mod qemu;
mod tls;

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;
use serde_json::{Value, json};

use self::gap::Pinger;
use self::guest::Guest;
use self::ignite::Ignite;
use self::qemu::Qemu;
use super::memory;
use super::microvm::QEMU;
use crate::comparison::{Comparison, Target};
use crate::image::BUSYBOX;
use crate::lan::{IP, NFT};
use crate::process::require;
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Node, Swarm};
use crate::{delay, passes, units};

const MOVES_A_TURN: usize = 3;

#[derive(clap::Args)]
pub struct Options {
    /// How many moves each side makes
    #[arg(long, default_value_t = 9, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    moves: u16,
    /// The guest's memory
    #[arg(long, default_value = "512M", value_name = "SIZE", value_parser = units::guest_memory)]
    memory: u64,
    /// Have the guest only read its memory
    #[arg(long)]
    idle: bool,
    /// The link's MTU
    #[arg(long, default_value_t = 1500, value_parser = clap::value_parser!(u16).range(1500..))]
    mtu: u16,
    /// The share of packets that the link loses, each way
    #[arg(long, default_value = "0", value_name = "PERCENT", value_parser = units::loss_percent)]
    loss: f64,
    /// How long a packet takes between the two ends and back
    #[arg(long, default_value = "0", value_name = "TIME", value_parser = units::round_trip_ms)]
    round_trip: u64,
    /// Move a Linux guest from this BusyBox image archive, in place of the probe
    #[arg(long, value_name = "IMAGE_ARCHIVE")]
    linux: Option<PathBuf>,
    /// Also measure the longest gap in the guest's answers to a third node's pings
    #[arg(long, requires = "linux", conflicts_with_all = ["round_trip", "loss"])]
    gap: bool,
    /// What runs the guest; with qemu, the peers are emulated too
    #[arg(long, value_enum, default_value_t = Engine::Kvm)]
    engine: Engine,
    /// Move to and from the leader, in place of between two followers
    #[arg(long)]
    with_leader: bool,
    /// Who moves the guest
    #[arg(long, value_enum, value_delimiter = ',')]
    #[arg(default_value = "ignite,qemu_default,qemu_tuned,qemu_tls")]
    sides: Vec<Contender>,
    /// Leave QEMU out
    #[arg(long, conflicts_with = "sides")]
    no_peers: bool,
    /// The longest that one move may take
    #[arg(long, default_value = "5m", value_name = "TIME", value_parser = units::seconds)]
    timeout: u64,
    /// Also draw the result
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
enum Contender {
    Ignite,
    /// QEMU with its defaults, in plaintext
    QemuDefault,
    /// The same with no cap on its bandwidth, and a short downtime
    QemuTuned,
    /// Tuned, and with TLS
    QemuTls,
}

impl Contender {
    fn name(self) -> &'static str {
        ["ignite", "qemu_default", "qemu_tuned", "qemu_tls"][self as usize]
    }

    fn label(self) -> &'static str {
        ["Ignite", "QEMU, defaults", "QEMU, tuned", "QEMU, tuned, TLS"][self as usize]
    }
}

/// One move.
#[derive(Default, Serialize)]
struct Sample {
    from: String,
    to: String,
    total_ms: f64,
    blackout_ms: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    gap_ms: Option<f64>,
    #[serde(skip)]
    began: Option<Instant>,
    rounds: u64,
    bytes: u64,
    #[serde(flatten)]
    daemons: Option<ignite::Daemons>,
}

impl Sample {
    fn mib(&self) -> f64 {
        self.bytes as f64 / f64::from(1 << 20)
    }

    fn mib_per_second(&self) -> f64 {
        self.mib() / self.total_ms * 1e3
    }
}

/// Something that runs the guest, and can move it.
trait Mover {
    /// `None` if the move did not end in time.
    async fn move_guest(&mut self, from: &Node, to: &Node) -> Result<Option<Sample>>;

    /// Where the guest answers, if it has a network.
    fn address(&self) -> Result<Ipv4Addr>;

    /// The end of what the guest has printed. Fails if it no longer runs.
    async fn output(&mut self) -> Result<String>;
}

/// One contender's moves.
struct Side {
    who: Contender,
    samples: Vec<Sample>,
    unfinished: usize,
}

impl Side {
    fn new(who: Contender) -> Self {
        Self { who, samples: Vec::new(), unfinished: 0 }
    }

    fn median(&self, measure: fn(&Sample) -> f64) -> Option<f64> {
        median(self.samples.iter().map(measure))
    }

    fn gap_ms(&self) -> Option<f64> {
        median(self.samples.iter().filter_map(|sample| sample.gap_ms))
    }

    /// Moves a guest that has just been booted on the first node, and checks it each time.
    async fn take_turn(
        &mut self,
        mover: &mut impl Mover,
        guest: &Guest,
        [mut from, mut to, third]: [&Node; 3],
        moves: usize,
    ) -> Result<()> {
        let label = self.who.label();
        passes::watch(0, async || mover.output().await).await?;
        for left in (0..moves).rev() {
            let pinger = match guest.ping_interval {
                Some(interval) => Some(Pinger::start(third, mover.address()?, interval).await?),
                None => None,
            };
            let Some(mut sample) = mover.move_guest(from, to).await? else {
                note(&format!("{label}: a move did not finish"));
                self.unfinished += 1;
                break;
            };
            if let Some((pinger, began)) = pinger.zip(sample.began) {
                sample.gap_ms = Some(pinger.longest_gap(began).await?);
            }
            // Memory that is never rewritten keeps any damage, so one sweep speaks for every move.
            let whole = if left == 0 { guest.passes_a_sweep() } else { 1 };
            passes::watch(whole, async || mover.output().await).await?;
            let [total, blackout] = [sample.total_ms, sample.blackout_ms].map(Some).map(figure);
            note(&format!("{label}: to {} in {total} ms, blackout {blackout} ms", to.name));
            self.samples.push(sample);
            (from, to) = (to, from);
        }
        Ok(())
    }

    fn json(&self) -> Value {
        json!({
            "total_ms": self.median(|sample| sample.total_ms),
            "blackout_ms": self.median(|sample| sample.blackout_ms),
            "gap_ms": self.gap_ms(),
            "mib_per_second": self.median(Sample::mib_per_second),
            "unfinished": self.unfinished,
            "samples": self.samples,
        })
    }

    fn row(&self) -> Vec<String> {
        vec![
            self.who.label().to_owned(),
            self.samples.len().to_string(),
            self.unfinished.to_string(),
            figure(self.median(|sample| sample.total_ms)),
            figure(self.median(|sample| sample.blackout_ms)),
            figure(self.gap_ms()),
            figure(self.median(Sample::mib)),
            figure(self.median(Sample::mib_per_second)),
        ]
    }
}

impl Options {
    fn has_peers(&self) -> bool {
        self.contenders().any(|who| who != Contender::Ignite)
    }

    fn contenders(&self) -> impl Iterator<Item = Contender> {
        let wanted = if self.no_peers { &[Contender::Ignite][..] } else { &self.sides };
        Contender::value_variants().iter().copied().filter(|who| wanted.contains(who))
    }

    pub async fn run(self, site: &Site) -> Result<Report> {
        let mut tools = vec![IP, NFT];
        tools.extend((self.has_peers() || self.engine == Engine::Qemu).then_some(QEMU));
        tools.extend((self.has_peers() && self.linux.is_some()).then_some(BUSYBOX));
        require(&tools)?;
        if let Some(archive) = &self.linux {
            ensure!(archive.is_file(), "there is no image archive {}", archive.display());
            ensure!(self.memory >= 96, "a Linux guest needs a --memory of at least 96M");
        }
        let fits = self.round_trip == 0 || self.mtu <= delay::MTU;
        ensure!(fits, "a --round-trip needs an --mtu of at most {}", delay::MTU);
        if let Some(plot) = &self.plot {
            let is_placed = std::path::absolute(plot)?.parent().is_some_and(|dir| dir.is_dir());
            ensure!(is_placed && !plot.is_dir(), "cannot write a file at {}", plot.display());
        }
        let swarm = Swarm::up(site, self.engine, 3).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        swarm.lan.shape(self.mtu, self.loss).await?;
        let guest = Guest::prepare(swarm, self).await?;
        let leader = swarm.leader().await?;
        let mut nodes: Vec<_> = swarm.nodes.iter().collect();
        nodes.sort_by_key(|node| (node.name == leader) != self.with_leader);
        let mut build = swarm.describe_build().await?;
        if self.has_peers() {
            tls::issue(&swarm.file(tls::FOLDER))?;
            build["qemu"] = QEMU.version("--version").await?.into();
        }
        let turns = self.take_turns(swarm, &guest, [nodes[0], nodes[1], nodes[2]]);
        let sides = if self.round_trip == 0 {
            turns.await?
        } else {
            swarm.lan.widen_tcp()?;
            let each_way = Duration::from_millis(self.round_trip) / 2;
            swarm.lan.delay(nodes[1].index, each_way, turns).await??
        };

        if let Some(path) = &self.plot {
            // The figures took minutes, and are worth having without their picture.
            if let Err(error) = fs::write(path, plot::draw(&self.caption(&guest), &sides)) {
                note(&format!("Cannot write {}: {error}", path.display()));
            }
        }
        Ok(self.report(build, &guest, &sides))
    }

    async fn take_turns(
        &self,
        swarm: &Swarm,
        guest: &Guest,
        mut ends: [&Node; 3],
    ) -> Result<Vec<Side>> {
        let idle_kib = memory::idle_kib(&swarm.nodes)?;
        let limit = Duration::from_secs(self.timeout);
        let mut sides = Vec::from_iter(self.contenders().map(Side::new));
        let all_moves = usize::from(self.moves);
        for round in 0..all_moves.div_ceil(MOVES_A_TURN) {
            let moves = (all_moves - round * MOVES_A_TURN).min(MOVES_A_TURN);
            for index in super::order(round, sides.len()) {
                let side = &mut sides[index];
                let who = side.who;
                let turn = async {
                    if who != Contender::Ignite {
                        let mut qemu = Qemu::boot(swarm, guest, ends[0], who, limit).await?;
                        return side.take_turn(&mut qemu, guest, ends, moves).await;
                    }
                    let mut ignite = Ignite::boot(swarm, guest, ends[0], &idle_kib, limit).await?;
                    side.take_turn(&mut ignite, guest, ends, moves).await?;
                    ignite.remove().await
                };
                turn.await.context(who.label())?;
            }
            ends.swap(0, 1);
        }
        Ok(sides)
    }

    /// One for each peer that has run beside Ignite.
    fn comparisons(&self, sides: &[Side]) -> Vec<Comparison> {
        type Measure = (&'static str, fn(&Sample) -> Option<f64>);
        let total: Measure = ("total_ms", |sample| Some(sample.total_ms));
        let blackout: Measure = ("blackout_ms", |sample| Some(sample.blackout_ms));
        let gap: Measure = ("gap_ms", |sample| sample.gap_ms);
        let mut targets = vec![
            (total, Contender::QemuTuned, if self.mtu >= 65_000 { 1.0 } else { 1.3 }),
            (blackout, Contender::QemuDefault, 0.33),
            (total, Contender::QemuTls, if self.linux.is_some() { 1.0 } else { 0.8 }),
            (blackout, Contender::QemuTuned, 1.5),
        ];
        targets.extend(self.gap.then_some((gap, Contender::QemuTuned, 1.5)));
        let compare = |((name, measure), peer, bound): (Measure, Contender, f64)| {
            let samples = |who| {
                let side = sides.iter().find(|side| side.who == who)?;
                Some(Vec::from_iter(side.samples.iter().filter_map(measure)))
            };
            let (ours, theirs) = (samples(Contender::Ignite)?, samples(peer)?);
            Some(Comparison::new(name, &ours, (peer.name(), &theirs), Target::AtMost(bound)))
        };
        targets.into_iter().filter_map(compare).collect()
    }

    fn caption(&self, guest: &Guest) -> String {
        format!(
            "Moving {} {} guest of {} MiB, {} in use; MTU {}, {}% loss",
            if self.idle { "an idle" } else { "a" },
            guest.kind(),
            self.memory,
            guest.shape.random_mib(),
            self.mtu,
            self.loss
        )
    }

    fn report(&self, build: Value, guest: &Guest, sides: &[Side]) -> Report {
        let mut results: Value = sides.iter().map(|side| (side.who.name(), side.json())).collect();
        let peak = |end: fn(&ignite::Daemons) -> f64| {
            let daemons = sides[0].samples.iter().filter_map(|sample| sample.daemons.as_ref());
            daemons.map(end).reduce(f64::max)
        };
        let (source, target) = (peak(|at| at.source_extra_mib), peak(|at| at.target_extra_mib));
        results["ignite"]["source_extra_mib"] = json!(source);
        results["ignite"]["target_extra_mib"] = json!(target);
        let headings = [
            "SIDE",
            "MOVES",
            "UNFINISHED",
            "TOTAL MS",
            "BLACKOUT MS",
            "GAP MS",
            "SENT MIB",
            "MIB/S",
        ];
        let text = format!(
            "{}\n\nThe daemons' extra peak memory: source {} MiB, target {} MiB",
            table(&headings, sides.iter().map(Side::row)),
            figure(source),
            figure(target)
        );

        let comparisons = self.comparisons(sides);
        let parameters = json!({
            "guest": guest.kind(),
            "memory_mib": self.memory,
            "random_mib": guest.shape.random_mib(),
            "window_mib": guest.shape.hot_mib,
            "dirty_mib_per_second": guest.dirty_mib_per_second(),
            "moves": self.moves,
            "mtu": self.mtu,
            "loss_percent": self.loss,
        "round_trip_ms": self.round_trip,
        "gap": self.gap,
        "ping_interval_ms": guest.ping_interval.map(|interval| interval.as_millis()),
            "with_leader": self.with_leader,
        });
        Report { name: "bench teleport", build, parameters, results, text, comparisons }
    }
}
