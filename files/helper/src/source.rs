//! Finds the path that a share names, and refuses one that must not be shared.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use ignite_proto::files::Share;
use rustix::fs::{Access, AtFlags, CWD, Mode, OFlags, ResolveFlags, accessat, mkdirat, openat2};
use rustix::io::Errno;

use crate::hidden::{Hidden, inode_of};

fn path_of(fd: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

fn check_access(fd: &OwnedFd, access: Access) -> bool {
    // A filesystem that is read-only refuses the guest's writes itself.
    matches!(accessat(CWD, path_of(fd), access, AtFlags::EACCESS), Ok(()) | Err(Errno::ROFS))
}

/// With the rights that the process has now. `None` is a trial's folder that would be made.
pub fn open(share: &Share, hidden: &Hidden) -> io::Result<Option<OwnedFd>> {
    let (mut base, mut base_path) = (OwnedFd::from(File::open("/")?), Path::new("/"));
    for path in share.bounds.iter().chain([&share.path]).map(Path::new) {
        let below = path.strip_prefix(base_path).map_err(io::Error::other)?;
        let mut limit = ResolveFlags::NO_MAGICLINKS;
        limit.set(ResolveFlags::BENEATH, base_path != "/");
        let leads_to_allowance = Path::new(&share.allowance).starts_with(path);
        limit.set(ResolveFlags::NO_SYMLINKS, leads_to_allowance);
        let step = |path: &Path| {
            let flags = OFlags::PATH | OFlags::CLOEXEC;
            openat2(&base, Path::new(".").join(path), flags, Mode::empty(), limit)
        };
        let explain = |error| match error {
            Errno::NOENT => io::Error::other("it does not exist"),
            Errno::LOOP if leads_to_allowance => {
                io::Error::other("--allow-bind must name a real path, with no link in it")
            }
            Errno::XDEV => io::Error::other(format!(
                "a link leads out of {}, where a guest may have put it; name its real path",
                base_path.display()
            )),
            other => other.into(),
        };
        let is_missing = |path: &&Path| share.create && step(path).err() == Some(Errno::NOENT);
        for missing in Vec::from_iter(below.ancestors().take_while(is_missing)).into_iter().rev() {
            let parent = step(missing.parent().unwrap_or(missing)).map_err(explain)?;
            hidden.check_is_outside(&path_of(&parent))?;
            if !check_access(&parent, Access::WRITE_OK) {
                return Err(io::Error::other("it does not exist, and your user may not make it"));
            } else if share.is_trial {
                return Ok(None);
            }
            match mkdirat(
                &parent,
                missing.file_name().unwrap_or_default(),
                Mode::from_raw_mode(0o755),
            ) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        (base, base_path) = (step(below).map_err(explain)?, path);
    }
    let link = path_of(&base);
    hidden.check_is_outside(&link).and_then(|()| hidden.check_is_not_above(&link))?;
    let [own, devices, root] =
        [&link, Path::new("/dev"), Path::new("/")].map(|it| inode_of(it).map(|it| it.0));
    if own == devices && own != root {
        return Err(io::Error::other("a VM has devices of its own, and cannot share the host's"));
    } else if !check_access(&base, Access::READ_OK) {
        return Err(io::Error::other("your user may not read it"));
    } else if !share.read_only && !check_access(&base, Access::WRITE_OK) {
        return Err(io::Error::other("your user may not write it; mount it read-only"));
    }
    Ok(Some(base))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn links_stay_within_bounds_and_the_data_folder_is_out_of_reach() {
        let top = tempfile::tempdir().unwrap();
        let at = |path: &str| top.path().join(path).to_str().unwrap().to_owned();
        for folder in ["node/data/raft", "project/src", "private"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        for (link, to) in [("in", "src"), ("out", "../private"), ("keys", "../node/data")] {
            symlink(to, at(&format!("project/{link}"))).unwrap();
        }
        let hidden = Hidden::find(at("node/data").as_ref()).unwrap();
        let refusal = |path: &str, bounds: &[&str], create| {
            let bounds = bounds.iter().map(|it| at(it)).collect();
            let share = Share { path: at(path), bounds, create, ..Share::default() };
            open(&share, &hidden).err().map(|error| error.to_string()).unwrap_or_default()
        };
        for (path, bounds, create, expected) in [
            ("project/in", &["project"][..], false, ""),
            ("project/out", &[], false, ""),
            ("project/out", &["project"], false, "a link leads out"),
            ("project/out/new", &["project"], true, "a link leads out"),
            ("project/new", &[], false, "does not exist"),
            ("project/new/deep", &["project"], true, ""),
            ("project/keys/raft", &[], false, "in the node's data folder"),
            ("project/keys/new", &[], true, "in the node's data folder"),
            ("node", &[], false, "holds the node's data folder"),
        ] {
            let cause = refusal(path, bounds, create);
            assert!(
                cause.contains(expected) && cause.is_empty() == expected.is_empty(),
                "{path}: {cause}"
            );
        }
        let linked =
            Share { path: at("project/out"), allowance: at("project/out"), ..Share::default() };
        assert!(open(&linked, &hidden).unwrap_err().to_string().contains("no link in it"));
        assert!(refusal("/dev", &[], false).contains("devices of its own"));
        let exists = |path| Path::new(&at(path)).exists();
        assert_eq!(
            ["project/new/deep", "private/new", "node/data/new"].map(exists),
            [true, false, false]
        );
    }
}
