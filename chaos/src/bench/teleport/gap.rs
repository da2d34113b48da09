//! The blackout as the network sees it: the longest gap in a guest's answers to a third host's pings.
//!
//! Threads of their own send and listen, so that nothing else in the run can delay either.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::timeout;

use crate::host::patience;
use crate::lan;
use crate::swarm::Node;

/// With its checksum.
const ECHO_REQUEST: [u8; 8] = [8, 0, 0xf7, 0xff, 0, 0, 0, 0];
const IP_HEADER: usize = 20;
/// A route that is late can stop packets after the move has been answered.
const ANSWERS_AFTER: usize = 100;

/// Pings until it is dropped.
pub struct Pinger {
    answers: UnboundedReceiver<Instant>,
}

impl Pinger {
    /// Returns once the guest has answered.
    pub async fn start(from: &Node, guest: Ipv4Addr, interval: Duration) -> Result<Self> {
        let open = || Ok(Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?);
        let socket = Arc::new(lan::within(&from.netns, open)?);
        socket.connect(&SocketAddr::from((guest, 0)).into())?;
        socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        let (heard, answers) = unbounded_channel();
        let (sender, listener) = (socket.clone(), heard.clone());
        thread::spawn(move || {
            while !listener.is_closed() {
                let _ = sender.send(&ECHO_REQUEST);
                thread::sleep(interval);
            }
        });
        thread::spawn(move || {
            let mut packet = [0; IP_HEADER + ECHO_REQUEST.len()];
            while !heard.is_closed() {
                if (&*socket).read(&mut packet).is_ok() && packet[IP_HEADER] == 0 {
                    let _ = heard.send(Instant::now());
                }
            }
        });
        let mut pinger = Self { answers };
        pinger.next().await?;
        Ok(pinger)
    }

    async fn next(&mut self) -> Result<Instant> {
        let answer = timeout(patience(), self.answers.recv()).await;
        answer.ok().flatten().context("the guest answers no ping")
    }

    /// In milliseconds, for a move that began then and has just ended.
    pub async fn longest_gap(mut self, began: Instant) -> Result<f64> {
        let (ended, mut answers, mut left) = (Instant::now(), Vec::new(), ANSWERS_AFTER);
        while left > 0 {
            let at = self.next().await?;
            left -= usize::from(at > ended);
            answers.push(at);
        }
        Ok(longest_gap(began, &answers).as_secs_f64() * 1e3)
    }
}

fn longest_gap(began: Instant, answers: &[Instant]) -> Duration {
    let times = [began].into_iter().chain(answers.iter().copied().filter(|at| *at > began));
    Vec::from_iter(times).windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_before_the_move_does_not_count() {
        let zero = Instant::now();
        let at = |ms| zero + Duration::from_millis(ms);
        let answers = [0, 90, 101, 102, 130, 131].map(at);
        assert_eq!(longest_gap(at(80), &answers), Duration::from_millis(28));
        assert_eq!(longest_gap(at(10), &answers), Duration::from_millis(80));
    }
}
