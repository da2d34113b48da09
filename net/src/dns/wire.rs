//! DNS messages on a stream, and the sizes that each transport carries.

use std::io;

use hickory_proto::op::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// A query is one name and a few options.
pub const MAX_QUERY_BYTES: usize = 4096;
/// The EDNS size that crosses nearly every path unfragmented.
pub const MAX_UDP_REPLY_BYTES: u16 = 1232;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    pub fn max_reply_bytes(self, request: &Message) -> u16 {
        match self {
            Transport::Udp => request.max_payload().min(MAX_UDP_REPLY_BYTES),
            Transport::Tcp => u16::MAX,
        }
    }
}

pub async fn read_frame(stream: &mut TcpStream, max_bytes: usize) -> io::Result<Vec<u8>> {
    let length = usize::from(stream.read_u16().await?);
    if length > max_bytes {
        return Err(io::Error::other(format!("a DNS message is over {max_bytes} bytes")));
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

pub async fn write_frame(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat()).await
}
