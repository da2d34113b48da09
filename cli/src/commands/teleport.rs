//! `ignite teleport`. Ctrl-C drops the connection, which cancels the move.

use std::time::Duration;

use anyhow::Result;
use ignite_client::api::{MigrateProgress, MigrateResult, MigrateVmRequest};
use serde_json::json;

use super::Globals;
use crate::output::human::size;
use crate::output::progress::Spinner;
use crate::{signals, units};

#[derive(clap::Args)]
pub struct Teleport {
    vm: String,
    /// The node to move to [default: the scheduler's choice]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,
    /// The budget for the last transfer, made while the guest is paused [default: 10ms]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    max_blackout: Option<Duration>,
    /// Bytes a second, such as 100M [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    max_bandwidth: Option<u64>,
    /// Give up after this long, leaving the VM where it is [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    timeout: Option<Duration>,
    /// Compare hashes of all memory and disks before the handover, which lengthens the pause
    #[arg(long)]
    verify: bool,
}

impl Teleport {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        // Zero asks for the default, so a short time must not round down to it.
        let millis = |time: Option<Duration>| time.map_or(0, |time| time.as_millis().max(1) as u64);
        let request = MigrateVmRequest {
            vm: self.vm.clone(),
            to: self.to.unwrap_or_default(),
            max_blackout_ms: millis(self.max_blackout).try_into().unwrap_or(u32::MAX),
            max_bandwidth: self.max_bandwidth.unwrap_or_default(),
            timeout_ms: millis(self.timeout),
            verify: self.verify,
        };
        let result = signals::interruptible(migrate(globals, request)).await?;
        let MigrateResult { from, to, total_ms, blackout_ms, rounds, bytes, .. } = &result;
        let MigrateResult { transfer_ms, handover_ms, throttle_percent, verified, .. } = result;
        let mut text = format!(
            "{} moved from {from} to {to} in {total_ms:.0} ms, paused for {blackout_ms:.1} ms \
             ({} in {rounds} {})\nOf the pause, the last transfer took {transfer_ms:.1} ms and the \
             handover {handover_ms:.1} ms.",
            self.vm,
            size(*bytes),
            if *rounds == 1 { "round" } else { "rounds" },
        );
        if throttle_percent > 0 {
            text += &format!("\nTo get there, the guest was slowed by up to {throttle_percent}%.");
        }
        if verified {
            text += "\nBoth copies of its memory and disks had the same hashes.";
        }
        let document = json!({
            "from": from,
            "to": to,
            "total_ms": total_ms,
            "blackout_ms": blackout_ms,
            "rounds": rounds,
            "bytes": bytes,
            "transfer_ms": transfer_ms,
            "handover_ms": handover_ms,
            "throttle_percent": throttle_percent,
            "verified": verified,
        });
        globals.format.print(document, &text)
    }
}

async fn migrate(globals: &Globals, request: MigrateVmRequest) -> Result<MigrateResult> {
    let client = globals.connect().await?;
    let spinner = Spinner::new("Preparing the target", false);
    let mut teleport = client.migrate_vm(request).await?;
    while let Some(progress) = teleport.progress().await? {
        let MigrateProgress { round, bytes_sent, bytes_left, bytes_per_second, .. } = progress;
        let [sent, rate, left] = [bytes_sent, bytes_per_second, bytes_left].map(size);
        let slowed = match progress.throttle_percent {
            0 => String::new(),
            percent => format!(", guest slowed by {percent}%"),
        };
        spinner.say(&format!("Round {round}: {sent} sent at {rate}/s, {left} left{slowed}"));
    }
    Ok(teleport.finish().await?)
}
