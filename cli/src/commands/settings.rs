//! `ignite swarm update`: the settings that all nodes share.

use anyhow::Result;
use ignite_proto::api::SwarmSettings;
use serde_json::json;

use crate::output::Format;

#[derive(clap::Args)]
pub struct Update {
    /// Rebalance after a node joins, returns or becomes active
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    auto_rebalance: Option<bool>,
}

impl Update {
    pub fn asked(&self) -> SwarmSettings {
        SwarmSettings { auto_rebalance: self.auto_rebalance }
    }
}

pub fn print(format: Format, settings: &SwarmSettings) -> Result<()> {
    let auto_rebalance = settings.auto_rebalance();
    format.print(
        json!({ "auto_rebalance": auto_rebalance }),
        &format!("auto-rebalance: {auto_rebalance}"),
    )
}
