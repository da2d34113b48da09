//! Carries a streamed VM's lanes over QUIC streams.
//!
//! A lane that ends or breaks just falls silent. The cause is always better told by the VM or by
//! the connection, and both are being watched.

use std::convert::Infallible;
use std::future;
use std::os::unix::net::UnixStream;

use futures_util::future::join_all;
use ignite_proto::teleport as proto;
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::Error;
use crate::meter::{Meter, SLICE};
use crate::wire::{self, MAX_SMALL};

pub(crate) struct Lane {
    local: tokio::net::UnixStream,
    send: SendStream,
    recv: RecvStream,
}

pub(crate) async fn open(
    connection: &Connection,
    sockets: Vec<UnixStream>,
) -> Result<Vec<Lane>, Error> {
    let mut lanes = Vec::new();
    for (index, socket) in (0..).zip(sockets) {
        let (mut send, recv) = connection.open_bi().await.map_err(wire::closed)?;
        wire::write_message(&mut send, &proto::Lane { index }).await?;
        lanes.push(Lane::new(socket, send, recv)?);
    }
    Ok(lanes)
}

/// QUIC delivers new streams in the order in which they were opened.
pub(crate) async fn accept(
    connection: &Connection,
    sockets: Vec<UnixStream>,
) -> Result<Vec<Lane>, Error> {
    let mut lanes = Vec::new();
    for (expected, socket) in (0..).zip(sockets) {
        let (send, mut recv) = connection.accept_bi().await.map_err(wire::closed)?;
        let proto::Lane { index } = wire::read_message(&mut recv, MAX_SMALL).await?;
        if index != expected {
            return Err(Error::Protocol(format!("it opened lane {index} in place of {expected}")));
        }
        lanes.push(Lane::new(socket, send, recv)?);
    }
    Ok(lanes)
}

/// Runs until dropped, which closes the lanes.
pub(crate) async fn carry(mut lanes: Vec<Lane>, meter: &Meter) -> Infallible {
    join_all(lanes.iter_mut().map(|lane| lane.carry(meter))).await;
    future::pending().await
}

impl Lane {
    fn new(socket: UnixStream, send: SendStream, recv: RecvStream) -> Result<Self, Error> {
        let local = socket.set_nonblocking(true).and_then(|()| socket.try_into());
        Ok(Self { local: local.map_err(|error| Error::Vm(error.into()))?, send, recv })
    }

    async fn carry(&mut self, meter: &Meter) {
        let (mut from_vm, mut to_vm) = self.local.split();
        let outward = async {
            let mut buffer = vec![0; SLICE];
            while let Ok(len @ 1..) = from_vm.read(&mut buffer).await {
                meter.admit(len).await;
                if self.send.write_all(&buffer[..len]).await.is_err() {
                    break;
                }
            }
        };
        let inward = async {
            let mut buffer = vec![0; SLICE];
            while let Ok(Some(len)) = self.recv.read(&mut buffer).await {
                if to_vm.write_all(&buffer[..len]).await.is_err() {
                    break;
                }
            }
        };
        tokio::join!(outward, inward);
    }
}
