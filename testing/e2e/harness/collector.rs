//! A real OpenTelemetry collector, `rotel`, on the loopback of a node's namespace.

use std::collections::{BTreeMap, BTreeSet};

use super::{Running, Swarm, cached, eventually};

pub struct Collector(pub Running);

/// What the collector printed of a span and its resource, by field or attribute.
#[derive(Clone, Debug, Default)]
pub struct Span(BTreeMap<String, String>);

impl Collector {
    pub const GRPC: &str = "http://127.0.0.1:4317";
    pub const HTTP: &str = "http://127.0.0.1:4318";

    pub fn start(swarm: &Swarm, node: &str) -> Self {
        let mut pythons = cached("python/lib").read_dir().unwrap().flatten();
        let program = pythons.next().unwrap().path().join("site-packages/rotel/rotel-agent");
        let server = swarm.inside(node, "setpriv").args("--pdeathsig KILL").arg(program);
        let server = server
            .args("start --otlp-grpc-endpoint 127.0.0.1:4317 --otlp-http-endpoint 127.0.0.1:4318")
            .args("--exporter blackhole --debug-log traces --debug-log-verbosity detailed")
            .spawn();
        server.expect("Starting Rotel");
        Self(server)
    }

    pub fn spans(&self) -> Vec<Span> {
        let fields = |text: &str| {
            let pairs = text.lines().filter_map(|line| line.split_once(':'));
            Vec::from_iter(pairs.map(|(key, value)| {
                // An attribute is as in `-> key: Str(value)`.
                let typed = value.split_once('(').and_then(|(_, it)| it.strip_suffix(')'));
                (key.trim_matches([' ', '-', '>']).into(), typed.unwrap_or(value.trim()).into())
            }))
        };
        let mut spans = Vec::new();
        for batch in self.0.stdout().split("ResourceSpans #").skip(1) {
            let mut parts = batch.split("\nSpan #").map(fields);
            let resource = parts.next().unwrap();
            spans.extend(parts.map(|own| Span(resource.iter().cloned().chain(own).collect())));
        }
        spans
    }
}

impl Span {
    /// Empty if it has none.
    pub fn get(&self, field: &str) -> &str {
        self.0.get(field).map_or("", |value| value)
    }

    pub fn number(&self, field: &str) -> u64 {
        self.get(field).parse().unwrap_or_else(|_| panic!("no {field} in {self:?}"))
    }

    /// As `NAME @ NODE`.
    pub fn title(&self) -> String {
        let place = self.0.get("service.instance.id").map_or(self.get("service.name"), |it| it);
        format!("{} @ {place}", self.get("Name").rsplit('/').next().unwrap())
    }
}

/// A trace that a test begins.
pub struct Trace(pub String);

impl Trace {
    const ROOT: &str = "00f067aa0ba902b7";

    /// Each trace of a test needs its own number.
    pub fn new(number: u8) -> Self {
        Self(format!("4bf92f3577b34da6a3ce929d0e0e47{number:02x}"))
    }

    pub fn parent(&self) -> String {
        format!("00-{}-{}-01", self.0, Self::ROOT)
    }

    /// Waits until it has at least this tree of titles, each indented by two beyond its parent, and
    /// no span that lacks its parent.
    #[track_caller]
    pub fn await_tree(&self, collectors: &[Collector], tree: &str) -> Vec<Span> {
        let lines = tree.lines().filter(|line| !line.trim().is_empty());
        let lines = Vec::from_iter(lines.map(|it| (it.len() - it.trim_start().len(), it.trim())));
        let mut path = Vec::new();
        let wanted = BTreeSet::from_iter(lines.iter().map(|(indent, title)| {
            path.truncate((indent - lines[0].0) / 2);
            path.push(*title);
            path.join(" > ")
        }));
        eventually("the whole trace", || {
            let spans = collectors.iter().flat_map(Collector::spans);
            let spans = Vec::from_iter(spans.filter(|span| span.get("Trace ID") == self.0));
            let found = BTreeSet::from_iter(spans.iter().map(|span| Self::path(&spans, span)));
            let missing = Vec::from_iter(wanted.difference(&found));
            if missing.is_empty() && !found.iter().any(|path| path.starts_with('?')) {
                return Ok(spans);
            }
            Err(format!("it lacks {missing:#?}, or a parent, and has {found:#?}"))
        })
    }

    fn path(spans: &[Span], span: &Span) -> String {
        match spans.iter().find(|it| it.get("ID") == span.get("Parent ID")) {
            Some(parent) => format!("{} > {}", Self::path(spans, parent), span.title()),
            None if span.get("Parent ID") == Self::ROOT => span.title(),
            None => format!("? > {}", span.title()),
        }
    }
}
