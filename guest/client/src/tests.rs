//! The host's end against guests that misbehave.

use std::io::Write;
use std::time::Instant;

use ignite_channel::flow::{MAX_CHUNK, WINDOW};
use ignite_channel::frame::Decoder;
use ignite_channel::link::{self, VERSION};
use ignite_proto::agent::guest_message::Kind;
use ignite_proto::agent::{Exited, GuestMessage, Hello, Output, Packet, Record, Welcome};

use crate::rate_limiter::RateLimiter;
use crate::*;

const SESSION: u64 = 7;

/// A session, and a guest that confirms one byte of what it is sent and no more.
struct Peer {
    session: Session,
    offset: u64,
}

impl Peer {
    fn new(next_record: u64) -> Self {
        Self {
            session: Session::new(SESSION, super::Hello { next_record, ..Default::default() }),
            offset: 0,
        }
    }

    fn welcomed() -> Self {
        let mut peer = Self::new(0);
        peer.say(welcome(0)).unwrap();
        peer
    }

    fn say(&mut self, kind: Kind) -> Result<bool, AgentError> {
        let data = Bytes::from(
            GuestMessage { kind: Some(kind), workload: 0 }.encode_length_delimited_to_vec(),
        );
        let offset = self.offset;
        self.offset += data.len() as u64;
        let packet =
            Packet { version: VERSION, session: SESSION, offset, received: 1, gap: false, data };
        self.session.handle_packet(&packet)
    }
}

fn welcome(next_record: u64) -> Kind {
    Kind::Welcome(Welcome { next_record, ..Default::default() })
}

fn record(number: u64, len: usize) -> Kind {
    Kind::Record(Record { number, stderr: false, data: vec![0; len].into() })
}

fn exited(code: i32, reason: &str) -> Kind {
    Kind::Exited(Exited { stream: WORKLOAD, code, reason: reason.into() })
}

#[test]
fn breaches_of_the_protocol_are_refused() {
    for mut script in [
        vec![record(5, 1)],
        vec![welcome(4)],
        vec![welcome(u64::MAX)],
        vec![welcome(5), welcome(5)],
        vec![welcome(5), record(6, 1)],
        vec![welcome(5), record(5, 1), record(5, 1)],
        vec![welcome(5), record(5, 0)],
        vec![welcome(5), record(5, MAX_CHUNK + 1)],
        vec![welcome(5), exited(0, ""), record(5, 1)],
        vec![welcome(5), exited(-1, "")],
        vec![welcome(5), exited(1, &"x".repeat(1 << 20))],
    ] {
        let (mut peer, breach) = (Peer::new(5), script.pop().unwrap());
        script.into_iter().for_each(|kind| assert_eq!(peer.say(kind), Ok(true)));
        assert!(matches!(peer.say(breach), Err(AgentError::Protocol(_))));
    }
}

#[test]
fn a_guest_cannot_queue_more_than_a_window() {
    for len in [1, MAX_CHUNK] {
        let most = (WINDOW / ignite_channel::flow::cost(len)) as u64;
        let mut peer = Peer::welcomed();
        assert_eq!((0..=most).position(|n| peer.say(record(n, len)).is_err()), Some(most as usize));

        let mut peer = Peer::welcomed();
        let stream = peer.session.add_exec();
        peer.session.grant_output(stream);
        let output = Kind::Output(Output { stream, stderr: false, data: vec![0; len].into() });
        assert_eq!((0..=most).position(|_| peer.say(output.clone()).is_err()), Some(most as usize));
    }
}

#[test]
fn chatter_makes_the_driver_rest_and_output_does_not() {
    const FRAMING: u64 = 40;
    let rests = |message: fn(u64) -> Kind| {
        let (mut peer, mut noise) = (Peer::welcomed(), RateLimiter::default());
        let rests = (0..2000).filter(|&number| {
            let start = peer.offset;
            assert_eq!(peer.say(message(number)), Ok(true));
            peer.session.take_event();
            let len = (peer.offset - start + FRAMING) as usize;
            noise.record(len, true, peer.session.take_output_cost())
        });
        rests.count()
    };
    assert_eq!(rests(|number| record(number, 1)), 0);
    assert_eq!(rests(|number| record(number, MAX_CHUNK)), 0);
    assert_eq!(rests(|_| Kind::Started(WORKLOAD)), 1);
    let for_nobody =
        |_| Kind::Output(Output { stream: 9, stderr: false, data: vec![0; MAX_CHUNK].into() });
    assert_eq!(rests(for_nobody), 500);
}

#[test]
fn a_reason_is_short_and_cannot_drive_a_terminal() {
    let mut peer = Peer::welcomed();
    peer.say(exited(1, &format!("\x1b[2J\n{}", "é".repeat(5000)))).unwrap();
    let reason = format!(" [2J {}", "é".repeat(995));
    assert_eq!(peer.session.take_event(), Some(Event::Exited { code: 1, reason }));
}

#[test]
fn another_version_is_named_and_an_echo_is_ignored() {
    let mut session = Session::new(SESSION, Default::default());
    let mut wire = Vec::new();
    session.link.transmit(Instant::now(), &mut wire);
    let hello = link::next_packet(&mut Decoder::default(), &mut &wire[..]).unwrap();
    assert_eq!(session.handle_packet(&hello), Ok(false));
    let newer = Packet { version: VERSION + 1, ..hello };
    assert_eq!(session.handle_packet(&newer), Err(AgentError::Version(VERSION + 1)));
}

#[tokio::test]
async fn a_guest_that_sends_only_noise_ends_every_wait_when_it_stops() {
    let (host, mut guest) = UnixStream::pair().unwrap();
    let (agent, mut events) = Agent::attach(host, Hello::default());
    let noise: Vec<u8> = (0..300_000u32).map(|n| (n.wrapping_mul(n) >> 7) as u8).collect();
    let guest = std::thread::spawn(move || guest.write_all(&noise).unwrap());
    let (started, event) = tokio::join!(
        agent.start("a".into(), None, Process::default(), Default::default()),
        events.next()
    );
    assert!(matches!(started, Err(AgentError::Disconnected(_))), "{started:?}");
    assert_eq!(event, None);
    guest.join().unwrap();
}

#[tokio::test]
async fn execs_are_limited_and_a_detach_ends_those_that_wait() {
    let (host, _guest) = UnixStream::pair().unwrap();
    let (agent, _events) = Agent::attach(host, Hello::default());
    agent.shared().update(|session| session.welcomed = true);
    let mut execs = tokio::task::JoinSet::new();
    for agent in vec![agent.clone(); MAX_EXECS + 1] {
        execs.spawn(async move { agent.exec(Process::default()).await.err() });
    }
    assert_eq!(execs.join_next().await.unwrap().unwrap(), Some(AgentError::TooManyExecs));
    agent.detach();
    assert_eq!(execs.join_all().await, vec![Some(AgentError::Detached); MAX_EXECS]);
}
