//! Runs the firewall's programs.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(60);

/// The program's output, or `None` if it is not installed.
pub async fn run(
    program: &'static str,
    args: &[&str],
    input: &str,
) -> Result<Option<String>, Error> {
    let failed = |message: String| Error::Program { program, message };
    let mut command = Command::new(program);
    command.args(args).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // In a group of its own, it is spared the Ctrl-C that makes the node clean up.
    let mut child = match command.process_group(0).kill_on_drop(true).spawn() {
        Ok(child) => child,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(failed(error.to_string())),
    };
    let stdin = child.stdin.take();
    let feed = async {
        if let Some(mut stdin) = stdin {
            // If it stops reading, its own message says why.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
    };
    let finish = async { tokio::join!(feed, child.wait_with_output()).1 };
    let output = tokio::time::timeout(TIMEOUT, finish)
        .await
        .map_err(|_| failed(format!("no answer in {} s", TIMEOUT.as_secs())))?
        .map_err(|error| failed(error.to_string()))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let first_lines: Vec<_> = said.lines().take(2).map(str::trim).collect();
        return Err(failed(format!("{} ({})", first_lines.join(": "), output.status)));
    }
    Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned()))
}
