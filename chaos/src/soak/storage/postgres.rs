//! As much of PostgreSQL's protocol as a trusted user needs for simple queries.

use std::fmt;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use crate::lan;

const PORT: u16 = 5432;
const STARTUP: &[u8] = b"\0\x03\0\0user\0postgres\0\0";
const MAX_MESSAGE: u32 = 1 << 20;

/// The server's own word that something failed.
#[derive(Debug)]
pub struct ServerError {
    state: String,
    message: String,
}

impl ServerError {
    fn parse(body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        let field = |tag| text.split('\0').find_map(|it| it.strip_prefix(tag)).unwrap_or_default();
        Self { state: field('C').into(), message: field('M').into() }
    }

    /// Its class is that of damaged data, or of a file that is missing or unreadable.
    pub fn is_damage(&self) -> bool {
        self.state.starts_with("XX") || self.state.starts_with("58")
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "PostgreSQL says: {} ({})", self.message, self.state)
    }
}

impl std::error::Error for ServerError {}

pub struct Session(BufReader<TcpStream>);

impl Session {
    pub async fn open(netns: &Path, address: Ipv4Addr) -> Result<Self> {
        let socket = lan::within(netns, || Ok(TcpSocket::new_v4()?))?;
        let mut session = Self(BufReader::new(socket.connect((address, PORT).into()).await?));
        session.exchange(b"", STARTUP).await?;
        Ok(session)
    }

    /// Returns the first column of each row, once all is committed.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<String>> {
        self.exchange(b"Q", format!("{sql}\0").as_bytes()).await
    }

    async fn exchange(&mut self, kind: &[u8], body: &[u8]) -> Result<Vec<String>> {
        let length = (body.len() as u32 + 4).to_be_bytes();
        self.0.write_all(&[kind, &length, body].concat()).await?;
        let mut rows = Vec::new();
        loop {
            let (kind, length) = (self.0.read_u8().await?, self.0.read_u32().await?);
            ensure!((4..MAX_MESSAGE).contains(&length), "a message has {length} bytes");
            let mut body = vec![0; length as usize - 4];
            self.0.read_exact(&mut body).await?;
            match kind {
                b'D' => rows.push(first_column(&body).context("a row has no value")?),
                b'E' => bail!(ServerError::parse(&body)),
                b'Z' => return Ok(rows),
                _ => {}
            }
        }
    }
}

fn first_column(row: &[u8]) -> Option<String> {
    let (length, rest) = row.get(2..)?.split_first_chunk()?;
    Some(String::from_utf8_lossy(rest.get(..u32::from_be_bytes(*length) as usize)?).into())
}
