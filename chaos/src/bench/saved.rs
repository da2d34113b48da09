//! A run that `--format json` has saved, as a yardstick for a later one.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use crate::comparison::Comparison;
use crate::report::Report;
use crate::stats::figure;

const MAX_BYTES: u64 = 64 << 20;
/// Parameters that only say how many samples to take.
const COUNTS: [&str; 3] = ["rounds", "moves", "calls"];

#[derive(Deserialize)]
pub struct Saved {
    pub name: String,
    pub machine: Value,
    pub build: Value,
    pub parameters: Value,
    pub comparisons: Vec<Comparison>,
}

impl Saved {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let file = BufReader::new(File::open(path)?.take(MAX_BYTES));
            anyhow::Ok(serde_json::from_reader(file)?)
        };
        read().with_context(|| format!("cannot read {} as a saved run", path.display()))
    }

    pub fn find(&self, measure: &str, peer: &str) -> Option<&Comparison> {
        self.comparisons.iter().find(|it| it.measure == measure && it.peer == peer)
    }

    /// Fails if a ratio has slipped, or if the two runs did not measure the same.
    pub fn judge(&self, machine: &Value, report: &Report) -> Result<()> {
        ensure!(self.name == report.name, "the saved run is of {:?}", self.name);
        let parameters = self.parameters.as_object().into_iter().flatten();
        let parameters = parameters.filter(|(name, _)| !COUNTS.contains(&name.as_str()));
        let parameters =
            parameters.map(|(name, then)| (name.as_str(), then, &report.parameters[name]));
        let setting = [
            ("engine", &self.build["engine"], &report.build["engine"]),
            ("kvm", &self.machine["kvm"], &machine["kvm"]),
        ];
        for (name, then, now) in parameters.chain(setting) {
            ensure!(then == now, "the saved run's {name} is {then}, and this one's is {now}");
        }

        let pairs = report
            .comparisons
            .iter()
            .filter_map(|now| Some((now, self.find(&now.measure, &now.peer)?)));
        let pairs = Vec::from_iter(pairs.filter(|(_, then)| then.ratio.is_some()));
        ensure!(!pairs.is_empty(), "the saved run has none of this one's ratios");
        let show = |it: &Comparison| format!("{} ({})", figure(it.ratio), it.spread_text());
        let slips = pairs.iter().filter(|(now, then)| now.has_slipped_from(then));
        let slips = String::from_iter(slips.map(|(now, then)| {
            format!("\n  {} beside {}: {}, from {}", now.measure, now.peer, show(now), show(then))
        }));
        ensure!(slips.is_empty(), "these ratios have slipped:{slips}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::bench::figures::{Figures, IGNITE};
    use crate::comparison::Target;

    /// Beside a run from before ratios had a spread.
    fn judge(name: &'static str, parameters: Value, peer: &'static str, ours: f64) -> String {
        let saved = json!({
            "name": "bench a", "machine": {}, "build": {}, "parameters": { "mtu": 1500, "moves": 9 },
            "comparisons": [{ "measure": "ms", "peer": "qemu", "ratio": 2.0, "target": { "at_most": 1.0 } }],
        });
        let mut figures = Figures::default();
        figures.extend("ms", IGNITE, [ours; 3]);
        figures.extend("ms", peer, [1.0; 3]);
        figures.compare("ms", peer, Target::AtMost(1.0));
        let report = figures.report(name, json!({}), parameters);
        let verdict = serde_json::from_value::<Saved>(saved).unwrap().judge(&json!({}), &report);
        verdict.err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn only_like_runs_are_compared_and_a_slip_is_named() {
        let like = || json!({ "mtu": 1500, "moves": 3, "added": true });
        assert_eq!(judge("bench a", like(), "qemu", 2.0), "");
        assert!(judge("bench a", like(), "qemu", 3.0).contains("ms beside qemu: 3.00"));
        assert!(judge("bench b", like(), "qemu", 2.0).contains("bench a"));
        assert!(judge("bench a", like(), "etcd", 2.0).contains("none of"));
        assert!(judge("bench a", json!({ "mtu": 9000 }), "qemu", 2.0).contains("mtu is 1500"));
    }
}
