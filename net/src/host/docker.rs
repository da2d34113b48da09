//! Gets our packets past Docker, which sets the policy of iptables' FORWARD chain to drop.
//!
//! A drop in any table is final, so an accept in ours is not enough. Docker leaves the chain
//! DOCKER-USER for such needs. Our own table still decides what passes.

use super::program::run;
use super::{TAP_PREFIX, TUN_NAME};
use crate::Error;

const CHAIN: &str = "DOCKER-USER";

#[derive(Clone, Copy)]
pub enum Backend {
    Nft,
    Legacy,
}

/// Adds or removes our rules, if the back end has the chain.
pub async fn set_accepts(backend: Backend, is_wanted: bool) -> Result<(), Error> {
    let Some((program, listing)) = list(backend).await else { return Ok(()) };
    for devices in [format!("-i {TUN_NAME}"), format!("-o {TUN_NAME}"), format!("-i {TAP_PREFIX}+")]
    {
        let rule = format!("{CHAIN} {devices} -j ACCEPT");
        if listing.lines().any(|line| line.strip_prefix("-A ") == Some(&rule)) != is_wanted {
            // At the front, since Docker may end the chain with a RETURN.
            let verb = if is_wanted { "-I" } else { "-D" };
            let args: Vec<_> = ["-w", verb].into_iter().chain(rule.split(' ')).collect();
            run(program, &args, "").await?;
        }
    }
    Ok(())
}

async fn list(backend: Backend) -> Option<(&'static str, String)> {
    let program = match backend {
        Backend::Nft => "iptables-nft",
        // Merely listing would load the legacy table on a host that does not use it.
        Backend::Legacy if has_legacy_filter() => "iptables-legacy",
        Backend::Legacy => return None,
    };
    for program in [program, "iptables"] {
        if let Some(listing) = run(program, &["-w", "-S", CHAIN], "").await.ok()? {
            return Some((program, listing));
        }
    }
    None
}

fn has_legacy_filter() -> bool {
    std::fs::read_to_string("/proc/thread-self/net/ip_tables_names")
        .is_ok_and(|names| names.lines().any(|name| name == "filter"))
}
