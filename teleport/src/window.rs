//! How much may be in flight or unread. That bounds both memory and what is still queued at the
//! pause, so it is only as much as the link needs.

use std::time::{Duration, Instant};

use quinn::Connection;

pub(crate) const MIN: u32 = 4 << 20;
/// Fills 10 Gbit/s over a round trip of 100 ms.
pub(crate) const MAX: u32 = 128 << 20;
/// The least window fills 30 Gbit/s over this.
const SHORT_TRIP: Duration = Duration::from_millis(1);
const MIN_SAMPLE: Duration = Duration::from_millis(20);

/// Widens the windows as the link shows what it holds. Runs until dropped, on a long link.
pub(crate) async fn widen(connection: Connection) {
    let (mut window, mut last) = (MIN, (Instant::now(), 0));
    while connection.min_rtt() > SHORT_TRIP {
        tokio::time::sleep(connection.min_rtt().max(MIN_SAMPLE)).await;
        let stats = connection.stats();
        let carried = stats.udp_rx.bytes + stats.udp_tx.bytes.saturating_sub(stats.path.lost_bytes);
        let bytes = carried.saturating_sub(last.1);
        window = window.max(plan(bytes, last.0.elapsed(), stats.path.min_rtt));
        last = (Instant::now(), carried);
        connection.set_send_window(window.into());
        // The sender hears of room a round trip late, and only in steps of an eighth.
        connection.set_receive_window((2 * window - MIN).min(MAX).into());
    }
}

/// What the link held, and [`MIN`] more. A larger step could overflow a queue on the way by so much
/// that the stream had over 1,024 gaps, at which quinn closes the connection.
fn plan(bytes: u64, elapsed: Duration, round_trip: Duration) -> u32 {
    let held = bytes as f64 * round_trip.div_duration_f64(elapsed);
    (held as u32).saturating_add(MIN).min(MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after some round trips, on a link of this many bytes a second.
    fn settle(rate: f64, round_trip: Duration, trips: usize) -> u32 {
        let holds = (rate * round_trip.as_secs_f64()) as u64;
        (0..trips).fold(MIN, |window, _| plan(holds.min(window.into()), round_trip, round_trip))
    }

    #[test]
    fn a_long_link_is_filled_and_no_link_is_overfilled() {
        let (long, short) = (Duration::from_millis(100), Duration::from_millis(2));
        assert_eq!(settle(125e6, long, 3), 12_500_000 + MIN);
        assert_eq!(settle(125e6, long, 100), 12_500_000 + MIN);
        assert_eq!(settle(125e6, short, 100), 250_000 + MIN);
        assert_eq!(settle(1e12, long, 100), MAX);
    }
}
