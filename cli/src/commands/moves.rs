//! What a drain or a rebalance did with each VM.

use anyhow::{Result, bail};
use ignite_client::Streaming;
use ignite_client::api::VmMove;
use serde_json::json;

use crate::output::progress::Spinner;
use crate::output::{self, Format, table};

pub async fn collect(doing: &str, mut events: Streaming<VmMove>) -> Result<Vec<VmMove>> {
    let (spinner, mut moves) = (Spinner::new(doing, false), Vec::new());
    while let Some(event) = events.message().await? {
        spinner.say(&format!("{doing}: {} done, the last {}", moves.len() + 1, event.vm_name));
        moves.push(event);
    }
    Ok(moves)
}

/// `success` is the result of a VM that met no problem, and `nothing` is said if there are none.
pub fn print(format: Format, moves: &[VmMove], success: &str, nothing: &str) -> Result<()> {
    let result = |one: &VmMove| match (one.stopped, one.problem.is_empty()) {
        (true, _) => "stopped",
        (false, true) => success,
        (false, false) => "stayed",
    };
    let document = moves.iter().map(|one| {
        json!({
            "id": one.vm_id,
            "name": one.vm_name,
            "kind": if one.is_volume { "volume" } else { "vm" },
            "from": one.from,
            "to": one.to,
            "result": result(one),
            "reason": one.problem,
        })
    });
    let row = |one: &VmMove| {
        let cells = [&one.vm_name, &one.from, &one.to, result(one), &one.problem];
        cells.map(str::to_owned).to_vec()
    };
    let mut text =
        table::render(&["NAME", "FROM", "TO", "RESULT", "REASON"], moves.iter().map(row));
    if moves.is_empty() {
        output::note(nothing);
        text.clear();
    }
    format.print(document.collect(), &text)?;
    check(moves)
}

/// Fails if a VM stayed where it was.
pub fn check(moves: &[VmMove]) -> Result<()> {
    let mut stayed = moves.iter().filter(|one| !one.problem.is_empty());
    let Some(VmMove { vm_name, from, problem, .. }) = stayed.next() else { return Ok(()) };
    match stayed.count() {
        0 => bail!("{vm_name} is still on {from}: {problem}"),
        more => bail!("{vm_name} and {more} more could not be moved: {problem}"),
    }
}
