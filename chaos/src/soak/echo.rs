//! One TCP connection that is kept busy, and whose echo is compared with all that was sent.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::host::patience;
use crate::process::eventually;
use crate::swarm::Node;

/// Sent at once, and echoed before the next.
const BLOCK: usize = 64 << 10;
/// The connection rests as long as it works, so that an emulated guest has time left for its disk.
const MIN_PAUSE: Duration = Duration::from_millis(5);
const MAX_PAUSE: Duration = Duration::from_millis(500);

pub struct Echo {
    /// How many blocks have come back whole.
    blocks: watch::Sender<u64>,
}

impl Echo {
    /// Ingress accepts before it knows that the guest does, so only an echo proves a connection.
    pub async fn open(from: &Node, address: SocketAddr) -> Result<(Self, TcpStream)> {
        let attempt = async || {
            let mut stream = from.dial(address).await?;
            exchange(&mut stream, 0).await.map(|()| stream)
        };
        let stream = eventually("the guest's echo", async || Ok(attempt().await)).await?;
        Ok((Self { blocks: watch::Sender::new(1) }, stream))
    }

    /// Goes on until something is wrong.
    pub async fn run(&self, mut stream: TcpStream) -> anyhow::Error {
        let Err(error): Result<Infallible> = async {
            loop {
                let (number, began) = (*self.blocks.borrow(), Instant::now());
                exchange(&mut stream, number).await?;
                self.blocks.send_replace(number + 1);
                sleep(began.elapsed().clamp(MIN_PAUSE, MAX_PAUSE)).await;
            }
        }
        .await;
        error
    }

    /// Waits for the echo of a block that has yet to be sent.
    pub async fn await_fresh_bytes(&self) {
        let under_way = *self.blocks.borrow();
        let _ = self.blocks.subscribe().wait_for(|blocks| *blocks > under_way + 1).await;
    }

    pub fn bytes(&self) -> u64 {
        *self.blocks.borrow() * BLOCK as u64
    }
}

/// No word comes twice in the stream, so bytes that are lost, repeated or moved cannot match.
fn block(number: u64) -> Vec<u8> {
    let words = (number * BLOCK as u64 / 8..).take(BLOCK / 8);
    words.flat_map(|word| word.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()).collect()
}

async fn exchange(stream: &mut TcpStream, number: u64) -> Result<()> {
    let (sent, mut echoed) = (block(number), vec![0; BLOCK]);
    let (mut reader, mut writer) = stream.split();
    let both = async { tokio::try_join!(writer.write_all(&sent), reader.read_exact(&mut echoed)) };
    timeout(patience(), both).await.context("the echo has stopped")??;
    if let Some(at) = sent.iter().zip(&echoed).position(|(sent, echoed)| sent != echoed) {
        bail!("byte {} came back changed", number * BLOCK as u64 + at as u64);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// What the checker says of a server that answers with these bytes, and then hangs up.
    async fn verdict(answer: Vec<u8>) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let (mut reader, mut writer) = listener.accept().await.unwrap().0.into_split();
        tokio::spawn(async move { tokio::io::copy(&mut reader, &mut tokio::io::sink()).await });
        tokio::spawn(async move { writer.write_all(&answer).await });
        Echo { blocks: watch::Sender::new(0) }.run(stream).await.to_string()
    }

    #[tokio::test]
    async fn a_changed_repeated_or_ended_stream_is_found() {
        let mut changed = [block(0), block(1)].concat();
        changed[70_000] ^= 1;
        assert_eq!(verdict(changed).await, "byte 70000 came back changed");
        assert!(verdict([block(0), block(0)].concat()).await.contains("changed"));
        assert!(verdict(block(0)).await.contains("eof"));
    }
}
