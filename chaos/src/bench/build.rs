//! `bench build`: steps that need no guest, beside buildah, and what a RUN costs.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::images::{LIMIT, forget, seconds};
use super::order;
use crate::comparison::{Comparison, Target};
use crate::host::field_kib;
use crate::image::BUSYBOX_IMAGE;
use crate::lan::IP;
use crate::process::{Job, Tool, require};
use crate::report::{Report, note, table};
use crate::site::Site;
use crate::stats::{figure, median};
use crate::swarm::{Engine, Swarm};
use crate::units;

const BUILDAH: Tool = Tool::new("buildah", "buildah");
const FILES_IN_FOLDER: u64 = 100;
const COPY: &str = "FROM scratch\nWORKDIR /app\nCOPY . .\nENV MODE=bench\nCMD [\"/app/start\"]\n";

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, default_value_t = 3, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Of the context, which is random bytes
    #[arg(long, default_value = "1G", value_parser = units::guest_memory)]
    size: u64,
    #[arg(long, default_value_t = 20_000, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    files: u64,
    /// Memory is also measured with a context this many times as large
    #[arg(long, default_value_t = 10, value_name = "N")]
    scale: u8,
    #[arg(long, value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
}

fn peak_mib(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    field_kib(&status, "VmHWM").map(|kib| kib as f64 / 1024.0)
}

impl Options {
    pub async fn run(self, site: &Site) -> Result<Report> {
        require(&[IP, BUILDAH])?;
        let swarm = Swarm::up(site, self.engine, 1).await?;
        swarm.explain(self.measure(&swarm).await)
    }

    /// Adds files until there are `times` as many as asked for.
    fn fill(&self, context: &Path, times: u64) -> Result<()> {
        let mut content = vec![0; ((self.size << 20) / self.files) as usize];
        for number in 0..self.files * times {
            let folder = context.join((number / FILES_IN_FOLDER).to_string());
            let file = folder.join(number.to_string());
            if !file.exists() {
                fastrand::Rng::with_seed(number).fill(&mut content);
                fs::create_dir_all(folder)?;
                fs::write(file, &content)?;
            }
        }
        Ok(fs::write(context.join("Dockerfile"), COPY)?)
    }

    async fn measure(&self, swarm: &Swarm) -> Result<Report> {
        let context = swarm.file("context");
        let ignite = || Ok(swarm.ignite("build -q -t localhost/copy").arg(&context));
        let buildah = |words: &str| {
            let job = BUILDAH.job("--storage-driver overlay --root")?.arg(swarm.file("buildah"));
            let job =
                job.arg("--runroot").arg(swarm.file("buildah-run")).env("TMPDIR", swarm.file(""));
            anyhow::Ok(job.words(words).inside(&swarm.nodes[0].netns))
        };
        let peer = || Ok(buildah("build -q --layers -t localhost/copy")?.arg(&context));
        let sides: [&dyn Fn() -> Result<Job>; 2] = [&ignite, &peer];
        self.fill(&context, 1)?;

        let (mut first, mut again) = ([vec![], vec![]], [vec![], vec![]]);
        for round in 0..self.rounds.into() {
            note(&format!("Round {}", round + 1));
            for side in order(round, 2) {
                rustix::fs::sync();
                first[side].push(seconds(sides[side]()?).await?);
                rustix::fs::sync();
                again[side].push(seconds(sides[side]()?).await?);
            }
            forget(swarm).await?;
            seconds(buildah("rmi --all --force")?).await?;
        }
        let compare = |name, [ours, theirs]: &[Vec<f64>; 2], most| {
            Comparison::new(name, ours, ("buildah", theirs), Target::AtMost(most))
        };
        let comparisons =
            vec![compare("copy_seconds", &first, 1.0), compare("rebuild_seconds", &again, 0.5)];
        let [first, again] = [first, again].map(|sides| sides.map(median));

        note("RUN");
        swarm.load_busybox().await?;
        let run = [self.run_cost(swarm, "").await?, self.run_cost(swarm, "COPY . /app").await?];
        let mut memory = Vec::new();
        for times in [1, self.scale.into()] {
            note(&format!("Memory, at {times} times the size"));
            self.fill(&context, times)?;
            forget(swarm).await?;
            memory.push(peaks(swarm, ignite()?).await?);
        }

        let pair = |[ours, theirs]: [Option<f64>; 2]| json!({ "ignite": ours, "buildah": theirs });
        let peak = |[node, client]: [Option<f64>; 2]| json!({ "node": node, "client": client });
        let rows = [
            ("first build, s", "Ignite, buildah", first),
            ("rebuild, s", "Ignite, buildah", again),
            ("RUN true, s", "on BusyBox, on the context too", run),
            ("peak MiB", "node, client", memory[0]),
            ("peak MiB, at scale", "node, client", memory[1]),
        ];
        let rows =
            rows.map(|(name, of, [a, b])| vec![name.into(), of.into(), figure(a), figure(b)]);
        let mut build = swarm.describe_build().await?;
        build["buildah"] = Value::from(BUILDAH.version("--version").await?);
        Ok(Report {
            name: "bench build",
            build,
            parameters: json!({ "rounds": self.rounds, "size_mib": self.size, "files": self.files, "scale": self.scale }),
            results: json!({
                "copy_seconds": pair(first),
                "rebuild_seconds": pair(again),
                "run_seconds": { "small": run[0], "large": run[1] },
                "peak_mib": peak(memory[0]),
                "peak_mib_at_scale": peak(memory[1]),
            }),
            text: table(&["MEASURE", "OF", "", ""], rows),
            comparisons,
        })
    }

    /// Of a step that does nothing, in a stage that begins with `before`, which is cached. The image
    /// takes only an empty folder from that stage, and so costs next to nothing.
    async fn run_cost(&self, swarm: &Swarm, before: &str) -> Result<Option<f64>> {
        let build = async |step: String| {
            let text = format!(
                "FROM {BUSYBOX_IMAGE}\nWORKDIR /empty\n{before}\n{step}\nFROM scratch\nCOPY --from=0 /empty /"
            );
            fs::write(swarm.file("Dockerfile"), text)?;
            seconds(
                swarm
                    .ignite("build -q -f")
                    .arg(swarm.file("Dockerfile"))
                    .arg(swarm.file("context")),
            )
            .await
        };
        build(String::new()).await?;
        let mut costs = Vec::new();
        for round in 0..self.rounds {
            costs.push(build(format!("RUN : {round}")).await? - build(String::new()).await?);
        }
        Ok(median(costs))
    }
}

/// The most memory that a node, just started, and the client have had by the end of a build.
async fn peaks(swarm: &Swarm, build: Job) -> Result<[Option<f64>; 2]> {
    let node = &swarm.nodes[0];
    node.kill();
    swarm.start(node).await?;
    swarm.await_ready(node, 1).await?;
    let (mut client, mut most) = (build.spawn()?, None);
    let pid = client.id();
    let watch = async {
        loop {
            most = peak_mib(pid).or(most);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        biased;
        () = watch => {}
        ended = client.finish(LIMIT) => drop(ended.context("the build failed")?),
    }
    Ok([peak_mib(node.pid()?), most])
}
