use std::fs;
use std::io::Read;
use std::os::unix::fs::symlink;

use tar::{Builder, EntryType, Header};

use super::*;

fn copy(dir: &Path, from: &str, to: &str) -> io::Result<()> {
    let [from, to] = [from, to].map(|path| format!("{}/{path}", dir.display()));
    let mut archive = Vec::new();
    pack(&from, false, &mut archive)?;
    unpack(&archive[..], root_of(&from), &to, false)
}

#[test]
fn names_follow_dockers_rules() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    fs::create_dir_all(path("src/deep")).unwrap();
    fs::create_dir(path("there")).unwrap();
    fs::write(path("src/deep/a"), "A").unwrap();
    symlink("deep/a", path("src/link")).unwrap();
    for (from, to, result) in [
        ("src/deep/a", "b", "b"),
        ("src/deep/a", "there", "there/a"),
        ("src", "new", "new/link"),
        ("src", "there", "there/src/deep/a"),
        ("src/.", "there", "there/deep/a"),
        ("src/", "newer/", "newer/deep/a"),
    ] {
        copy(dir.path(), from, to).unwrap();
        assert_eq!(fs::read_to_string(path(result)).unwrap(), "A", "{from} to {to}");
    }
    assert!(path("new/link").is_symlink());
    for (from, to, cause) in [
        ("src", "b", "cannot replace a file"),
        ("b", "missing/", "no such folder"),
        ("b", "missing/c", "No such file"),
        ("missing", "c", "missing: No such file"),
    ] {
        let error = copy(dir.path(), from, to).unwrap_err().to_string();
        assert!(error.contains(cause), "{from} to {to}: {error}");
    }
}

#[test]
fn an_archive_cannot_write_outside_its_root() {
    let dir = tempfile::tempdir().unwrap();
    let (safe, to) = (dir.path().join("safe"), dir.path().join("to"));
    fs::create_dir(&safe).unwrap();
    fs::write(safe.join("file"), "kept").unwrap();
    let (link, file) = (EntryType::Symlink, EntryType::Regular);
    for entries in [
        &[("other", file, "")][..],
        &[("x/../../safe/file", file, "")],
        &[("x", link, "../safe"), ("x/file", file, "")],
        &[("x/up", link, "../../safe"), ("x/up/file", file, "")],
        &[("x/up", link, "../../safe"), ("x/hard", EntryType::Link, "x/up/file")],
    ] {
        fs::create_dir(&to).unwrap();
        let mut archive = Builder::new(Vec::new());
        for (name, kind, target) in entries {
            let mut header = Header::new_gnu();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_link_name_literal(target).unwrap();
            header.set_entry_type(*kind);
            header.set_size(0);
            header.set_mode(0o644);
            header.set_cksum();
            archive.append(&header, io::empty()).unwrap();
        }
        let error = unpack(&archive.into_inner().unwrap()[..], "x", to.to_str().unwrap(), false);
        assert!(error.unwrap_err().to_string().contains("leads outside"), "{entries:?}");
        assert_eq!(fs::read_to_string(safe.join("file")).unwrap(), "kept");
        fs::remove_dir_all(&to).unwrap();
    }
}

#[test]
fn an_endless_name_is_refused_before_it_fills_memory() {
    let dir = tempfile::tempdir().unwrap();
    for kind in [EntryType::GNULongName, EntryType::GNULongLink, EntryType::XHeader] {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(1 << 40);
        header.set_cksum();
        let mut name = io::repeat(b'a').take(16 << 20);
        let archive = header.as_bytes().chain(&mut name);
        let error = unpack(archive, "x", dir.path().to_str().unwrap(), false).unwrap_err();
        assert!(name.limit() > 14 << 20, "{kind:?} was read on: {error}");
        assert!(error.to_string().contains("over 1 MiB"), "{error}");
    }
}

#[test]
fn content_is_not_held_to_the_limit_on_headers() {
    let dir = tempfile::tempdir().unwrap();
    let mut archive = Builder::new(Vec::new());
    // One that is skipped, one whose content is ignored, and one that is written.
    for (name, kind) in
        [("p", EntryType::Fifo), ("d", EntryType::Directory), ("f", EntryType::Regular)]
    {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(2 << 20);
        header.set_mode(0o755);
        archive.append_data(&mut header, name, &vec![1; 2 << 20][..]).unwrap();
    }
    let archive = archive.into_inner().unwrap();
    unpack(&archive[..], CONTENT, dir.path().to_str().unwrap(), false).unwrap();
    assert_eq!(fs::metadata(dir.path().join("f")).unwrap().len(), 2 << 20);
}
