//! Judges whether the labels behaved as registers with versions, each one copy in one place.
//!
//! A write whose outcome its client never learnt could take effect at any later time, and many such
//! would make the search endless. But values are unique, and only one write can make each version,
//! so the rest of the history usually says what became of it.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::journal::{Call, Op, Outcome};

pub const REGISTERS: usize = 2;
/// The search's memory grows with the square of a history's length, so that is cut up where it can be.
const PIECE: usize = 2000;
const SEARCH_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
enum Step {
    /// What the piece before left.
    Is(u64, String),
    Saw(u64, String),
    Wrote(u64, String),
    MayWrite(u64, String),
    WasNot(u64),
}

#[derive(Clone, Debug)]
struct Register;

impl Model for Register {
    type State = (u64, String);
    type Op = Step;
    type Metadata = ();

    fn init() -> Self::State {
        (0, String::new())
    }

    fn step(state: &Self::State, step: &Step) -> (bool, Self::State) {
        match step {
            Step::Is(version, value) => (true, (*version, value.clone())),
            Step::Saw(version, value) => (state.0 == *version && state.1 == *value, state.clone()),
            Step::Wrote(version, value) | Step::MayWrite(version, value) if state.0 == *version => {
                (true, (version + 1, value.clone()))
            }
            Step::Wrote(..) => (false, state.clone()),
            Step::MayWrite(..) => (true, state.clone()),
            Step::WasNot(version) => (state.0 != *version, state.clone()),
        }
    }
}

fn operation(call_time: i64, return_time: i64, op: Step) -> Operation<Register> {
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

/// One register's calls, in the order in which they began.
fn resolve(calls: &[Call], wanted: usize) -> Vec<Operation<Register>> {
    let (mut first_read, mut made) = (HashMap::<&str, u64>::new(), HashSet::new());
    for call in calls {
        match &call.op {
            Op::Read { register, seen: Some((version, value)) } if *register == wanted => {
                first_read
                    .entry(value)
                    .and_modify(|at| *at = call.ended.min(*at))
                    .or_insert(call.ended);
                made.insert(*version);
            }
            Op::Write { register, if_version, .. }
                if *register == wanted && call.outcome == Outcome::Ok =>
            {
                made.insert(if_version + 1);
            }
            _ => {}
        }
    }
    let mut calls: Vec<&Call> = calls.iter().collect();
    calls.sort_by_key(|call| call.began);
    let resolved = calls.into_iter().filter_map(|call| {
        let (ended, step) = match call.op.clone() {
            Op::Read { register, seen: Some((version, value)) } if register == wanted => {
                (call.ended, Step::Saw(version, value))
            }
            Op::Write { register, if_version, value } if register == wanted => match call.outcome {
                Outcome::Ok => (call.ended, Step::Wrote(if_version, value)),
                Outcome::Stale => (call.ended, Step::WasNot(if_version)),
                Outcome::Refused => return None,
                Outcome::Unknown => match first_read.get(value.as_str()) {
                    Some(&read) => (read.max(call.began), Step::Wrote(if_version, value)),
                    // The first of these can stand for all that would make the same version.
                    None if made.insert(if_version + 1) => {
                        (i64::MAX as u64, Step::MayWrite(if_version, value))
                    }
                    None => return None,
                },
            },
            _ => return None,
        };
        Some(operation(call.began as i64, ended as i64, step))
    });
    resolved.collect()
}

/// Cuts after reads that overlap with nothing, since those leave no doubt of the state.
fn cut_up(history: Vec<Operation<Register>>, size: usize) -> Vec<Vec<Operation<Register>>> {
    let (mut pieces, mut piece, mut busy_until) = (Vec::new(), Vec::new(), -1);
    let mut history = history.into_iter().peekable();
    while let Some(this) = history.next() {
        let is_alone = busy_until < this.call_time
            && history.peek().is_some_and(|next| this.return_time < next.call_time);
        busy_until = busy_until.max(this.return_time);
        piece.push(this.clone());
        if let Step::Saw(version, value) = this.op
            && is_alone
            && piece.len() >= size
        {
            let start = operation(this.call_time, this.return_time, Step::Is(version, value));
            pieces.push(std::mem::replace(&mut piece, vec![start]));
        }
    }
    pieces.push(piece);
    pieces
}

pub fn judge(calls: &[Call]) -> Vec<String> {
    judge_in_pieces(calls, PIECE)
}

fn judge_in_pieces(calls: &[Call], size: usize) -> Vec<String> {
    let verdict = |register| {
        cut_up(resolve(calls, register), size).into_iter().find_map(|piece| {
            let problem = match check_operations_timeout(&piece, SEARCH_LIMIT) {
                CheckResult::Ok => return None,
                CheckResult::Illegal => "are not linearizable",
                CheckResult::Unknown => "could not be shown to be linearizable in time",
            };
            let (from, to) = (piece.first()?.call_time, piece.last()?.call_time);
            Some(format!("the calls on register {register} from {from} to {to} µs {problem}"))
        })
    };
    (0..REGISTERS).filter_map(verdict).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(version: u64, value: &str) -> (Op, Outcome) {
        (Op::Read { register: 0, seen: Some((version, value.into())) }, Outcome::Ok)
    }

    fn write(if_version: u64, value: &str, outcome: Outcome) -> (Op, Outcome) {
        (Op::Write { register: 0, if_version, value: value.into() }, outcome)
    }

    /// Each call ends before the next begins.
    fn is_legal(calls: &[(Op, Outcome)]) -> bool {
        let call = |(at, (op, outcome)): (u64, (Op, Outcome))| Call {
            began: at * 10,
            ended: at * 10 + 5,
            through: 0,
            op,
            outcome,
            error: String::new(),
        };
        let calls: Vec<_> = (0..).zip(calls.to_vec()).map(call).collect();
        let [whole, cut] = [PIECE, 1].map(|size| judge_in_pieces(&calls, size).is_empty());
        assert_eq!(whole, cut);
        whole
    }

    #[test]
    fn only_a_write_in_doubt_may_take_effect_late_or_never() {
        for (outcome, late, never) in [
            (Outcome::Unknown, true, true),
            (Outcome::Ok, false, false),
            (Outcome::Refused, false, true),
        ] {
            assert_eq!(is_legal(&[write(0, "a", outcome), read(0, ""), read(1, "a")]), late);
            assert_eq!(is_legal(&[write(0, "a", outcome), write(0, "b", Outcome::Ok)]), never);
        }
        assert!(is_legal(&[write(0, "a", Outcome::Unknown), write(0, "b", Outcome::Stale)]));
        assert!(!is_legal(&[read(0, ""), write(0, "b", Outcome::Stale)]));
        assert!(!is_legal(&[write(0, "a", Outcome::Unknown), read(1, "a"), read(0, "")]));
    }
}
