//! The protocol, version 1. The messages are in `proto/ignite/teleport`.
//!
//! A teleport is one QUIC connection. The source opens a control stream, on which each message is
//! a 32-bit big-endian length and then a protobuf.
//!
//! ```text
//! source                                 target
//!   Offer                           ->
//!                                   <-   ACCEPTED, or REFUSED
//!   BeginPaged or BeginStreamed     ->
//!                                   <-   READY
//!   Pages and companion chunks      ->                  \  each round of
//!   EndRound                        ->                   } a paged VM
//!                                   <-   ROUND_STORED   /
//!   (the guest pauses)
//!   Pages and companion chunks      ->
//!   Finish                          ->
//!                                   <-   HOLDING: restored, synced and paused
//!   (the callers settle who runs the guest)
//!                                   <-   RESUMED
//! ```
//!
//! The contents of `Pages` follow the message bare, so that neither side copies them into or out of
//! a protobuf. One ordered stream means that a page's later copy always lands last. Further
//! connections may carry `Pages` of RAM in the first round, in which no page is sent twice. Each ends
//! with an `EndRound` of its own, and is answered before the first connection sends its `EndRound`.
//!
//! A streamed VM sends no `Pages` or `EndRound`: after `READY` the source opens a stream for each
//! lane, which carries a `Lane` message and then the engine's own bytes, both ways.
//!
//! Either side gives up by closing the connection, with its reason. The target first says `FAILED`,
//! because a close is not sent again to a peer that is only listening. QUIC authenticates every
//! byte, so messages carry no checksum.

use std::time::Duration;

use bytes::Bytes;
use ignite_proto::teleport::{Reply, Stage, Step, step};
use prost::Message;
use quinn::{
    Connection, ConnectionError, ReadError, ReadExactError, RecvStream, SendStream, VarInt,
    WriteError,
};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::meter::Meter;
use crate::{Error, window};

/// Carries no version, so that a mismatch gets a better answer than a failed TLS handshake.
pub(crate) const ALPN: &[u8] = b"ignite-teleport";
pub(crate) const VERSION: u32 = 1;
/// How many may share one teleport.
pub const MAX_CONNECTIONS: usize = 16;

pub(crate) const MAX_STEP: usize = 4 << 20;
/// For every message but a `Step`.
pub(crate) const MAX_SMALL: usize = 4 << 10;
pub(crate) const MAX_COMPANION_CHUNK: usize = 1 << 20;
pub(crate) const MAX_LANES: u32 = 32;
/// A reason must fit in one packet.
const MAX_REASON: usize = 900;

/// How long a live peer may get nothing done, as when its disk hangs.
pub(crate) const STALL: Duration = Duration::from_secs(120);
/// How long a last message is given to be acknowledged.
const LINGER: Duration = Duration::from_secs(3);

const CLOSE_REFUSED: VarInt = VarInt::from_u32(1);
const CLOSE_FAILED: VarInt = VarInt::from_u32(2);

/// A connection and its control stream. Dropping it closes the connection.
pub(crate) struct Link {
    pub connection: Connection,
    pub send: SendStream,
    pub recv: RecvStream,
    _widening: AbortOnDropHandle<()>,
}

impl Link {
    pub fn new(connection: Connection, send: SendStream, recv: RecvStream) -> Self {
        let _widening = AbortOnDropHandle::new(tokio::spawn(window::widen(connection.clone())));
        Self { connection, send, recv, _widening }
    }

    pub async fn send_step(&mut self, kind: step::Kind, meter: &Meter) -> Result<(), Error> {
        self.send_bare(frame(&Step { kind: Some(kind) }, MAX_STEP)?, meter).await
    }

    pub async fn send_bare(&mut self, mut bytes: Bytes, meter: &Meter) -> Result<(), Error> {
        while !bytes.is_empty() {
            let slice = bytes.split_to(bytes.len().min(meter.slice()));
            meter.admit(slice.len()).await;
            write(&mut self.send, slice).await?;
        }
        Ok(())
    }

    pub async fn read_bare(&mut self, bytes: &mut [u8]) -> Result<(), Error> {
        read(&mut self.recv, bytes).await
    }

    pub async fn next_step(&mut self) -> Result<step::Kind, Error> {
        let step: Step = read_message(&mut self.recv, MAX_STEP).await?;
        step.kind.ok_or_else(|| Error::Protocol("it sent a message of an unknown kind".into()))
    }

    pub async fn reply(&mut self, stage: Stage) -> Result<(), Error> {
        self.reply_with(stage, Reply::default()).await
    }

    pub async fn reply_with(&mut self, stage: Stage, details: Reply) -> Result<(), Error> {
        write_message(&mut self.send, &Reply { reached: stage.into(), ..details }).await
    }

