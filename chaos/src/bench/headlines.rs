//! `bench plot`: the headline ratios of saved runs, each with its spread and its target, as one chart.
//!
//! Times and rates share one logarithmic axis, on which Ignite is ahead to the right of the peer.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::saved::Saved;
use crate::comparison::{Comparison, Target};
use crate::report::table;
use crate::stats::figure;

/// The [`case`], the measure and the peer; and what the chart calls the work and the peer.
const HEADLINES: [[&str; 5]; 14] = [
    ["teleport", "total_ms", "qemu_tls", "Teleport, total time", "QEMU, tuned, TLS"],
    ["teleport", "total_ms", "qemu_tuned", "Teleport, total time", "QEMU, tuned, plaintext"],
    ["teleport", "blackout_ms", "qemu_tuned", "Teleport, blackout", "QEMU, tuned, plaintext"],
    [
        "teleport of Linux",
        "total_ms",
        "qemu_tls",
        "Teleport of Linux, total time",
        "QEMU, tuned, TLS",
    ],
    ["boot", "start_ms", "qemu", "Time to start a workload", "QEMU microvm"],
    ["boot", "branch_small_ms", "qemu", "Time to branch a snapshot", "QEMU microvm"],
    ["disk", "random_read_iops", "qemu", "Random reads a second", "QEMU, default I/O"],
    ["disk", "random_write_iops", "qemu", "Random writes a second", "QEMU, default I/O"],
    ["boot", "network_in_mib_per_second", "qemu", "Throughput into a guest", "QEMU microvm"],
    ["net", "overlay", "wireguard_go", "Overlay throughput", "wireguard-go"],
    ["writes", "writes_per_second", "etcd", "Synced writes a second", "etcd"],
    ["failover", "cut_to_write_equal_ms", "etcd", "Failover time, equal timeouts", "etcd"],
    ["load", "one_node_seconds", "docker", "Time to load an image", "Docker"],
    ["idle", "memory_mib", "dockerd", "An idle node's memory", "dockerd"],
];

const WIDTH: usize = 860;
const TOP: usize = 92;
const ROW: usize = 28;
/// Where the axis starts and its length, and its ends as powers of two.
const LEFT: f64 = 450.0;
const SPAN: f64 = 380.0;
const POWERS: [i32; 2] = [-2, 3];
/// The chart brings its own background, so it is legible on a page of either shade.
const STYLE: &str = "text{fill:#1f2328}.card{fill:#fff;stroke:#d1d9e0}.faint{fill:#59636e}\
    .grid{stroke:#d1d9e0}.ink{stroke:#1f2328;fill:#1f2328}.met{fill:#54aeff}.missed{fill:#fb8f44}\
    @media(prefers-color-scheme:dark){text{fill:#f0f6fc}.card{fill:#0d1117;stroke:#3d444d}\
    .faint{fill:#9198a1}.grid{stroke:#3d444d}.ink{stroke:#f0f6fc;fill:#f0f6fc}\
    .met{fill:#1f6feb}.missed{fill:#bd561d}}";

#[derive(clap::Args)]
pub struct Options {
    /// Runs that `--format json` has saved
    #[arg(required = true, value_name = "FILE.json")]
    runs: Vec<PathBuf>,
    /// Where to draw the chart
    #[arg(long, value_name = "FILE.svg")]
    out: PathBuf,
}

struct Row<'a> {
    work: String,
    peer: &'static str,
    comparison: &'a Comparison,
}

impl Options {
    /// Also prints every ratio of every run.
    pub fn run(self) -> Result<()> {
        let runs = self.runs.iter().map(|path| Saved::read(path)).collect::<Result<Vec<_>>>()?;
        let rows = headlines(&runs);
        ensure!(!rows.is_empty(), "none of these runs has a headline ratio");
        fs::write(&self.out, draw(&rows))
            .with_context(|| format!("cannot write {}", self.out.display()))?;
        let all = self.runs.iter().zip(&runs).flat_map(|(path, run)| {
            let name = path.file_stem().unwrap_or_default().to_string_lossy();
            run.comparisons.iter().map(move |it| [vec![name.to_string()], it.row()].concat())
        });
        let headings = [&["RUN"][..], &Comparison::HEADINGS].concat();
        Ok(writeln!(io::stdout(), "{}", table(&headings, all))?)
    }
}

/// Of teleports, only those of a busy guest over a plain link make headlines.
fn case(run: &Saved) -> Option<&str> {
    let (name, set) = (run.name.strip_prefix("bench ")?, &run.parameters);
    let is_on = |name: &str| set[name].as_f64().is_some_and(|value| value > 0.0);
    let is_plain = set["mtu"] == 1500 && !is_on("loss_percent") && !is_on("round_trip_ms");
    match name {
        "teleport" if !is_plain || set["dirty_mib_per_second"] == 0 || set["gap"] == true => None,
        "teleport" if set["guest"] == "Linux" => Some("teleport of Linux"),
        _ => Some(name),
    }
}

/// Each comes from the first run that has it.
fn headlines(runs: &[Saved]) -> Vec<Row<'_>> {
    let row = |[wanted, measure, peer, work, label]: [&'static str; 5]| {
        runs.iter().filter(|run| case(run) == Some(wanted)).find_map(|run| {
            let comparison = run.find(measure, peer).filter(|it| it.ratio.is_some())?;
            let has_guest = wanted.starts_with("teleport") || wanted == "boot" || wanted == "disk";
            let is_emulated =
                run.machine["kvm"] == "emulated" || has_guest && run.build["engine"] == "qemu";
            let work = format!("{work}{}", if is_emulated { " *" } else { "" });
            Some(Row { work, peer: label, comparison })
        })
    };
    HEADLINES.into_iter().filter_map(row).collect()
}

