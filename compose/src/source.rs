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
    let text = decode(&bytes).map_err(|line| {
        Place { line, ..at.clone() }.error("the text is neither UTF-8 nor UTF-16; save it as UTF-8")
    })?;
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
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

/// UTF-8 or UTF-16. Fails with the line of the first bad byte, or 0.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let is_big_endian = matches!(bytes, [0xfe, 0xff, ..] | [0, _, ..]);
    if !is_big_endian && !matches!(bytes, [0xff, 0xfe, ..] | [_, 0, ..]) {
        let line = |end: usize| bytes[..end].split(|byte| *byte == b'\n').count();
        return str::from_utf8(bytes).map(String::from).map_err(|error| line(error.valid_up_to()));
    }
    let unit = if is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
    let (pairs, odd) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    text.ok().filter(|text| odd.is_empty() && !text.contains('\0')).ok_or(0)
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
