//! Copies between a client and its backend, passing on half-closes and resets.
//!
//! Bytes go through one buffer for each thread. A connection holds memory only for what a slow
//! reader has not yet taken.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// How long a client has to collect what a backend finished sending before it went away.
const COLLECT_WITHIN: Duration = Duration::from_secs(30);

thread_local! {
    /// Large enough for any datagram. Never held across an `await`.
    pub static BUFFER: RefCell<Box<[u8]>> = RefCell::new(vec![0; 64 << 10].into());
}

/// One of the two sockets. Unless the exchange was completed, dropping it resets the connection,
/// so that the peer cannot take a cut-off stream for a whole one.
pub struct Side {
    stream: TcpStream,
    is_complete: bool,
}

impl Side {
    pub fn new(stream: TcpStream) -> Side {
        Side { stream, is_complete: false }
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.stream.local_addr()
    }

    /// `RDHUP` once the peer has stopped sending, even if what it sent is still unread, and
    /// `ERR` as well if the connection broke.
    fn state(&self) -> PollFlags {
        let mut fds = [PollFd::new(&self.stream, PollFlags::RDHUP)];
        let _ = rustix::event::poll(&mut fds, Some(&Timespec::default()));
        fds[0].revents() & (PollFlags::RDHUP | PollFlags::ERR)
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        if !self.is_complete {
            let _ = self.stream.set_zero_linger();
        }
    }
}

/// `header` goes to the backend ahead of the client's bytes.
pub async fn relay(
    mut client: Side,
    mut backend: Side,
    header: Vec<u8>,
    gone: &CancellationToken,
) -> io::Result<()> {
    let mut up = Flow { unsent: header, ..Flow::default() };
    let mut down = Flow::default();
    let copying = copy(&client.stream, &backend.stream, &mut up, &mut down);
    let (error, has_sent_all) = match gone.run_until_cancelled(copying).await {
        Some(Ok(())) => {
            (client.is_complete, backend.is_complete) = (true, true);
            return Ok(());
        }
        Some(Err(error)) => {
            // Linux reports a reset that follows an orderly close as a broken pipe.
            let followed_close = error.kind() == io::ErrorKind::BrokenPipe;
            (error, followed_close && backend.state().contains(PollFlags::RDHUP))
        }
        None => (io::ErrorKind::HostUnreachable.into(), backend.state() == PollFlags::RDHUP),
    };
    up.flush_before_reset(&client.stream, &backend.stream);
    if !has_sent_all && !down.is_done {
        down.flush_before_reset(&backend.stream, &client.stream);
        return Err(error);
    }

    // The backend's reply is whole, so a slow client should still get it all. Closing would reset
    // a client that is still sending, so wait for it to close first.
    let collect = async {
        poll_fn(|cx| down.poll(cx, &backend.stream, &client.stream, false)).await?;
        drop(backend);
        tokio::io::copy(&mut client.stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(COLLECT_WITHIN, collect).await;
    client.is_complete = down.is_done;
    Ok(())
}

async fn copy(
    client: &TcpStream,
    backend: &TcpStream,
    up: &mut Flow,
    down: &mut Flow,
) -> io::Result<()> {
    let both_ways = poll_fn(|cx| {
        let upward = up.poll(cx, client, backend, down.is_done)?;
        ready!(down.poll(cx, backend, client, up.is_done))?;
        upward.map(Ok)
    });
    // A socket that has half-closed, or whose bytes cannot be passed on yet, is not being read,
    // and its reset or failed keep-alive would go unseen.
    tokio::select! {
        biased;
        outcome = both_ways => outcome,
        error = failure_of(client) => Err(error),
        error = failure_of(backend) => Err(error),
    }
}

async fn failure_of(stream: &TcpStream) -> io::Error {
    let _ = stream.ready(Interest::ERROR).await;
    stream.take_error().ok().flatten().unwrap_or_else(|| io::ErrorKind::ConnectionReset.into())
}

/// One direction.
#[derive(Default)]
struct Flow {
    unsent: Vec<u8>,
    /// How much of `unsent` has been sent after all.
    offset: usize,
    is_done: bool,
}

impl Flow {
    /// `is_last` says that `to` is about to be closed, which spares shutting it down first.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        from: &TcpStream,
        to: &TcpStream,
        is_last: bool,
    ) -> Poll<io::Result<()>> {
        while !self.is_done {
            // Each turn draws on the task's budget, so a bulk transfer lets the others run.
            if self.offset < self.unsent.len() {
                ready!(to.poll_write_ready(cx))?;
                self.offset += write_some(to, &self.unsent[self.offset..])?;
                continue;
            }
            (self.unsent, self.offset) = (Vec::new(), 0);
            ready!(from.poll_read_ready(cx))?;
            BUFFER.with_borrow_mut(|buffer| {
                match read_some(from, buffer)? {
                    None => {}
                    Some(0) => self.is_done = true,
                    Some(length) => {
                        let written = write_some(to, &buffer[..length])?;
                        self.unsent.extend_from_slice(&buffer[written..length]);
                    }
                }
                io::Result::Ok(())
            })?;
            if self.is_done && !is_last {
                SockRef::from(to).shutdown(Shutdown::Write)?;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Passes on what arrived ahead of a reset, such as a server's reason for refusing an upload,
    /// as far as that is possible without waiting.
    fn flush_before_reset(&self, from: &TcpStream, to: &TcpStream) {
        let send_all = |bytes: &[u8]| {
            let sent = SockRef::from(to).send_with_flags(bytes, libc::MSG_NOSIGNAL);
            sent.is_ok_and(|sent| sent == bytes.len())
        };
        if send_all(&self.unsent[self.offset..]) {
            BUFFER.with_borrow_mut(|buffer| {
                while let Ok(length @ 1..) = (&*SockRef::from(from)).read(buffer)
                    && send_all(&buffer[..length])
                {}
            });
        }
    }
}

/// `None` if there is nothing to read yet.
fn read_some(from: &TcpStream, buffer: &mut [u8]) -> io::Result<Option<usize>> {
    let mut length = None;
    let outcome = from.try_io(Interest::READABLE, || {
        let read = (&*SockRef::from(from)).read(buffer)?;
        length = Some(read);
        // A short read emptied the socket. Saying so now saves a system call for each message.
        if read < buffer.len() { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
    });
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Ok(length),
    }
}

fn write_some(to: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
    match to.try_write(bytes) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        outcome => outcome,
    }
}