/// Where a power of two lies. What is beyond the axis stays at its end.
fn place(power: f64) -> f64 {
    let [least, most] = POWERS.map(f64::from);
    LEFT + (power.max(least).min(most) - least) / (most - least) * SPAN
}

fn text(x: f64, y: usize, attributes: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y}" {attributes}>{words}</text>"#)
}

fn triangle(x: f64, tip: usize) -> String {
    format!(r#"<path class="ink" d="M{x:.1} {tip}l-4 -6h8z"/>"#)
}

fn draw(rows: &[Row]) -> String {
    let (bottom, faint) = (TOP + ROW * rows.len(), r#"class="faint""#);
    let (height, level) = (bottom + 62, place(0.0));
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#
        ),
        format!("<style>{STYLE}</style>"),
        format!(
            r#"<rect class="card" x="0.5" y="0.5" width="{}" height="{}" rx="6"/>"#,
            WIDTH - 1,
            height - 1
        ),
        text(16.0, 28, r#"font-size="16" font-weight="bold""#, "Ignite beside its peers"),
        text(
            16.0,
            48,
            faint,
            "A ratio is Ignite's median divided by the peer's, from the same run.",
        ),
        text(16.0, TOP - 8, faint, "work"),
        text(230.0, TOP - 8, faint, "peer"),
        text(LEFT - 16.0, TOP - 8, r#"class="faint" text-anchor="end""#, "ratio"),
        text(level - 8.0, TOP - 8, r#"class="faint" text-anchor="end""#, "← behind"),
        text(level + 8.0, TOP - 8, faint, "ahead →"),
    ];
    for power in POWERS[0]..=POWERS[1] {
        let x = place(power.into());
        let label = if power == 0 { "level".into() } else { format!("{}×", 1 << power.abs()) };
        lines.push(format!(r#"<path class="grid" d="M{x:.1} {TOP}V{bottom}"/>"#));
        lines.push(text(x, bottom + 16, r#"class="faint" text-anchor="middle""#, &label));
    }
    lines.extend(rows.iter().enumerate().map(|(at, row)| draw_row(row, TOP + ROW * at + ROW / 2)));
    lines.push(draw_legend(height - 16, rows.iter().any(|row| row.work.ends_with('*'))));
    lines.join("\n") + "\n</svg>\n"
}

fn draw_row(row: &Row, middle: usize) -> String {
    let Comparison { ratio, spread, target, met, .. } = *row.comparison;
    let (sign, bound) = match target {
        Target::AtMost(bound) => (-1.0, bound),
        Target::AtLeast(bound) => (1.0, bound),
    };
    let x = |ratio: f64| place(sign * ratio.log2());
    let (level, end) = (place(0.0), x(ratio.unwrap_or(1.0)));
    let class = if met == Some(true) { "met" } else { "missed" };
    let mut parts = vec![
        text(16.0, middle + 5, "", &row.work),
        text(230.0, middle + 5, r#"class="faint""#, row.peer),
        text(LEFT - 16.0, middle + 5, r#"text-anchor="end" font-weight="bold""#, &figure(ratio)),
        bar(class, level.min(end), middle, (end - level).abs().max(2.0)),
        triangle(x(bound), middle - 7),
    ];
    parts.extend(spread.map(|bounds| whisker(bounds.map(x), middle)));
    parts.join("\n")
}

fn bar(class: &str, x: f64, middle: usize, width: f64) -> String {
    format!(
        r#"<rect class="{class}" x="{x:.1}" y="{}" width="{width:.1}" height="14"/>"#,
        middle - 7
    )
}

fn whisker([from, to]: [f64; 2], middle: usize) -> String {
    let top = middle - 3;
    format!(r#"<path class="ink" d="M{from:.1} {top}v6m0 -3H{to:.1}m0 -3v6" style="fill:none"/>"#)
}

fn draw_legend(baseline: usize, has_emulated: bool) -> String {
    let middle = baseline - 5;
    let marks = [
        bar("met", 16.0, middle, 14.0),
        bar("missed", 126.0, middle, 14.0),
        triangle(263.0, middle + 4),
        whisker([340.0, 360.0], middle),
    ];
    let labels = [
        (36.0, "target met"),
        (146.0, "target missed"),
        (274.0, "target"),
        (366.0, "90% confidence"),
    ];
    let labels = labels.into_iter().chain(has_emulated.then_some((500.0, "* both sides emulated")));
    let labels = labels.map(|(x, words)| text(x, baseline, r#"class="faint""#, words));
    Vec::from_iter(marks.into_iter().chain(labels)).join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn teleport(mtu: u16, ours: f64) -> Saved {
        let comparison =
            Comparison::new("total_ms", &[ours], ("qemu_tls", &[1.0]), Target::AtMost(0.8));
        let (machine, parameters) = (json!({ "kvm": "emulated" }), json!({ "mtu": mtu }));
        Saved {
            name: "bench teleport".into(),
            machine,
            build: json!({}),
            parameters,
            comparisons: vec![comparison],
        }
    }

    #[test]
    fn half_the_time_is_one_step_ahead_and_only_a_plain_link_counts() {
        let svg = draw(&headlines(&[teleport(65_000, 0.1), teleport(1500, 0.5)]));
        assert!(
            svg.contains(&bar("met", place(0.0), TOP + ROW / 2, place(1.0) - place(0.0))),
            "{svg}"
        );
        assert!(svg.contains("total time *") && !svg.contains("0.10"), "{svg}");
        let svg = draw(&headlines(&[teleport(1500, 900.0)]));
        assert!(svg.contains(&bar("missed", LEFT, TOP + ROW / 2, place(0.0) - LEFT)), "{svg}");
    }
}
