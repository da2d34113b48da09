//! Files as people save them: with a byte-order mark, in UTF-16, or with any line ending.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};

use crate::budget::Budget;
use crate::node::{Place, Result};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// So that no more than a thousand files are opened.
const VALUES_A_FILE: usize = 500;

/// `-` is standard input. `asked_at` is what named the file.
pub fn read(path: &Path, asked_at: &Place, budget: &Budget) -> Result<(String, Place)> {
    let is_stdin = path == Path::new("-");
    let file = if is_stdin { "standard input".into() } else { path.display().to_string().into() };
    let (at, mut bytes) = (Place { file, ..Place::default() }, Vec::new());
    let mut fill = |from: &mut dyn Read| from.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes);
    let outcome = if is_stdin {
        fill(&mut io::stdin())
    } else {
        open(path).and_then(|mut file| fill(&mut file))
    };
    match outcome {
        Err(error) if asked_at.file.is_empty() => return Err(at.error(error)),
        Err(error) => return Err(asked_at.error(format!("cannot read {}: {error}", at.file))),
        Ok(size) if size as u64 > MAX_FILE_BYTES => return Err(at.error("the file is over 4 MiB")),
        Ok(size) => budget.spend(VALUES_A_FILE, size, &at)?,
    }
    let text = ignite_parse::text::decode_file(&bytes).map_err(|error| {
        Place { line: error.line, ..at.clone() }.error(format!("{error}; save it as UTF-8"))
    })?;
    Ok((text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"), at))
}

/// Every file that a project names is opened here.
pub fn open(path: &Path) -> io::Result<File> {
    #[cfg(any(test, feature = "fuzz"))]
    crate::fuzz::confine(path)?;
    File::open(path)
}

/// Any other file of text that people write, by the same rules.
pub fn read_text(path: &Path) -> Result<String> {
    read(path, &Place::default(), &Budget::default()).map(|(text, _)| text)
}

/// Joins and tidies without looking at the disk, where the path may not exist.
pub fn resolve(dir: &Path, path: impl AsRef<Path>) -> PathBuf {
    let mut whole = PathBuf::new();
    for part in dir.join(path).components() {
        match part {
            Component::ParentDir => drop(whole.pop()),
            part => whole.push(part),
        }
    }
    whole
}
