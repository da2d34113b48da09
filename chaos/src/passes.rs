//! Judges a guest by what it prints. Every guest here checks its own data in a loop, and speaks as
//! the probe does: `probe: pass N` after each pass, and `probe: CORRUPT` if a check fails.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use crate::host::{in_lab, patience};
use crate::process::last_lines;

const POLL: Duration = Duration::from_millis(100);

/// The number of the last pass that has been printed in full, or 0.
fn latest(output: &str) -> Result<u64> {
    if output.contains("probe: CORRUPT") {
        bail!("the guest is corrupt{}", last_lines(output));
    }
    let whole_lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let number = |line: &str| line.strip_prefix("probe: pass ")?.trim_end().parse().ok();
    Ok(whole_lines.filter_map(number).next_back().unwrap_or(0))
}

/// Waits for the end of the pass that is under way, and then for `whole` more. Returns the last
/// one's number.
pub async fn watch(whole: u64, mut output: impl AsyncFnMut() -> Result<String>) -> Result<u64> {
    let first = latest(&output().await?)?;
    let (mut seen, mut seen_at) = (first, Instant::now());
    while seen <= first + whole {
        tokio::time::sleep(if in_lab() { POLL * 5 } else { POLL }).await;
        let text = output().await?;
        let now = latest(&text)?;
        ensure!(now >= seen, "the guest went back from pass {seen} to {now}");
        if now > seen {
            (seen, seen_at) = (now, Instant::now());
        }
        ensure!(seen_at.elapsed() < patience(), "the guest is stuck{}", last_lines(&text));
    }
    Ok(seen)
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn watch_through(whole: u64, outputs: &[&str]) -> Result<u64> {
        let mut outputs = outputs.iter();
        watch(whole, async || Ok(outputs.next().unwrap().to_string())).await
    }

    #[test]
    fn only_whole_lines_count() {
        assert_eq!(latest("").unwrap(), 0);
        assert_eq!(latest("boot\r\nprobe: pass 11\r\nnoise\nprobe: pass 1").unwrap(), 11);
    }

    #[tokio::test]
    async fn a_pass_that_was_under_way_is_not_a_whole_one() {
        let outputs = ["probe: pass 4\n", "probe: pass 5\n", "probe: pass 6\n"];
        assert_eq!(watch_through(1, &outputs).await.unwrap(), 6);
    }

    #[tokio::test]
    async fn corruption_and_a_restart_are_failures() {
        for (next, cause) in [("probe: CORRUPT memory", "corrupt"), ("probe: pass 1\n", "back")] {
            let error = watch_through(1, &["probe: pass 4\n", next]).await.unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
