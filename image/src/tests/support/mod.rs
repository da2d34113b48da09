//! A scratch store, and ways to run tools and judge errors.

pub mod disk;
pub mod fixture;
pub mod mock;

use std::fmt::Debug;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use crate::pull::pull_with;
use crate::registry::Settings;
use crate::{Credentials, Error, ErrorKind, Image, Lease, Loaded, PullOptions, Pulled, Store};
use disk::Disk;
use fixture::{Fixture, Tar};

pub struct Bench {
    pub dir: TempDir,
    pub store: Store,
    pub lease: Lease,
    pub settings: Settings,
}

impl Bench {
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let store = Store::open(dir.path().join("store")).unwrap();
        let settings = Settings {
            greeting: Duration::from_secs(60),
            first_wait: Duration::from_millis(1),
            certs_dir: dir.path().join("certs.d"),
            ..Settings::default()
        };
        Self { lease: store.lease(), dir, store, settings }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn load(&self, archive: &[u8]) -> Result<Vec<Loaded>, Error> {
        crate::load(&self.lease, archive)
    }

    pub fn import(&self, fixture: &Fixture) -> Result<Image, Error> {
        Ok(self.load(&fixture.oci_archive(serde_json::json!({})))?.remove(0).image)
    }

    pub fn disk(&self, image: &Image) -> Disk {
        Disk::check(&self.store.path(&image.rootfs.digest))
    }

    pub async fn pull(&self, name: &str, options: PullOptions) -> Result<Pulled, Error> {
        let (reference, settings) = (name.parse().unwrap(), self.settings.clone());
        pull_with(&self.lease, &reference, options, Arc::new(|_| ()), settings).await
    }

    /// How many files are in a folder of the store.
    pub fn count(&self, folder: &str) -> usize {
        fs::read_dir(self.path("store").join(folder)).unwrap().count()
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        assert_eq!((self.count("blobs/sha256"), self.count("tmp")), (0, 0));
    }
}

/// The root disk that these layers make.
pub fn merge(layers: impl IntoIterator<Item = Tar>) -> Result<Disk, Error> {
    let bench = Bench::new();
    Ok(bench.disk(&bench.import(&Fixture::new(layers))?))
}

#[track_caller]
pub fn assert_fails<T: Debug>(result: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "not {words:?}: {error:?}");
}

#[track_caller]
pub fn assert_invalid<T: Debug>(result: Result<T, Error>, words: &str) {
    assert_fails(result, ErrorKind::Invalid, words);
}

/// Runs a program and its arguments, which are separated by spaces, and returns its output.
#[track_caller]
pub fn run(dir: &Path, line: &str) -> String {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).current_dir(dir).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn password(username: &str, password: &str) -> Credentials {
    Credentials { username: username.into(), password: password.into(), ..Default::default() }
}

pub fn as_user(credentials: Credentials) -> PullOptions {
    PullOptions { credentials: Some(credentials), ..PullOptions::default() }
}

/// Bytes that do not compress, the same for the same length.
pub fn noise(length: usize) -> Vec<u8> {
    let blocks = (0..length.div_ceil(32)).map(|i| format!("{length} {i}"));
    let hashes = blocks.map(|text| ring::digest::digest(&ring::digest::SHA256, text.as_bytes()));
    let mut bytes = Vec::new();
    hashes.for_each(|hash| bytes.extend_from_slice(hash.as_ref()));
    bytes.truncate(length);
    bytes
}

/// Has umoci make the OCI layout `layout:v1`, whose second layer removes and replaces files.
pub fn make_with_umoci(dir: &Path) {
    for (path, text) in [("a/etc/motd", "old"), ("a/etc/gone", "gone"), ("b/motd", "new")] {
        fs::create_dir_all(dir.join(path).parent().unwrap()).unwrap();
        fs::write(dir.join(path), text).unwrap();
    }
    run(dir, "umoci init --layout layout");
    run(dir, "umoci new --image layout:v1");
    run(dir, "umoci insert --rootless --image layout:v1 a /");
    run(dir, "umoci unpack --rootless --image layout:v1 bundle");
    fs::remove_file(dir.join("bundle/rootfs/etc/gone")).unwrap();
    fs::rename(dir.join("b/motd"), dir.join("bundle/rootfs/etc/motd")).unwrap();
    run(dir, "umoci repack --image layout:v1 bundle");
    run(dir, "umoci config --image layout:v1 --config.cmd serve --config.user 7:8");
}

#[track_caller]
pub fn assert_made_by_umoci(bench: &Bench, image: &Image) {
    assert_eq!((&image.defaults.cmd[..], &*image.defaults.user), (&["serve".into()][..], "7:8"));
    let disk = bench.disk(image);
    assert_eq!(disk.paths(), ["etc", "etc/motd"]);
    assert_eq!(disk.text("etc/motd"), "new");
}