    /// Waits for as long as the target lives.
    pub async fn await_stage(&mut self, stage: Stage) -> Result<Reply, Error> {
        let reply: Reply = read_message(&mut self.recv, MAX_SMALL).await?;
        match reply.reached() {
            reached if reached == stage => Ok(reply),
            Stage::Refused => Err(Error::Refused(sanitize(&reply.reason))),
            Stage::Failed => Err(Error::Peer(sanitize(&reply.reason))),
            other => Err(Error::Protocol(format!("it answered {other:?} in place of {stage:?}"))),
        }
    }

    pub async fn expect(&mut self, stage: Stage, what: &'static str) -> Result<Reply, Error> {
        timeout(STALL, self.await_stage(stage)).await.map_err(|_| Error::Timeout(what))?
    }

    /// The target's last message. The connection is closed after it.
    pub async fn conclude(&mut self, stage: Stage, reason: &str) {
        self.conclude_with(stage, Reply { reason: sanitize(reason), ..Reply::default() }).await;
    }

    pub async fn conclude_with(&mut self, stage: Stage, details: Reply) {
        let reason = details.reason.clone();
        let deliver = async {
            if self.reply_with(stage, details).await.is_ok() && self.send.finish().is_ok() {
                let _ = self.send.stopped().await;
            }
        };
        let _ = timeout(LINGER, deliver).await;
        let code = match stage {
            Stage::Refused => CLOSE_REFUSED,
            Stage::Failed => CLOSE_FAILED,
            _ => VarInt::default(),
        };
        self.connection.close(code, reason.as_bytes());
    }

    /// The source's way of giving up.
    pub fn abandon(&self, reason: &str) {
        self.connection.close(CLOSE_FAILED, sanitize(reason).as_bytes());
    }
}

pub(crate) async fn write_message(
    stream: &mut SendStream,
    message: &impl Message,
) -> Result<(), Error> {
    write(stream, frame(message, MAX_SMALL)?).await
}

pub(crate) async fn read_message<M: Message + Default>(
    stream: &mut RecvStream,
    limit: usize,
) -> Result<M, Error> {
    let mut header = [0; 4];
    read(stream, &mut header).await?;
    let mut body = vec![0; body_len(header, limit)?];
    read(stream, &mut body).await?;
    decode(body)
}

pub(crate) fn body_len(header: [u8; 4], limit: usize) -> Result<usize, Error> {
    let len = u32::from_be_bytes(header) as usize;
    if len > limit {
        return Err(Error::Protocol(format!("it sent {len} bytes where the limit is {limit}")));
    }
    Ok(len)
}

pub(crate) fn decode<M: Message + Default>(body: Vec<u8>) -> Result<M, Error> {
    M::decode(Bytes::from(body)).map_err(|error| Error::Protocol(error.to_string()))
}

pub(crate) fn frame(message: &impl Message, limit: usize) -> Result<Bytes, Error> {
    let len = message.encoded_len();
    if len > limit {
        return Err(Error::Config(format!("cannot send {len} bytes where the limit is {limit}")));
    }
    let mut frame = Vec::with_capacity(4 + len);
    frame.extend_from_slice(&(len as u32).to_be_bytes());
    message.encode(&mut frame).map_err(|error| Error::Config(error.to_string()))?;
    Ok(frame.into())
}

async fn write(stream: &mut SendStream, bytes: Bytes) -> Result<(), Error> {
    match timeout(STALL, stream.write_chunk(bytes)).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(WriteError::ConnectionLost(error))) => Err(closed(error)),
        Ok(Err(error)) => Err(Error::Lost(error.to_string())),
        Err(_) => Err(Error::Timeout("the other node to take more data")),
    }
}

async fn read(stream: &mut RecvStream, buffer: &mut [u8]) -> Result<(), Error> {
    stream.read_exact(buffer).await.map_err(|error| match error {
        ReadExactError::ReadError(error) => unreadable(error),
        ReadExactError::FinishedEarly(_) => hung_up(),
    })
}

fn unreadable(error: ReadError) -> Error {
    match error {
        ReadError::ConnectionLost(error) => closed(error),
        other => Error::Lost(other.to_string()),
    }
}

fn hung_up() -> Error {
    Error::Lost("it hung up".into())
}

/// Why the connection ended, in the peer's words if it gave any.
pub(crate) fn closed(error: ConnectionError) -> Error {
    match error {
        ConnectionError::ApplicationClosed(close) => {
            let reason = sanitize(&String::from_utf8_lossy(&close.reason));
            match close.error_code {
                CLOSE_REFUSED => Error::Refused(reason),
                CLOSE_FAILED => Error::Peer(reason),
                _ if reason.is_empty() => hung_up(),
                _ => Error::Lost(reason),
            }
        }
        ConnectionError::TimedOut => Error::Lost("it stopped answering".into()),
        ConnectionError::LocallyClosed => Error::Lost("this node closed it".into()),
        other => Error::Lost(sanitize(&other.to_string())),
    }
}

/// Makes text from or for a peer short, and safe to print.
pub(crate) fn sanitize(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_REASON)].replace(char::is_control, " ")
}
