//! The flags that only a service has, shared by `create` and `update`.

use ignite_client::api::{ServiceChange, restart_policy::Condition, rollout_policy::FailureAction};

use crate::commands::spec::{added, set};
use crate::units;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Restart {
    Any,
    OnFailure,
    None,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum OnFailure {
    Pause,
    Continue,
    Rollback,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Order {
    StopFirst,
    StartFirst,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Endpoint {
    Vip,
    Dnsrr,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Service")]
pub struct Policy {
    /// Set a label on the service
    #[arg(short, long, value_name = "KEY=VALUE", value_parser = units::pair)]
    label: Vec<(String, String)>,
    /// Set a label on its VMs
    #[arg(long, value_name = "KEY=VALUE", value_parser = units::pair)]
    container_label: Vec<(String, String)>,
    /// Spread replicas over a label's values
    #[arg(long, value_name = "spread=node.labels.NAME", value_parser = parse_preference)]
    placement_pref: Vec<String>,
    /// The most replicas on one node; 0 for no limit
    #[arg(long, value_name = "N")]
    replicas_max_per_node: Option<u32>,
    /// The most replicas of a job that run at once [default: all]
    #[arg(long, value_name = "N")]
    max_concurrent: Option<u32>,
    /// Whether its name resolves to one stable address, or to its replicas' [default: vip]
    #[arg(long, value_name = "MODE")]
    endpoint_mode: Option<Endpoint>,
    /// The longest that a replica waits for its connections to end, before its stop signal [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = units::seconds)]
    drain_timeout: Option<u32>,
    /// When a replica that has ended is replaced [default: any; for a job, on-failure]
    #[arg(long, value_name = "WHEN")]
    restart_condition: Option<Restart>,
    /// The time before that [default: a back-off from 0.5s to 1m]
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    restart_delay: Option<u64>,
    /// Give a slot up after this many restarts; 0 for never
    #[arg(long, value_name = "N")]
    restart_max_attempts: Option<u32>,
    /// A run this long starts that count afresh
    #[arg(long, value_name = "TIME", value_parser = units::millis)]
    restart_window: Option<u64>,
    #[command(flatten)]
    update: Updating,
    #[command(flatten)]
    rollback: RollingBack,
}

pub fn parse_preference(text: &str) -> Result<String, &'static str> {
    text.strip_prefix("spread=").map(String::from).ok_or("expected spread=node.labels.NAME")
}

/// Docker has the same six flags twice.
macro_rules! rollout_flags {
    ($name:ident, $field:ident, $heading:literal, $prefix:literal) => {
        #[derive(clap::Args)]
        #[command(next_help_heading = $heading)]
        struct $name {
            /// How many replicas are replaced at once; 0 for all [default: 1]
            #[arg(id = concat!($prefix, "parallelism"), long, value_name = "N")]
            parallelism: Option<u32>,
            /// The time between batches
            #[arg(id = concat!($prefix, "delay"), long, value_name = "TIME", value_parser = units::millis)]
            delay: Option<u64>,
            /// How long a new replica is watched for failure [default: 5s]
            #[arg(id = concat!($prefix, "monitor"), long, value_name = "TIME", value_parser = units::millis)]
            monitor: Option<u64>,
            /// What to do when replicas fail [default: pause]
            #[arg(id = concat!($prefix, "failure-action"), long, value_name = "ACTION")]
            failure_action: Option<OnFailure>,
            /// The share of replicas that may fail before that [default: 0]
            #[arg(id = concat!($prefix, "max-failure-ratio"), long, value_name = "RATIO")]
            max_failure_ratio: Option<f64>,
            /// Whether a replica stops before its successor starts [default: stop-first]
            #[arg(id = concat!($prefix, "order"), long, value_name = "ORDER")]
            order: Option<Order>,
        }

        impl $name {
            fn apply(self, change: &mut ServiceChange) {
                let action = self.failure_action.map(OnFailure::number);
                let start_first = self.order.map(|order| order == Order::StartFirst);
                set!(change, policy.$field.parallelism, self.parallelism.map(Some));
                set!(change, policy.$field.delay_ms, self.delay);
                set!(change, policy.$field.monitor_ms, self.monitor.map(Some));
                set!(change, policy.$field.failure_action, action);
                set!(change, policy.$field.max_failure_ratio, self.max_failure_ratio);
                set!(change, policy.$field.start_first, start_first);
            }
        }
    };
}

rollout_flags!(Updating, update, "Updates", "update-");
rollout_flags!(RollingBack, rollback, "Rollbacks", "rollback-");

impl OnFailure {
    fn number(self) -> i32 {
        match self {
            Self::Pause => FailureAction::Pause,
            Self::Continue => FailureAction::Continue,
            Self::Rollback => FailureAction::Rollback,
        }
        .into()
    }
}

impl Policy {
    pub fn apply(self, change: &mut ServiceChange) {
        let (spec, policy) = added(change);
        policy.labels.extend(self.label);
        spec.labels.extend(self.container_label);
        spec.placement.get_or_insert_default().spread = self.placement_pref;
        set!(change, spec.placement.max_per_node, self.replicas_max_per_node);
        set!(change, spec.drain_seconds, self.drain_timeout.map(Some));
        set!(change, policy.max_concurrent, self.max_concurrent);
        set!(change, policy.dns_round_robin, self.endpoint_mode.map(|it| it == Endpoint::Dnsrr));

        let condition = self.restart_condition.map(|condition| match condition {
            Restart::Any => Condition::Any,
            Restart::OnFailure => Condition::OnFailure,
            Restart::None => Condition::None,
        });
        set!(change, policy.restart.condition, condition.map(Into::into));
        set!(change, policy.restart.delay_ms, self.restart_delay.map(Some));
        set!(change, policy.restart.max_attempts, self.restart_max_attempts);
        set!(change, policy.restart.window_ms, self.restart_window);
        self.update.apply(change);
        self.rollback.apply(change);
    }
}
