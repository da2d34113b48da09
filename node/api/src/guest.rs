//! `cp`, `stats` and `top`: the agent's tools, run in a VM on any node.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use ignite_agent_client::tool;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::locks::Locks;
use ignite_node_common::stream::Sink;
use ignite_proto::api::{
    Chunk, CopyFromVmRequest, CopyToVmRequest, ExecRequest, ExecStart, ProcessInput, ProcessOutput,
    exec_request::Request, process_input::Input, process_output::Output,
};
use tokio::sync::oneshot;
use tonic::{Code, Streaming};

use crate::process::{open_exec, until_broken};

const MAX_COMPLAINT_BYTES: usize = 2048;
const MAX_ANSWER_BYTES: usize = 3 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// Dropping it ends the tool.
struct Tool {
    outputs: Streaming<ProcessOutput>,
    complaint: Vec<u8>,
    _call: oneshot::Sender<()>,
}

impl Tool {
    async fn start(
        cluster: &Cluster,
        vm: String,
        words: &[&str],
        input: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Self> {
        let process = tool(words.iter().copied());
        let (command, user, workdir) = (process.argv, process.user, process.workdir);
        let start = ExecStart { vm, command, user, workdir, stdin: true, ..ExecStart::default() };
        let input = input.map(|data| ExecRequest {
            request: Some(Request::Input(ProcessInput { input: Some(Input::Stdin(data)) })),
        });
        let (outputs, _call) = open_exec(cluster, start, input).await?;
        Ok(Self { outputs, complaint: Vec::new(), _call })
    }

    /// `None` once it has succeeded.
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(ProcessOutput { output }) = self.outputs.message().await? {
            match output {
                Some(Output::Stdout(data)) => return Ok(Some(data)),
                Some(Output::Stderr(data)) => {
                    self.complaint
                        .extend(data.iter().take(MAX_COMPLAINT_BYTES - self.complaint.len()));
                }
                Some(Output::ExitCode(0)) => return Ok(None),
                _ => break,
            }
        }
        Err(match String::from_utf8_lossy(&self.complaint).trim() {
            "" => Error::aborted("the VM stopped before it had finished"),
            complaint => Error::conflict(format!("in the VM: {complaint}")),
        })
    }
}

/// What a tool says, decoded.
pub async fn ask<T: prost::Message + Default>(
    cluster: &Cluster,
    vm: String,
    name: &str,
) -> Result<T> {
    // One at a time, or a read-only client could take the sessions that health checks need.
    static ASKING: LazyLock<Locks> = LazyLock::new(Locks::default);
    let answer = async {
        let vm = cluster.read().await?.find_vm(&vm)?.id().to_owned();
        let _turn = ASKING.of(&vm).lock_owned().await;
        let (mut tool, mut bytes) =
            (Tool::start(cluster, vm, &[name], stream::empty()).await?, Vec::new());
        while let Some(data) = tool.next().await? {
            bytes.extend(data);
            if bytes.len() > MAX_ANSWER_BYTES {
                return Err(Error::new(
                    Code::ResourceExhausted,
                    "the guest's answer is over 3 MiB",
                ));
            }
        }
        Ok(T::decode(&bytes[..])?)
    };
    let late = |_| Error::new(Code::DeadlineExceeded, "the guest did not answer in time");
    tokio::time::timeout(ANSWER_TIMEOUT, answer).await.map_err(late)?
}

pub async fn copy_from(
    cluster: Arc<Cluster>,
    request: CopyFromVmRequest,
    sink: Sink<Chunk>,
) -> Result<()> {
    let words = ["pack", &request.path, &request.follow_link.to_string()];
    let mut tool = Tool::start(&cluster, request.vm, &words, stream::empty()).await?;
    while let Some(data) = tool.next().await? {
        sink.send(Chunk { data }).await?;
    }
    Ok(())
}

pub async fn copy_to(cluster: &Cluster, mut requests: Streaming<CopyToVmRequest>) -> Result<()> {
    let first = requests.message().await?.unwrap_or_default();
    let rest = until_broken(requests).map(|request| request.data);
    let words = ["unpack", &first.root, &first.path, &first.keep_owners.to_string()];
    let mut tool =
        Tool::start(cluster, first.vm, &words, stream::iter([first.data]).chain(rest)).await?;
    while tool.next().await?.is_some() {}
    Ok(())
}
