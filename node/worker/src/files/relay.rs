//! Carries a connection's bytes to and from a server that cannot be handed its socket.

use std::os::unix::net::UnixStream;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};
use ignite_agent_client::{ExecEvent, ExecInput, ExecOutput, Input};
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::stream::Sink;
use ignite_proto::api::Chunk;
use ignite_proto::peer::ServeFilesPart;
use ignite_swarm::NodeId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Session;

const PIECE_BYTES: usize = 128 << 10;

/// Returns once the server is there.
pub async fn call(
    cluster: &Cluster,
    node: NodeId,
    session: &Session,
) -> Result<(mpsc::Sender<ServeFilesPart>, Streaming<Chunk>)> {
    let (requests, stream) = mpsc::channel(4);
    let (vm_id, boot, mount) = (session.vm_id.clone(), session.boot, session.index as u32);
    let _ = requests.try_send(ServeFilesPart { vm_id, boot, mount, data: Bytes::new() });
    let called = cluster.peers.client(node)?.serve_files(ReceiverStream::new(stream)).await;
    let mut answers =
        called.context(format!("cannot reach {}", cluster.state().node_name(node)))?.into_inner();
    answers.message().await?;
    Ok((requests, answers))
}

/// Until either side ends.
async fn pump<Sent: Future<Output = Result<()>>>(
    mut socket: tokio::net::UnixStream,
    incoming: impl Stream<Item = Result<Bytes>>,
    send: impl Fn(Bytes) -> Sent,
) -> Result<()> {
    let (mut reader, mut writer) = socket.split();
    let outward = async {
        let mut buffer = BytesMut::new();
        loop {
            buffer.reserve(PIECE_BYTES);
            if reader.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            send(buffer.split().freeze()).await?;
        }
    };
    let inward = async {
        let mut incoming = std::pin::pin!(incoming);
        while let Some(data) = incoming.try_next().await? {
            writer.write_all(&data).await?;
        }
        Ok(())
    };
    tokio::select! {
        outcome = outward => outcome,
        outcome = inward => outcome,
    }
}

pub async fn to_node(
    guest: UnixStream,
    requests: mpsc::Sender<ServeFilesPart>,
    answers: Streaming<Chunk>,
) -> Result<()> {
    let requests = &requests;
    let send = |data| async move {
        let sent = requests.send(ServeFilesPart { data, ..ServeFilesPart::default() }).await;
        sent.map_err(|_| Error::unavailable("its node has hung up"))
    };
    pump(guest.try_into()?, answers.map_ok(|it| it.data).err_into(), send).await
}

pub async fn from_node(
    server: tokio::net::UnixStream,
    requests: Streaming<ServeFilesPart>,
    sink: &Sink<Chunk>,
) -> Result<()> {
    pump(server, requests.map_ok(|it| it.data).err_into(), |data| sink.send(Chunk { data })).await
}

/// To an exec in the guest that has a volume's disk.
pub async fn to_guest(client: UnixStream, input: ExecInput, output: ExecOutput) -> Result<()> {
    let answers = stream::try_unfold(output, |mut output| async {
        match output.next().await? {
            ExecEvent::Output { stderr: false, data } => Ok(Some((data, output))),
            ExecEvent::Output { data, .. } => Err(Error::conflict(format!(
                "the VM that has the volume cannot serve it: {:.200}",
                String::from_utf8_lossy(&data).trim().escape_debug().to_string()
            ))),
            ExecEvent::Exited(_) => Ok(None),
        }
    });
    let input = &input;
    pump(
        client.try_into()?,
        answers,
        |data| async move { Ok(input.send(Input::Stdin(data)).await?) },
    )
    .await
}
