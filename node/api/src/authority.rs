//! Lets stock gRPC clients use the local socket.
//!
//! Those built on the C core (Python, C++, Ruby) give a socket's percent-encoded path as the
//! request's `:authority`, which the HTTP/2 library refuses. Nothing here reads that header, so each
//! `%` in it becomes a `-` on the way in. The length stays the same, and so does the header table.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio_util::codec::{Decoder, FramedRead};
use tokio_util::io::StreamReader;
use tonic::transport::server::Connected;

use crate::caller::LocalUser;

const PREFACE_BYTES: usize = 24;
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS_FRAME: u8 = 1;
/// The name with its length, as those clients write it: in full, with no Huffman coding.
const AUTHORITY: &[u8] = b"\x0a:authority";

pub struct Client {
    reader: StreamReader<FramedRead<OwnedReadHalf, Frames>, BytesMut>,
    writer: OwnedWriteHalf,
    user: LocalUser,
}

impl Client {
    pub fn new(stream: UnixStream) -> Self {
        let (user, (reader, writer)) = (LocalUser::of(&stream), stream.into_split());
        Self { reader: StreamReader::new(FramedRead::new(reader, Frames::default())), writer, user }
    }
}

#[derive(Default)]
struct Frames {
    is_past_preface: bool,
}

impl Decoder for Frames {
    type Item = BytesMut;
    type Error = io::Error;

    fn decode(&mut self, bytes: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        let (len, is_headers) = match bytes[..] {
            _ if !self.is_past_preface => (PREFACE_BYTES, false),
            [a, b, c, kind, ..] => (
                FRAME_HEADER_BYTES + u32::from_be_bytes([0, a, b, c]) as usize,
                kind == HEADERS_FRAME,
            ),
            _ => return Ok(None),
        };
        if bytes.len() < len {
            return Ok(None);
        }
        self.is_past_preface = true;
        let mut frame = bytes.split_to(len);
        if is_headers && let Some(value) = authority(&mut frame) {
            value.iter_mut().filter(|byte| **byte == b'%').for_each(|byte| *byte = b'-');
        }
        Ok(Some(frame))
    }
}

fn authority(frame: &mut [u8]) -> Option<&mut [u8]> {
    let name = frame.windows(AUTHORITY.len()).position(|window| window == AUTHORITY)?;
    // HPACK gives a length in seven bits, and goes on into the next byte when they are all set.
    match &mut frame[name + AUTHORITY.len()..] {
        [len @ 0..127, rest @ ..] => rest.get_mut(..usize::from(*len)),
        [127, more @ 0..128, rest @ ..] => rest.get_mut(..127 + usize::from(*more)),
        _ => None,
    }
}

impl Connected for Client {
    type ConnectInfo = LocalUser;

    fn connect_info(&self) -> LocalUser {
        self.user.clone()
    }
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.reader).poll_read(cx, buf)
    }
}

impl AsyncWrite for Client {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.writer).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.writer).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, 0, 0, 0, 0, 1], payload].concat()
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        let stream = |authority: &str| {
            let headers = [b"@\x0a:authority\x07", authority.as_bytes(), b"@\x01k\x02%%"].concat();
            let data = frame(0, b"@\x0a:authority\x07run%2Fs");
            [vec![b'P'; PREFACE_BYTES], frame(HEADERS_FRAME, &headers), data].concat()
        };
        for piece in 1..100 {
            let (mut frames, mut unread, mut read) =
                (Frames::default(), BytesMut::new(), Vec::new());
            for bytes in stream("run%2Fs").chunks(piece) {
                unread.extend(bytes);
                read.extend(std::iter::from_fn(|| frames.decode(&mut unread).unwrap()).flatten());
            }
            assert_eq!(read, stream("run-2Fs"));
        }
    }
}
