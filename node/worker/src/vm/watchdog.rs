//! Finds a guest that is dead though its machine runs on: one that has halted, hung or never started.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use ignite_agent_client::AgentError;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep};

use super::console::Halt;
use super::{Ending, Instance};

const PING_EVERY: Duration = Duration::from_secs(10);
/// Silence is counted in pings, so the time for which the guest or the whole node stood still is not.
const MAX_UNANSWERED: u32 = 4;
const LAST_PACKETS: Duration = Duration::from_millis(500);
/// How long an agent has to give the lie to its console.
const DENIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// Generous, because an emulated guest on a busy host is slow.
const BOOT_TIMEOUT: Duration = Duration::from_secs(180);

pub struct Watchdog {
    ticks: Interval,
    answers: u64,
    last_write: Option<SystemTime>,
    unanswered: u32,
}

impl Watchdog {
    pub fn start() -> Self {
        let mut ticks = interval_at(Instant::now() + PING_EVERY, PING_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { ticks, answers: 0, last_write: None, unanswered: 0 }
    }

    /// Cancel-safe. Do not await it while the guest is paused.
    pub async fn dead(&mut self, instance: &Instance) -> Ending {
        tokio::select! {
            ending = halted(instance) => ending,
            ending = self.hung(instance) => ending,
        }
    }

    /// The agent does not answer while it waits for a disk, so a write is a sign of life too, and
    /// nothing is counted while the host's own disk is stalled, or a mount's server may be away.
    async fn hung(&mut self, instance: &Instance) -> Ending {
        let Some(agent) = &instance.agent else { return std::future::pending().await };
        while self.unanswered < MAX_UNANSWERED {
            self.ticks.tick().await;
            let answers = agent.ping();
            if answers != std::mem::replace(&mut self.answers, answers)
                || instance.ports.may_be_waiting()
            {
                self.unanswered = 0;
                continue;
            }
            let disks = instance.disks.paths();
            let last_write = spawn_blocking(move || sync(&disks)).await.ok().flatten();
            let has_written = self.unanswered > 0 && last_write != self.last_write;
            self.unanswered = if has_written { 1 } else { self.unanswered + 1 };
            self.last_write = last_write;
            self.ticks.reset();
        }
        let seconds = (PING_EVERY * MAX_UNANSWERED).as_secs();
        instance.explain(&format!("the guest hung, with no sign of life for {seconds} s"))
    }
}

/// Waits for the host's disk, and says when the guest last wrote to it.
fn sync(disks: &[PathBuf]) -> Option<SystemTime> {
    let files = disks.iter().flat_map(File::open).inspect(|file| drop(file.sync_data()));
    files.filter_map(|file| file.metadata().ok()?.modified().ok()).max()
}

/// Resolves once the guest's kernel has said that it has stopped, and its agent bears that out.
async fn halted(instance: &Instance) -> Ending {
    let announced = &instance.output.console.halt;
    let mut news = announced.subscribe();
    loop {
        let Some(halt) = news.wait_for(Option::is_some).await.ok().and_then(|halt| *halt) else {
            continue;
        };
        if let Some(agent) = &instance.agent {
            // What it sent with its last breath may still be on its way.
            sleep(LAST_PACKETS).await;
            let answers = agent.ping();
            sleep(DENIAL_TIMEOUT).await;
            if agent.ping() != answers {
                if !news.has_changed().unwrap_or(false) {
                    announced.send_replace(None);
                }
                continue;
            }
        }
        let reason = match halt {
            Halt::PoweredOff => "the guest powered off",
            Halt::Halted => "the guest halted",
            Halt::Panicked => return instance.explain("the guest crashed"),
        };
        return match instance.agent {
            Some(_) => Ending::failed(reason),
            // That is how a bare kernel ends.
            None => Ending::Exited { code: 0, reason: reason.into() },
        };
    }
}

/// Waits for the guest to say that its workload runs, and otherwise destroys it.
pub async fn confirm(
    instance: Instance,
    started: impl Future<Output = Result<(), AgentError>>,
    called_off: impl Future<Output = Ending>,
) -> Result<Instance, Ending> {
    let ending = tokio::select! {
        started = started => match started {
            Ok(()) => return Ok(instance),
            Err(error) if error.exit_code().is_none() && instance.has_stopped().await => instance.ended().await,
            Err(error) => Ending::Failed { code: error.exit_code(), reason: error.to_string() },
        },
        ending = called_off => ending,
        ending = halted(&instance) => ending,
        () = sleep(BOOT_TIMEOUT) => instance.explain("the guest did not start in time"),
    };
    instance.destroy().await;
    Err(ending.in_guest())
}
