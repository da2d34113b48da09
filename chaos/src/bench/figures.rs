//! A benchmark's samples, by measure and side, and the ratios between them.

use std::time::Instant;

use anyhow::Result;
use serde_json::{Value, json};

use crate::comparison::{Comparison, Target};
use crate::report::{Report, note, table};
use crate::stats::{figure, median};

pub const IGNITE: &str = "ignite";

struct Series {
    measure: String,
    side: &'static str,
    samples: Vec<f64>,
}

#[derive(Default)]
pub struct Figures {
    series: Vec<Series>,
    comparisons: Vec<Comparison>,
}

impl Figures {
    /// Adds a sample, and says so.
    pub fn record(&mut self, measure: &str, side: &'static str, value: f64) {
        note(&format!("{measure}, {side}: {}", figure(Some(value))));
        self.extend(measure, side, [value]);
    }

    pub fn extend(
        &mut self,
        measure: &str,
        side: &'static str,
        values: impl IntoIterator<Item = f64>,
    ) {
        match self.series.iter_mut().find(|it| it.measure == measure && it.side == side) {
            Some(series) => series.samples.extend(values),
            None => self.series.push(Series {
                measure: measure.into(),
                side,
                samples: Vec::from_iter(values),
            }),
        }
    }

    pub fn samples(&self, measure: &str, side: &str) -> Vec<f64> {
        let series = self.series.iter().find(|it| it.measure == measure && it.side == side);
        series.map(|series| series.samples.clone()).unwrap_or_default()
    }

    /// Sets our figure beside the peer's of the same name.
    pub fn compare(&mut self, measure: &str, peer: &str, target: Target) {
        self.compare_with(measure, (peer, &self.samples(measure, peer)), target);
    }

    pub fn compare_with(&mut self, measure: &str, other: (&str, &[f64]), target: Target) {
        let ours = self.samples(measure, IGNITE);
        self.comparisons.push(Comparison::new(measure, &ours, other, target));
    }

    pub fn report(mut self, name: &'static str, build: Value, parameters: Value) -> Report {
        self.series.sort_by_key(|it| (it.measure.clone(), it.side != IGNITE));
        let (mut results, mut rows) = (json!({}), Vec::new());
        for Series { measure, side, samples } in self.series {
            let all = || samples.iter().copied();
            results[&measure][side] = json!({ "median": median(all()), "samples": samples });
            let cells = [median(all()), all().reduce(f64::min), all().reduce(f64::max)].map(figure);
            rows.push(
                [vec![measure, side.into(), samples.len().to_string()], cells.into()].concat(),
            );
        }
        let text = table(&["MEASURE", "SIDE", "SAMPLES", "MEDIAN", "LEAST", "MOST"], rows);
        Report { name, build, parameters, results, text, comparisons: self.comparisons }
    }
}

pub fn millis_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}

/// The milliseconds that it took, and what it gave.
pub async fn timed<T>(work: impl Future<Output = Result<T>>) -> Result<(f64, T)> {
    let start = Instant::now();
    let outcome = work.await?;
    Ok((millis_since(start), outcome))
}
