//! An image as the rest of Ignite sees it, and its making from a manifest, config and layers.

use std::path::PathBuf;

use serde::Deserialize;

use crate::digest::{Blob, Digest};
use crate::error::{Error, invalid};
use crate::limits::DEFAULTS_BYTES;
use crate::manifest::{Manifest, Platform, no_supported_platform, nullable, parse_json};
use crate::rootfs::{self, Layer, Observer};
use crate::store::{Lease, Staged};

/// A linux/amd64 image whose blobs have been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    /// The digest of the configuration, which is Docker's image id too.
    pub id: Digest,
    /// Always in OCI's form: a Docker manifest is converted on the way in.
    pub manifest: Blob,
    pub config: Blob,
    /// As they came, lowest first.
    pub layers: Vec<Blob>,
    /// The merged layers as an EROFS filesystem, a multiple of 4 KiB long.
    pub rootfs: Blob,
    /// Seconds since the Unix epoch.
    pub created: Option<i64>,
    pub defaults: Defaults,
}

impl Image {
    /// Every blob that the image is made of. A layer that is used twice comes twice.
    pub fn blobs(&self) -> impl Iterator<Item = &Blob> {
        [&self.manifest, &self.config].into_iter().chain(&self.layers).chain([&self.rootfs])
    }
}

/// How the image asks to be run. What it leaves unsaid is empty. Docker ignores the case of these
/// keys, and hand-written images rely on that.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Defaults {
    #[serde(deserialize_with = "nullable", alias = "entrypoint")]
    pub entrypoint: Vec<String>,
    #[serde(deserialize_with = "nullable", alias = "cmd")]
    pub cmd: Vec<String>,
    #[serde(deserialize_with = "nullable", alias = "env")]
    pub env: Vec<String>,
    #[serde(deserialize_with = "nullable", rename = "WorkingDir", alias = "workingDir")]
    pub workdir: String,
    #[serde(deserialize_with = "nullable", alias = "user")]
    pub user: String,
    #[serde(deserialize_with = "nullable", alias = "stopSignal")]
    pub stop_signal: String,
    #[serde(alias = "healthcheck", alias = "HealthCheck")]
    pub healthcheck: Option<Healthcheck>,
}

/// Docker's addition to the OCI's configuration. Times are in nanoseconds, and 0 is unsaid.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Healthcheck {
    #[serde(deserialize_with = "nullable", alias = "test")]
    pub test: Vec<String>,
    #[serde(deserialize_with = "nullable", alias = "interval")]
    pub interval: i64,
    #[serde(deserialize_with = "nullable", alias = "timeout")]
    pub timeout: i64,
    #[serde(deserialize_with = "nullable", alias = "startPeriod")]
    pub start_period: i64,
    #[serde(deserialize_with = "nullable", alias = "startInterval")]
    pub start_interval: i64,
    #[serde(deserialize_with = "nullable", alias = "retries")]
    pub retries: i32,
}

impl Defaults {
    fn check(&self) -> Result<(), Error> {
        let lists = [&self.entrypoint, &self.cmd, &self.env].into_iter().flatten();
        let lists = lists.chain(self.healthcheck.iter().flat_map(|check| &check.test));
        let mut strings = lists.chain([&self.workdir, &self.user, &self.stop_signal]);
        // Even an empty string takes room.
        if strings.clone().map(|text| text.len() + 8).sum::<usize>() > DEFAULTS_BYTES {
            let limit = DEFAULTS_BYTES >> 10;
            return Err(invalid!("the image's command and environment are over {limit} KiB"));
        }
        if strings.any(|text| text.contains('\0')) {
            return Err(invalid!("the image's command or environment contains a NUL character"));
        }
        Ok(())
    }
}

/// The parts of an image's configuration that we use.
#[derive(Deserialize)]
pub(crate) struct Config {
    #[serde(flatten)]
    pub platform: Platform,
    created: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    config: Defaults,
    rootfs: DiffIds,
}

#[derive(Deserialize)]
struct DiffIds {
    #[serde(default, deserialize_with = "nullable")]
    diff_ids: Vec<Digest>,
}

impl Config {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        parse_json(bytes, "the image's configuration")
    }
}

/// A manifest and configuration that agree with each other and describe an image that we can run.
pub(crate) struct Recipe {
    pub manifest: Manifest,
    config: Config,
}

impl Recipe {
    pub fn new(manifest: Manifest, config: Config) -> Result<Self, Error> {
        if !config.platform.is_supported() {
            return Err(no_supported_platform([&config.platform]));
        }
        config.config.check()?;
        let (layers, diff_ids) = (manifest.layers.len(), config.rootfs.diff_ids.len());
        if layers != diff_ids {
            return Err(invalid!(
                "the manifest lists {layers} layers, but the configuration lists {diff_ids}"
            ));
        }
        Ok(Self { manifest, config })
    }

    /// Builds the root disk from the layers, which `locate` finds.
    ///
    /// Returns the image with its root disk and manifest, which the caller has yet to commit.
    pub fn build(
        self,
        lease: &Lease,
        locate: impl Fn(&Blob) -> Result<PathBuf, Error>,
        observer: &Observer,
    ) -> Result<(Image, [Staged; 2]), Error> {
        let Self { manifest, config } = self;
        let layers = manifest.layers.iter().zip(&config.rootfs.diff_ids);
        let layers = layers.map(|(blob, diff_id)| Ok(Layer { path: locate(blob)?, blob, diff_id }));
        let layers = layers.collect::<Result<Vec<_>, Error>>()?;
        let (rootfs, compressions) = rootfs::build(lease, &layers, observer)?;
        let oci_manifest = lease.stage(&manifest.to_oci(&compressions))?;
        let image = Image {
            id: manifest.config.digest.clone(),
            manifest: oci_manifest.blob.clone(),
            config: manifest.config,
            layers: manifest.layers,
            rootfs: rootfs.blob.clone(),
            created: config.created.as_deref().and_then(unix_seconds),
            defaults: config.config,
        };
        Ok((image, [rootfs, oci_manifest]))
    }
}

/// Reads an RFC 3339 time. Builders write the year 1 for "unknown", which gives `None`.
fn unix_seconds(text: &str) -> Option<i64> {
    ignite_parse::time::rfc3339(text).map(|millis| millis.div_euclid(1000))
}
