//! A node's health.

use ignite_client::api::Degradation;
use serde_json::{Value, json};

pub fn word(degraded: &[Degradation]) -> &'static str {
    if degraded.is_empty() { "ok" } else { "degraded" }
}

pub fn cell(degraded: &[Degradation]) -> String {
    let details: Vec<_> = degraded.iter().map(|it| it.detail.as_str()).collect();
    if details.is_empty() { "ok".into() } else { format!("degraded: {}", details.join(". ")) }
}

pub fn reasons(degraded: &[Degradation]) -> Value {
    let reason = |it: &Degradation| {
        let cause = it.cause().as_str_name().trim_start_matches("DEGRADATION_CAUSE_");
        json!({ "cause": cause.to_lowercase(), "detail": it.detail })
    };
    degraded.iter().map(reason).collect()
}
