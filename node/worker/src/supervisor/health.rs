//! Runs a VM's health check, by Docker's rules but for one: until its first success the check runs
//! more often, and the extra runs cannot count as failures.

use std::time::Duration;

use ignite_agent_client::{Agent, Process, run_to_end};
use ignite_proto::api::{Health, HealthCheck};
use tokio::time::{Instant, sleep_until, timeout};

pub struct Prober {
    check: HealthCheck,
    health: Health,
    failures: u32,
    /// While starting, no failure before this time counts.
    counts_from: Instant,
    due: Instant,
}

impl Prober {
    /// `ran` is how long the VM has been running, perhaps on other nodes.
    pub fn new(check: HealthCheck, health: Health, ran: Duration, now: Instant) -> Self {
        let grace = Duration::from_millis(check.start_period_ms.max(check.interval_ms));
        Self { check, health, failures: 0, counts_from: now + grace.saturating_sub(ran), due: now }
    }

    /// Resolves with the new health, and the reason if that is bad. Cancel-safe.
    pub async fn changed(&mut self, agent: &Agent) -> (Health, String) {
        loop {
            sleep_until(self.due).await;
            let process = Process { argv: self.check.test[1..].to_vec(), ..Process::default() };
            let (limit, began) = (Duration::from_millis(self.check.timeout_ms), Instant::now());
            let failure = match timeout(limit, run_to_end(agent, process)).await {
                Ok(Ok((0, _))) => None,
                Ok(Ok((code, said))) if said.is_empty() => Some(format!("exited with code {code}")),
                Ok(Ok((code, said))) => Some(format!("exited with code {code}: {said}")),
                Ok(Err(error)) => Some(format!("could not run: {error}")),
                Err(_) => Some(format!("took over {limit:?}")),
            };
            if self.record(failure.is_none(), began, Instant::now()) {
                let reason =
                    failure.map(|failure| format!("unhealthy: its health check {failure}"));
                return (self.health, reason.unwrap_or_default());
            }
        }
    }

    /// Says whether the health has changed.
    fn record(&mut self, has_passed: bool, began: Instant, now: Instant) -> bool {
        let (before, interval) = (self.health, Duration::from_millis(self.check.interval_ms));
        if has_passed {
            (self.health, self.failures) = (Health::Healthy, 0);
        } else if before != Health::Starting || began >= self.counts_from {
            self.failures = self.failures.saturating_add(1);
            self.counts_from = now + interval;
            if self.failures >= self.check.retries {
                self.health = Health::Unhealthy;
            }
        }
        self.due = match self.health {
            Health::Starting => {
                now + interval.min(Duration::from_millis(self.check.start_interval_ms))
            }
            _ => now + interval,
        };
        self.health != before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second of each change, for a check that passes in the given seconds.
    fn changes(start_period_ms: u64, passes: impl Fn(u64) -> bool) -> Vec<(u64, Health)> {
        let check = HealthCheck {
            interval_ms: 10_000,
            start_interval_ms: 1000,
            start_period_ms,
            retries: 3,
            ..HealthCheck::default()
        };
        let start = Instant::now();
        let (mut prober, mut seen) =
            (Prober::new(check, Health::Starting, Duration::ZERO, start), Vec::new());
        while let second @ ..200 = (prober.due - start).as_secs() {
            if prober.record(passes(second), prober.due, prober.due) {
                seen.push((second, prober.health));
            }
        }
        seen
    }

    #[test]
    fn it_is_quick_to_pass_and_no_quicker_than_docker_to_fail() {
        assert_eq!(changes(0, |second| second >= 2), [(2, Health::Healthy)]);
        assert_eq!(changes(0, |_| false), [(30, Health::Unhealthy)]);
        assert_eq!(changes(60_000, |_| false), [(80, Health::Unhealthy)]);
        let flaps = changes(60_000, |second| !(5..45).contains(&second) && second != 70);
        assert_eq!(flaps, [(0, Health::Healthy), (30, Health::Unhealthy), (50, Health::Healthy)]);
    }
}
