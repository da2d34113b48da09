//! How snapshots look in a table and in JSON.

use ignite_client::api::SnapshotInfo;
use serde_json::{Value, json};

use crate::output::{human, table};

/// Deeper than this, the tree is drawn no wider.
const MAX_INDENT: usize = 16;

pub fn json(snapshot: &SnapshotInfo) -> Value {
    json!({
        "id": snapshot.id,
        "parent": Some(&snapshot.parent).filter(|id| !id.is_empty()),
        "label": snapshot.label,
        "created_at": human::timestamp(snapshot.created_at),
        "size_bytes": snapshot.added_bytes,
        "total_bytes": snapshot.total_bytes,
        "current": snapshot.is_head,
        "automatic": snapshot.automatic,
        "cold": snapshot.is_cold,
    })
}

/// `snap:N` of the one at this index of a list that is oldest first.
pub fn reference(all: &[SnapshotInfo], index: usize) -> String {
    format!("snap:{}", all.len() - 1 - index)
}

/// A line of descent runs down one column, and each earlier fork off it is indented.
pub fn render(all: &[SnapshotInfo]) -> String {
    let children = |parent: &str| {
        (0..all.len()).filter(|index| all[*index].parent == parent).collect::<Vec<_>>()
    };
    let mut open: Vec<(usize, usize, bool)> =
        children("").into_iter().rev().map(|index| (index, 0, false)).collect();
    let rows = std::iter::from_fn(|| {
        let (index, depth, is_fork) = open.pop()?;
        let it = &all[index];
        for (rank, child) in children(&it.id).into_iter().rev().enumerate() {
            open.push((child, depth + usize::from(rank > 0), rank > 0));
        }
        let lines = "│ ".repeat(depth.min(MAX_INDENT) - usize::from(is_fork))
            + if is_fork { "├─" } else { "" };
        let notes =
            [(it.is_head, "current"), (it.automatic, "automatic"), (it.is_cold, "disks only")];
        let notes: Vec<_> =
            notes.into_iter().filter(|(holds, _)| *holds).map(|(_, word)| word).collect();
        Some(vec![
            format!("{lines}o {:.12}", it.id),
            reference(all, index),
            it.label.clone(),
            human::ago(it.created_at),
            human::size(it.added_bytes),
            human::size(it.total_bytes),
            notes.join(", "),
        ])
    });
    table::render(&["SNAPSHOT", "REF", "LABEL", "CREATED", "ADDED", "TOTAL", "NOTE"], rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_is_drawn_beside_the_line_that_went_on() {
        let all = [("a", ""), ("b", "a"), ("c", "b"), ("d", "a")];
        let all = all.map(|(id, parent)| SnapshotInfo {
            id: id.into(),
            parent: parent.into(),
            ..Default::default()
        });
        let text = render(&all);
        let drawn: Vec<_> = text
            .lines()
            .skip(1)
            .map(|line| line.split("snap:").next().unwrap().trim_end())
            .collect();
        assert_eq!(drawn, ["o a", "├─o b", "│ o c", "o d"]);
    }
}
