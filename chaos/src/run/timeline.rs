//! Draws a run as one page: its faults, its leaders, and what the label clients felt.

use std::collections::BTreeMap;

use super::journal::{Journal, Op, Outcome};

const LEFT: f64 = 90.0;
const ROW: usize = 24;
const PIXELS_A_SECOND: f64 = 16.0;
/// Latency is drawn from 0.1 ms to 10 s.
const DECADES: usize = 5;
const DECADE: usize = 50;
const COLOURS: [&str; 5] = ["#4477aa", "#228833", "#aa3377", "#997700", "#008899"];

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn x(micros: u64) -> f64 {
    LEFT + micros as f64 / 1e6 * PIXELS_A_SECOND
}

fn text(x: f64, y: usize, words: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y}">{words}</text>"#)
}

/// The inner `svg` clips the label to its bar.
fn bar(row: usize, [began, ended]: [u64; 2], colour: &str, label: &str) -> String {
    format!(
        r#"<svg x="{:.1}" y="{}" width="{:.1}" height="20"><title>{label}</title><rect width="100%" height="20" fill="{colour}"/><text x="3" y="14" fill="white">{label}</text></svg>"#,
        x(began),
        row * ROW,
        (x(ended) - x(began)).max(1.0),
    )
}

pub fn draw(journal: &Journal, seed: u64) -> String {
    let (end, top) = (journal.now(), 4 * ROW);
    let bottom = top + DECADES * DECADE;
    let mut marks = vec![text(0.0, 14, "faults"), text(0.0, 2 * ROW + 14, "leader")];
    for injection in journal.injections.borrow().iter() {
        let label = format!("{} {}", injection.fault.name(), injection.victim);
        marks.push(bar(injection.lane, [injection.began, injection.ended], "#555", &label));
    }
    let leaders = journal.leaders.borrow();
    for (at, &(began, term, node)) in leaders.iter().enumerate() {
        let ended = leaders.get(at + 1).map_or(end, |next| next.0);
        let label = format!("node{}, term {term}", node + 1);
        marks.push(bar(2, [began, ended], COLOURS[node % COLOURS.len()], &label));
    }
    for (decade, label) in ["0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s"].iter().enumerate() {
        let y = bottom - decade * DECADE;
        marks.push(text(0.0, y + 4, label));
        marks.push(format!(r##"<path d="M{LEFT} {y}H{:.0}" stroke="#ddd"/>"##, x(end)));
    }
    for second in (0..end / 1_000_000).step_by(10) {
        marks.push(text(x(second * 1_000_000), bottom + 20, &format!("{second} s")));
    }
    // The slowest call of each kind in each column of pixels.
    let mut slowest = BTreeMap::<(u64, bool), u64>::new();
    for call in journal
        .calls
        .borrow()
        .iter()
        .filter(|call| matches!(call.op, Op::Read { .. } | Op::Write { .. }))
    {
        let is_answered = matches!(call.outcome, Outcome::Ok | Outcome::Stale);
        let micros = slowest.entry((x(call.began) as u64, is_answered)).or_default();
        *micros = (call.ended - call.began).max(*micros);
    }
    for ((x, is_answered), micros) in slowest {
        let decades = (micros as f64 / 100.0).log10().clamp(0.0, DECADES as f64);
        let (y, colour) = (
            bottom as f64 - decades * DECADE as f64,
            if is_answered { COLOURS[0] } else { "#ee6677" },
        );
        marks.push(format!(r#"<circle cx="{x}" cy="{y:.0}" r="1.5" fill="{colour}"/>"#));
    }
    let violations = journal.violations.borrow();
    let list = violations
        .iter()
        .map(|found| format!("<li>{:?}: {}</li>", found.checker, escape(&found.what)));
    format!(
        "<!doctype html>\n<meta charset=\"utf-8\"><title>ignite-chaos, seed {seed}</title>\n\
         <body style=\"font: 12px sans-serif\"><h1>Seed {seed}: {} violations</h1><ul>{}</ul>\n\
         <p>Dots are the latency of label reads and writes: blue if answered, and red if not.</p>\n\
         <svg width=\"{:.0}\" height=\"{}\">\n{}\n</svg></body>\n",
        violations.len(),
        list.collect::<String>(),
        x(end) + 20.0,
        bottom + 30,
        marks.join("\n")
    )
}
