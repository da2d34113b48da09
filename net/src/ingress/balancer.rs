//! Chooses among one port's backends: round robin, passing over those that have just failed.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use crate::Port;

const AVOID_FOR: Duration = Duration::from_secs(3);

pub struct Backend {
    pub address: SocketAddrV4,
    pub wants_proxy_header: bool,
    /// Cancelled when the VM is on no node any more.
    pub gone: CancellationToken,
    failed_at: Mutex<Option<Instant>>,
}

impl Backend {
    pub fn note_failure(&self) {
        *self.failed_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    fn has_just_failed(&self) -> bool {
        let failed_at = *self.failed_at.lock().unwrap_or_else(PoisonError::into_inner);
        failed_at.is_some_and(|at| at.elapsed() < AVOID_FOR)
    }
}

pub struct Balancer {
    /// The address that backends are reached from.
    pub source: Ipv4Addr,
    backends: ArcSwap<Vec<Arc<Backend>>>,
    turn: AtomicUsize,
}

impl Balancer {
    pub fn new(source: Ipv4Addr) -> Balancer {
        let (backends, turn) = Default::default();
        Balancer { source, backends, turn }
    }

    /// `gone_signal` gives `None` for an address that no VM has.
    pub fn update(
        &self,
        ports: &[&Port],
        mut gone_signal: impl FnMut(Ipv4Addr) -> Option<CancellationToken>,
    ) {
        let before = self.backends.load();
        let known: HashMap<_, _> = before.iter().map(|known| (known.address, known)).collect();
        let all = ports.iter().flat_map(|port| port.backends.iter().map(move |ip| (port, *ip)));
        let backends = all.filter_map(|(port, ip)| {
            let gone = gone_signal(ip)?;
            let (address, wants_proxy_header) =
                (SocketAddrV4::new(ip, port.target), port.proxy_protocol);
            Some(
                match known.get(&address).filter(|it| it.wants_proxy_header == wants_proxy_header) {
                    Some(&backend) => backend.clone(),
                    None => Arc::new(Backend {
                        address,
                        wants_proxy_header,
                        gone,
                        failed_at: Mutex::default(),
                    }),
                },
            )
        });
        self.backends.store(Arc::new(backends.collect()));
    }

    /// One that has just failed is still better than none.
    pub fn pick(&self, tried: &[SocketAddrV4]) -> Option<Arc<Backend>> {
        let backends = self.backends.load();
        let start = self.turn.fetch_add(1, Relaxed).checked_rem(backends.len())?;
        let mut untried = (backends[start..].iter().chain(&backends[..start]).enumerate())
            .filter(|(_, backend)| !tried.contains(&backend.address));
        let sound = untried.clone().find(|(_, backend)| !backend.has_just_failed());
        let (skipped, backend) = sound.or_else(|| untried.next())?;
        // Or the neighbour of a failed backend would get its turns as well.
        self.turn.fetch_add(skipped, Relaxed);
        Some(backend.clone())
    }
}
