//! The flags of a health check.

use ignite_client::api::ServiceChange;

use super::change::set;
use crate::units;

#[derive(clap::Args)]
#[command(next_help_heading = "Health check")]
pub struct Health {
    /// A shell command that succeeds while the workload is well [default: the image's]
    #[arg(long, value_name = "COMMAND")]
    health_cmd: Option<String>,
    /// The time between checks [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    health_interval: Option<u64>,
    /// The longest that a check may take [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    health_timeout: Option<u64>,
    /// How long failures do not count, unless a check has passed
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    health_start_period: Option<u64>,
    /// The time between checks until one passes [default: 1s]
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    health_start_interval: Option<u64>,
    /// The failures in a row that make it unhealthy [default: 3]
    #[arg(long, value_name = "N")]
    health_retries: Option<u32>,
    /// Run no check, not even the image's
    #[arg(long, conflicts_with = "health_cmd")]
    no_healthcheck: bool,
}

impl Health {
    pub fn apply(self, change: &mut ServiceChange) {
        let test = match self.health_cmd {
            _ if self.no_healthcheck => Some(vec!["NONE".into()]),
            Some(line) if line.is_empty() => Some(Vec::new()),
            line => line.map(|line| vec!["CMD-SHELL".into(), line]),
        };
        set!(change, spec.health.test, test);
        set!(change, spec.health.interval_ms, self.health_interval);
        set!(change, spec.health.timeout_ms, self.health_timeout);
        set!(change, spec.health.start_period_ms, self.health_start_period);
        set!(change, spec.health.start_interval_ms, self.health_start_interval);
        set!(change, spec.health.retries, self.health_retries);
    }
}
