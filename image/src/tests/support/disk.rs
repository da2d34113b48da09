//! Reads a root disk back, for what `fsck.erofs` does not show: attributes, links and devices.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::run;

#[derive(Debug, PartialEq, Eq)]
pub struct Inode {
    pub nid: u64,
    pub mode: u64,
    pub owner: (u64, u64),
    pub mtime: (u64, u64),
    pub links: u64,
    pub size: u64,
    pub device: u64,
    pub xattrs: BTreeMap<String, Vec<u8>>,
    /// All of the content, or of a huge file its last MiB.
    pub data: Vec<u8>,
}

/// By path, with no leading slash. The root is the empty path.
#[derive(Debug, PartialEq, Eq)]
pub struct Disk(pub BTreeMap<String, Inode>);

impl Disk {
    pub fn check(path: &Path) -> Self {
        let name = path.file_name().unwrap().display();
        run(path.parent().unwrap(), &format!("fsck.erofs {name}"));
        let file = File::open(path).unwrap();
        assert_eq!(file.metadata().unwrap().len(), 4096 * number(&read(&file, 1024 + 36, 4)));
        let mut inodes = BTreeMap::new();
        let mut pending = vec![(String::new(), number(&read(&file, 1024 + 14, 2)))];
        while let Some((path, nid)) = pending.pop() {
            let inode = read_inode(&file, nid);
            if inode.mode >> 12 == 0o04 {
                let entries: Vec<_> = inode.data.chunks(4096).flat_map(directory_block).collect();
                assert!(entries.is_sorted());
                let children = entries.into_iter().filter(|(name, _)| name != "." && name != "..");
                let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
                pending.extend(children.map(|(name, nid)| (format!("{prefix}{name}"), nid)));
            }
            inodes.insert(path, inode);
        }
        Self(inodes)
    }

    pub fn paths(&self) -> Vec<&str> {
        self.0.keys().skip(1).map(String::as_str).collect()
    }

    pub fn text(&self, path: &str) -> &str {
        str::from_utf8(&self.0[path].data).unwrap()
    }
}

fn read(file: &File, offset: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn read_inode(file: &File, nid: u64) -> Inode {
    let raw = read(file, nid * 32, 64);
    let field = |start: usize, length: usize| number(&raw[start..start + length]);
    let size = field(8, 8);
    let xattr_bytes = field(2, 2).checked_sub(1).map_or(0, |words| 12 + 4 * words);
    let is_inline = field(0, 2) >> 1 == 2;
    let start = if is_inline { nid * 32 + 64 + xattr_bytes } else { field(16, 4) * 4096 };
    assert!(!is_inline || start % 4096 + size <= 4096);
    let skipped = if size > 1 << 30 { size - (1 << 20) } else { 0 };
    Inode {
        nid,
        mode: field(4, 2),
        owner: (field(24, 4), field(28, 4)),
        mtime: (field(32, 8), field(40, 4)),
        links: field(44, 4),
        size,
        device: field(16, 4),
        xattrs: xattrs(&read(file, nid * 32 + 64, xattr_bytes)),
        data: read(file, start + skipped, size - skipped),
    }
}

fn xattrs(area: &[u8]) -> BTreeMap<String, Vec<u8>> {
    let acls = ["system.posix_acl_access", "system.posix_acl_default"];
    let prefixes = ["", "user.", acls[0], acls[1], "trusted.", "lustre.", "security."];
    let mut found = BTreeMap::new();
    let mut rest = area.get(12..).unwrap_or_default();
    while !rest.is_empty() {
        let value_start = 4 + usize::from(rest[0]);
        let end = value_start + number(&rest[2..4]) as usize;
        let suffix = str::from_utf8(&rest[4..value_start]).unwrap();
        let name = format!("{}{suffix}", prefixes[usize::from(rest[1])]);
        found.insert(name, rest[value_start..end].to_vec());
        rest = &rest[end.next_multiple_of(4)..];
    }
    found
}

fn directory_block(block: &[u8]) -> Vec<(String, u64)> {
    let name_start = |index: usize| number(&block[index * 12 + 8..][..2]) as usize;
    let count = name_start(0) / 12;
    let entry = |index: usize| {
        let end = if index + 1 < count { name_start(index + 1) } else { block.len() };
        let name = str::from_utf8(&block[name_start(index)..end]).unwrap();
        (name.trim_end_matches('\0').to_owned(), number(&block[index * 12..][..8]))
    };
    (0..count).map(entry).collect()
}
