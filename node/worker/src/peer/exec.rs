//! Connects a caller to processes in this node's VMs.

use std::sync::Arc;

use ignite_agent_client::{Agent, ExecEvent, ExecInput, Input, Process, copied_path, is_copy};
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::Sink;
use ignite_proto::api::{
    ExecRequest, ExecStart, ProcessInput, ProcessOutput, exec_request, process_input,
    process_output::Output,
};
use ignite_swarm::volume::{is_disk, is_served};
use ignite_trace::Traced;
use tonic::Streaming;

use crate::directory::Directory;

async fn agent_of(directory: &Directory, vm_id: &str) -> Result<Agent> {
    let (_, agent) = directory.running(vm_id).await?;
    agent.ok_or_else(|| Error::conflict("the VM was started with --no-agent"))
}

fn is_stopped(directory: &Directory, vm_id: &str) -> bool {
    directory.cluster.state().vm(vm_id).is_some_and(|view| view.is_at_rest())
}

/// The guest that stands in for a stopped VM has its disks, and no other mount.
fn check_is_on_disk(directory: &Directory, start: &ExecStart) -> Result<()> {
    let (state, path) = (directory.cluster.state(), copied_path(&start.command));
    let mounts = state.vm(&start.vm).into_iter().flat_map(|view| &view.spec().mounts);
    let holder = mounts.filter(|it| path.starts_with(&it.target)).max_by_key(|it| it.target.len());
    match holder.filter(|it| {
        !is_disk(it) && (is_served(it) || it.upload.is_some() || !it.volume.is_empty())
    }) {
        Some(mount) => {
            Err(Error::conflict(format!("{:?} is mounted only while the VM runs", mount.target)))
        }
        None => Ok(()),
    }
}

pub async fn exec(
    directory: Arc<Directory>,
    mut requests: Streaming<ExecRequest>,
    sink: Sink<ProcessOutput>,
) -> Result<()> {
    let Some(exec_request::Request::Start(start)) =
        requests.message().await?.and_then(|r| r.request)
    else {
        return Err(Error::invalid("the first message must be `start`"));
    };
    let send = async |output| sink.send(ProcessOutput { output: Some(output) }).await;
    let (agent, visit) = match agent_of(&directory, &start.vm).await {
        Ok(agent) => (agent, None),
        Err(_) if is_copy(&start.command) && is_stopped(&directory, &start.vm) => {
            check_is_on_disk(&directory, &start)?;
            let visit = directory.visit(&start.vm).await?;
            (visit.agent.clone(), Some(visit))
        }
        Err(error) => return Err(error),
    };
    let is_detached = start.detach;
    let (input, mut output) = match agent.exec(process(start)).traced("exec").await {
        Ok(session) => session,
        Err(error) => {
            let Some(code) = error.exit_code() else { return Err(error.into()) };
            send(Output::Stderr(format!("{error}\n").into())).await?;
            return send(Output::ExitCode(code)).await;
        }
    };
    if is_detached {
        // An agent of release 0.1 does not let go of it, and would kill it if we did.
        tokio::spawn(
            async move { while let Ok(ExecEvent::Output { .. }) = output.next().await {} },
        );
        return send(Output::ExitCode(0)).await;
    }
    let relay_output = async {
        loop {
            match output.next().await? {
                ExecEvent::Output { stderr: false, data } => send(Output::Stdout(data)).await?,
                ExecEvent::Output { stderr: true, data } => send(Output::Stderr(data)).await?,
                ExecEvent::Exited(code) => {
                    if let Some(visit) = visit {
                        visit.finish().await?;
                    }
                    return send(Output::ExitCode(code)).await;
                }
            }
        }
    };
    tokio::select! {
        result = relay_output => result,
        Err(error) = relay_input(requests, input) => Err(error),
    }
}

fn process(start: ExecStart) -> Process {
    let size = start.size.unwrap_or_default();
    Process {
        confinement: None,
        privileged: start.privileged,
        detach: start.detach,
        argv: start.command,
        env: start.env,
        workdir: start.workdir,
        user: start.user,
        tty: start.tty,
        stdin: start.stdin,
        rows: size.rows,
        cols: size.cols,
    }
}

/// Input that the process no longer takes is dropped; its exit is reported with its output.
async fn relay_input(mut requests: Streaming<ExecRequest>, process: ExecInput) -> Result<()> {
    while let Some(request) = requests.message().await? {
        if let Some(exec_request::Request::Input(ProcessInput { input: Some(input) })) =
            request.request
            && let Ok(input) = terminal_input(input)
        {
            let _ = process.send(input).await;
        }
    }
    let _ = process.send(Input::CloseStdin).await;
    Ok(())
}

/// The error is a signal's number.
fn terminal_input(input: process_input::Input) -> Result<Input, i32> {
    match input {
        process_input::Input::Stdin(data) => Ok(Input::Stdin(data)),
        process_input::Input::CloseStdin(_) => Ok(Input::CloseStdin),
        process_input::Input::Resize(size) => {
            Ok(Input::Resize { rows: size.rows, cols: size.cols })
        }
        process_input::Input::Signal(number) => Err(number),
    }
}

/// Gives input to a VM's workload.
pub async fn send_input(directory: &Directory, vm_id: &str, input: ProcessInput) -> Result<()> {
    let agent = agent_of(directory, vm_id).await?;
    match input.input.map(terminal_input) {
        Some(Ok(input)) => Ok(agent.input(input).await?),
        Some(Err(signal)) => Ok(agent.signal(signal).await?),
        None => Ok(()),
    }
}
