//! Compose files as people write them, and as they get them wrong.

mod deployments;
mod forms;
mod mistakes;
mod mounts;
mod projects;

use std::fs;

use ignite_compose::{Options, load};
use serde_json::Value;

/// Loads the files whose names end in `.yaml`, in order. The folder is shown as `/app`.
fn try_files(files: &[(&str, &[u8])], variables: &[(&str, &str)]) -> Result<Value, String> {
    let temporary = tempfile::tempdir().unwrap();
    let dir = temporary.path().join("app");
    for (name, content) in files {
        fs::create_dir_all(dir.join(name).parent().unwrap()).unwrap();
        fs::write(dir.join(name), content).unwrap();
    }
    let options = Options {
        files: files
            .iter()
            .filter(|(name, _)| name.ends_with(".yaml"))
            .map(|(name, _)| dir.join(name))
            .collect(),
        variables: variables
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect(),
        dir,
        ..Options::default()
    };
    let shown = |text: String| text.replace(temporary.path().to_str().unwrap(), "");
    match load(&options) {
        Ok(project) => Ok(serde_json::from_str(&shown(project.document.to_string())).unwrap()),
        Err(error) => Err(shown(error.to_string())),
    }
}

fn try_text(text: &str) -> Result<Value, String> {
    try_files(&[("compose.yaml", text.as_bytes())], &[("SET", "value"), ("EMPTY", "")])
}

/// `keys` begin on line 4.
fn web(keys: &str) -> String {
    let indented: String = keys.lines().map(|line| format!("    {line}\n")).collect();
    format!("services:\n  web:\n    image: app\n{indented}")
}

#[track_caller]
fn service(keys: &str) -> Value {
    try_text(&web(keys)).unwrap()["services"]["web"].take()
}
