//! The node's data folder, which no VM may see under any name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

type Inode = (u64, u64);

pub struct Hidden {
    /// The data folder, and each part of it that is mounted elsewhere.
    tops: Vec<Inode>,
    /// Those, and every folder above one.
    holders: Vec<Inode>,
}

/// A line of `/proc/self/mountinfo`.
struct Mount<'a> {
    device: &'a [u8],
    /// The folder of its filesystem that it shows.
    root: PathBuf,
    at: PathBuf,
}

fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|byte| *byte == b'\\');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for (octal, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.push(octal.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsStr::from_bytes(&path).into()
}

fn parse(line: &[u8]) -> Option<Mount<'_>> {
    let mut fields = line.split(|byte| *byte == b' ').skip(2);
    Some(Mount {
        device: fields.next()?,
        root: unescape(fields.next()?),
        at: unescape(fields.next()?),
    })
}

/// Every place where a mount shows `path`, or a part of it.
fn places_of(path: &Path, mountinfo: &[u8]) -> Vec<PathBuf> {
    let mounts = Vec::from_iter(mountinfo.split(|byte| *byte == b'\n').filter_map(parse));
    let own = mounts.iter().filter_map(|it| Some((it, path.strip_prefix(&it.at).ok()?)));
    let Some((own, below)) = own.max_by_key(|(it, _)| it.at.as_os_str().len()) else {
        return vec![path.into()];
    };
    let inner = own.root.join(below);
    let place = |mount: &Mount<'_>| match inner.strip_prefix(&mount.root) {
        Ok(below) => Some(mount.at.join(below)),
        Err(_) => mount.root.starts_with(&inner).then(|| mount.at.clone()),
    };
    mounts.iter().filter(|it| it.device == own.device).filter_map(place).collect()
}

pub fn inode_of(path: &Path) -> Option<Inode> {
    fs::metadata(path).ok().map(|found| (found.dev(), found.ino()))
}

impl Hidden {
    pub fn find(data_folder: &Path) -> io::Result<Self> {
        let places = places_of(&fs::canonicalize(data_folder)?, &fs::read("/proc/self/mountinfo")?);
        let places = Vec::from_iter(places.iter().filter_map(|it| Some((it, inode_of(it)?))));
        let holders = places.iter().flat_map(|(place, _)| place.ancestors()).filter_map(inode_of);
        Ok(Self { holders: holders.collect(), tops: places.iter().map(|it| it.1).collect() })
    }

    /// `link` is one of `/proc/self/fd`.
    pub fn check_is_outside(&self, link: &Path) -> io::Result<()> {
        if fs::read_link(link)?.ancestors().filter_map(inode_of).any(|it| self.tops.contains(&it)) {
            return Err(io::Error::other("it is in the node's data folder, which no VM may see"));
        }
        Ok(())
    }

    pub fn check_is_not_above(&self, link: &Path) -> io::Result<()> {
        if inode_of(link).is_some_and(|inode| self.holders.contains(&inode)) {
            return Err(io::Error::other("it holds the node's data folder, which no VM may see"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn other_mounts_of_the_folder_are_found() {
        let mountinfo = br"1 0 8:1 / / rw - ext4 /dev/sda1 rw
2 1 8:17 / /mnt/big\040disk rw - xfs /dev/sdb1 rw
3 1 8:17 /vms /var/lib/ignite rw - xfs /dev/sdb1 rw
4 1 8:17 /vms/swarm /srv/peek rw - xfs /dev/sdb1 rw
5 1 8:17 /other /srv/other rw - xfs /dev/sdb1 rw";
        let expected = ["/mnt/big disk/vms", "/var/lib/ignite", "/srv/peek"].map(PathBuf::from);
        assert_eq!(places_of("/var/lib/ignite".as_ref(), mountinfo), expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_folder_is_always_among_its_places(mountinfo in r"(1 0 [01]:1 /[ab/\\0-9]{0,5} /[ab\\0-9]{0,2}\n|[ a/\\\n]){0,9}") {
            let path = Path::new("/a/b");
            prop_assert!(places_of(path, mountinfo.as_bytes()).iter().any(|it| it == path));
        }
    }
}
