//! Lets a harness stop a node at a named moment, to strike exactly then. Nothing else is changed,
//! so what is tested is the binary that ships.
//!
//! If the folder holds a file of a breakpoint's name, the node renames it to `NAME.reached`, and
//! that piece of its work waits until the file is deleted.

use std::path::PathBuf;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(5);

#[derive(Clone)]
pub struct Breakpoints(pub Option<PathBuf>);

impl Breakpoints {
    pub async fn pass(&self, name: &str) {
        let Some(armed) = self.0.as_ref().map(|folder| folder.join(name)) else { return };
        let reached = armed.with_extension("reached");
        if std::fs::rename(armed, &reached).is_ok() {
            while reached.exists() {
                tokio::time::sleep(POLL).await;
            }
        }
    }
}
