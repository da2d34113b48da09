//! A measurement that may never finish, for readers who must not wait long.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// How long after a measurement began a reader still waits for it.
const PATIENCE: Duration = Duration::from_secs(2);
/// However often it is read, it measures no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// It has at most one measurement under way.
#[derive(Clone)]
pub struct Probe<T>(watch::Sender<State<T>>);

struct State<T> {
    latest: Option<(T, Instant)>,
    began: Option<Instant>,
    is_under_way: bool,
}

impl<T> Default for Probe<T> {
    fn default() -> Self {
        Self(watch::Sender::new(State { latest: None, began: None, is_under_way: false }))
    }
}

impl<T: Clone + Send + Sync + 'static> Probe<T> {
    /// Measures afresh if it may, and returns when that has ended or has taken too long.
    pub async fn refresh(&self, measure: BoxFuture<'static, Option<T>>) {
        let is_due = self.0.send_if_modified(|state| {
            let is_due =
                !state.is_under_way && state.began.is_none_or(|it| it.elapsed() >= MIN_INTERVAL);
            if is_due {
                (state.began, state.is_under_way) = (Some(Instant::now()), true);
            }
            is_due
        });
        if is_due {
            let states = self.0.clone();
            tokio::spawn(async move {
                let measured = measure.await.map(|value| (value, Instant::now()));
                states.send_modify(|state| {
                    (state.latest, state.is_under_way) = (measured.or(state.latest.take()), false);
                });
            });
        }
        let deadline = self.0.borrow().began.unwrap_or_else(Instant::now) + PATIENCE;
        let _ = timeout_at(deadline, self.0.subscribe().wait_for(|it| !it.is_under_way)).await;
    }

    /// The last measurement that succeeded, and its age.
    pub fn latest(&self) -> Option<(T, Duration)> {
        self.0.borrow().latest.as_ref().map(|(value, time)| (value.clone(), time.elapsed()))
    }
}
