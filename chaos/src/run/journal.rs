//! All that a run saw. Times are microseconds since it began, on one clock.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ignite_client::api::ErrorReason;
use ignite_client::{Code, Error};
use serde::Serialize;

use super::fault::Fault;
use crate::report::note;
use crate::swarm::Node;

/// Beyond this many, a checker's findings say nothing new.
const VIOLATIONS_A_CHECKER: usize = 5;

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Op {
    /// `seen` is the version and the value.
    Read {
        register: usize,
        seen: Option<(u64, String)>,
    },
    Write {
        register: usize,
        if_version: u64,
        value: String,
    },
    Create {
        service: String,
        replicas: u32,
    },
    Scale {
        service: String,
        replicas: u32,
    },
    Remove {
        service: String,
    },
    Teleport {
        vm: String,
        to: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Ok,
    /// The version was not the expected one.
    Stale,
    /// The swarm promised that it changed nothing, and never will.
    Refused,
    /// It may take effect at any later time.
    Unknown,
}

impl Outcome {
    fn of_failure(error: &Error, op: &Op) -> Self {
        match (error.reason(), error.code(), op) {
            (ErrorReason::NoQuorum, ..) => Self::Refused,
            (_, Some(Code::Aborted), Op::Write { .. }) => Self::Stale,
            _ => Self::Unknown,
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Call {
    pub began: u64,
    pub ended: u64,
    pub through: usize,
    #[serde(flatten)]
    pub op: Op,
    pub outcome: Outcome,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub error: String,
}

#[derive(Serialize)]
pub struct Injection {
    pub began: u64,
    pub ended: u64,
    pub lane: usize,
    pub fault: Fault,
    pub victim: String,
    /// The victims' indexes.
    #[serde(skip)]
    pub struck: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Checker {
    Linearizable,
    LostWrite,
    StateHash,
    RanTwice,
    Recovery,
    Leak,
    Progress,
    LostVm,
}

#[derive(Serialize)]
pub struct Violation {
    pub checker: Checker,
    pub what: String,
}

pub struct Journal {
    start: Instant,
    pub calls: RefCell<Vec<Call>>,
    pub injections: RefCell<Vec<Injection>>,
    /// When each term's leader was first seen, the term, and the node.
    pub leaders: RefCell<Vec<(u64, u64, usize)>>,
    pub violations: RefCell<Vec<Violation>>,
    /// The first hash seen at each index, and its node.
    pub hashes: RefCell<BTreeMap<u64, (String, usize)>>,
    tallies: RefCell<BTreeMap<String, usize>>,
}

impl Journal {
    pub fn new() -> Self {
        let (calls, injections, leaders, violations, hashes, tallies) = Default::default();
        Self { start: Instant::now(), calls, injections, leaders, violations, hashes, tallies }
    }

    pub fn now(&self) -> u64 {
        self.start.elapsed().as_micros() as u64
    }

    /// Makes a call and records it. `op` is given the answer, if there is one.
    pub async fn call<T>(
        &self,
        through: &Node,
        limit: Duration,
        request: impl Future<Output = Result<T, Error>>,
        op: impl FnOnce(Option<&T>) -> Op,
    ) -> Result<T, Outcome> {
        let began = self.now();
        let answer = match tokio::time::timeout(limit, request).await {
            Ok(answer) => answer.map_err(Some),
            Err(_) => Err(None),
        };
        let op = op(answer.as_ref().ok());
        let (outcome, error) = match &answer {
            Ok(_) => (Outcome::Ok, String::new()),
            Err(Some(error)) => (Outcome::of_failure(error, &op), error.to_string()),
            Err(None) => (Outcome::Unknown, "no answer in time".into()),
        };
        let kind = format!("{op:?}").split(' ').next().unwrap_or_default().to_owned();
        self.tally(format!("{kind} {outcome:?}").to_lowercase());
        let call = Call { began, ended: self.now(), through: through.index, op, outcome, error };
        self.calls.borrow_mut().push(call);
        answer.map_err(|_| outcome)
    }

    pub fn tally(&self, what: impl Into<String>) {
        *self.tallies.borrow_mut().entry(what.into()).or_default() += 1;
    }

    pub fn record(&self, what: &str, value: usize) {
        self.tallies.borrow_mut().insert(what.into(), value);
    }

    pub fn counts(&self) -> BTreeMap<String, usize> {
        self.tallies.borrow().clone()
    }

    pub fn violate(&self, checker: Checker, what: String) {
        let mut violations = self.violations.borrow_mut();
        if violations.iter().filter(|found| found.checker == checker).count() < VIOLATIONS_A_CHECKER
        {
            note(&format!("Violation: {what}"));
            violations.push(Violation { checker, what });
        }
    }

    pub fn expect<T>(&self, checker: Checker, result: anyhow::Result<T>) -> Option<T> {
        result.map_err(|error| self.violate(checker, format!("{error:#}"))).ok()
    }
}
