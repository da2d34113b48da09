//! Results, and their two printed forms.

use std::io::{self, Write};
use std::time::Instant;

use serde_json::{Value, json};

use crate::comparison::Comparison;
use crate::stats::figure;

/// Of the JSON document. Within a version, fields are only added.
const VERSION: u32 = 1;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Table,
    Json,
}

/// Progress, on standard error.
pub fn note(text: &str) {
    // With the stream closed there is nobody to tell, and still a swarm to remove.
    let _ = writeln!(io::stderr(), "{text}");
}

pub struct Report {
    pub name: &'static str,
    pub build: Value,
    pub parameters: Value,
    /// An object, whose fields go to the top of the document.
    pub results: Value,
    /// The same for people.
    pub text: String,
    pub comparisons: Vec<Comparison>,
}

/// How one of a list of cases has gone.
pub struct Verdict {
    name: String,
    seconds: f64,
    outcome: anyhow::Result<Value>,
}

impl Verdict {
    /// Says so at once, since the report may be a long way off.
    pub fn new(name: &str, began: Instant, outcome: anyhow::Result<Value>) -> Self {
        let this = Self { name: name.into(), seconds: began.elapsed().as_secs_f64(), outcome };
        note(&format!("{name} {}", this.word()));
        this
    }

    fn word(&self) -> &str {
        if self.outcome.is_ok() { "passed" } else { "FAILED" }
    }
}

impl Report {
    pub fn of_cases(
        name: &'static str,
        build: Value,
        parameters: Value,
        verdicts: &[Verdict],
    ) -> Self {
        let failure = |it: &Verdict| Some(format!("{}: {:#}", it.name, it.outcome.as_ref().err()?));
        let violations = Vec::from_iter(verdicts.iter().filter_map(failure));
        let rows = verdicts
            .iter()
            .map(|it| vec![it.name.clone(), it.word().into(), figure(Some(it.seconds))]);
        let text = [vec![table(&["CASE", "RESULT", "SECONDS"], rows)], violations.clone()].concat();
        let case = |it: &Verdict| json!({ "name": it.name, "seconds": it.seconds, "outcome": it.outcome.as_ref().ok() });
        let results =
            json!({ "cases": Vec::from_iter(verdicts.iter().map(case)), "violations": violations });
        Self { name, build, parameters, results, text: text.join("\n\n"), comparisons: Vec::new() }
    }

    pub fn render(&self, machine: &Value, format: Format) -> String {
        let setting =
            [("machine", machine), ("build", &self.build), ("parameters", &self.parameters)];
        match format {
            Format::Json => {
                let mut document = json!({ "version": VERSION, "name": self.name });
                for (name, value) in setting {
                    document[name] = value.clone();
                }
                for (name, value) in self.results.as_object().into_iter().flatten() {
                    document[name] = value.clone();
                }
                document["comparisons"] = json!(self.comparisons);
                format!("{document:#}")
            }
            Format::Table => {
                let lines = setting.map(|(name, value)| format!("{name}: {}", pairs(value)));
                let mut parts = vec![lines.join("\n"), self.text.clone()];
                if !self.comparisons.is_empty() {
                    let rows = self.comparisons.iter().map(Comparison::row);
                    parts.push(table(&Comparison::HEADINGS, rows));
                }
                parts.join("\n\n")
            }
        }
    }
}

fn pairs(object: &Value) -> String {
    let fields = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    fields.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
}

pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let first = headings.iter().map(|heading| heading.to_string()).collect();
    let rows: Vec<Vec<String>> = [first].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(at, cell)| format!("{cell:0$}   ", width(at)));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::median;

    #[test]
    fn medians_line_up_in_a_table() {
        let row = |name: &str, values: &[f64]| vec![name.into(), figure(median(values.to_vec()))];
        let rows = [row("even", &[4.0, 1.0, 900.0, 2.0]), row("odd", &[812.4]), row("none", &[])];
        assert_eq!(table(&["A", "B"], rows), "A      B\neven   3.00\nodd    812\nnone   -");
    }
}
