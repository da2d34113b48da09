//! Checks and completes the parts of a VM's description that say what surrounds its workload.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ignite_parse::{logging, tmpfs};
use ignite_proto::api::{self, FileGrant, HealthCheck, Logging, Mount, Placement, Upload};
use ignite_proto::store::{Alias, VmSpec};

use crate::constraint::{Constraint, spread_label};
use crate::reject::quote;
use crate::secret::key_of;
use crate::spec::{check_name, or_default, within};
use crate::volume::options::check_options;
use crate::volume::{resolve_size, uploads_of, volumes_of};
use crate::{NetworkId, Reject, State, bind, template};

/// Of an interval, a delay or a timeout: a year.
pub const MAX_TIME_MS: u64 = 365 * 24 * 3_600_000;
/// Of one VM.
pub const MAX_SNAPSHOTS: u32 = 1000;
/// As many as the `kvm` engine has room for.
const MAX_VOLUMES: usize = 14;
/// Any of them may need a port of the VM's.
const MAX_BINDS_AND_VOLUMES: usize = 30;
/// Of mounts, files, aliases, host names, kernel settings or constraints.
pub(crate) const MAX_ITEMS: usize = 256;
const MAX_PREFERENCES: usize = 8;
const MAX_PATH_BYTES: usize = 1024;
/// Of all the secrets and configs that one VM is given.
const MAX_FILE_BYTES: usize = 1536 << 10;
const MAX_ALIAS_BYTES: usize = 253;

pub(crate) fn invalid<T>(message: impl Into<String>) -> Result<T, Reject> {
    Err(Reject::Invalid(message.into()))
}

/// Fails if volumes, folders in memory and files get in each other's way.
pub(crate) fn check_mounts(spec: &VmSpec) -> Result<(), Reject> {
    let (named, anonymous) =
        (volumes_of(spec).count(), spec.mounts.iter().filter(|it| it.anonymous));
    let disks =
        named + anonymous.filter(|it| it.volume.is_empty()).count() + uploads_of(spec).count();
    within("the number of volumes", disks, 0, MAX_VOLUMES, "")?;
    let served = named + bind::binds_of(spec).count();
    within("the number of hosts' paths and volumes", served, 0, MAX_BINDS_AND_VOLUMES, "")?;
    if let Some(name) = repeated(volumes_of(spec)) {
        return invalid(format!("the volume {name} is mounted twice"));
    }
    let targets =
        spec.mounts.iter().map(|it| &it.target).chain(spec.files.iter().map(|it| &it.target));
    if let Some(target) = repeated(targets) {
        return invalid(format!("two things are mounted at {}", quote(target)));
    }
    Ok(())
}

fn repeated<'a>(mut items: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    let mut seen = BTreeSet::new();
    items.find(|item| !seen.insert(*item))
}

/// An absolute path below the root, spelled one way.
fn resolve_path(path: &str) -> Result<String, Reject> {
    let parts: Vec<&str> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    let is_sound = path.starts_with('/') && path.len() <= MAX_PATH_BYTES && !path.contains('\0');
    if !is_sound || parts.contains(&"..") || matches!(parts[..], [] | ["proc", ..] | ["dev"]) {
        return invalid(format!(
            "cannot mount at {}: give an absolute path of up to {MAX_PATH_BYTES} bytes with no \
             \"..\", other than /, /dev and /proc",
            quote(path)
        ));
    }
    Ok(format!("/{}", parts.join("/")))
}

fn check_mode(mode: u32) -> Result<u32, Reject> {
    if mode > 0o7777 { invalid(format!("{mode:o} is not a file's mode")) } else { Ok(mode) }
}

pub(crate) fn resolve_mount(asked: &Mount) -> Result<Mount, Reject> {
    let mut mount = Mount { target: resolve_path(&asked.target)?, route: 0, ..asked.clone() };
    within("the number of a mount's options", mount.options.len(), 0, MAX_ITEMS, "")?;
    let sources =
        [!mount.volume.is_empty() || mount.anonymous, mount.bind.is_some(), mount.upload.is_some()];
    let is_in_memory = !sources.contains(&true);
    if sources.iter().filter(|it| **it).count() > 1 {
        return invalid(format!(
            "{} is more than one of a volume, a bind and an upload",
            quote(&mount.target)
        ));
    }
    if mount.volume.is_empty() && !mount.volume_options.is_empty() {
        return invalid(format!(
            "the volume at {} needs a name to have options",
            quote(&mount.target)
        ));
    }
    if let Some(option) = mount.options.iter().find(|it| !is_in_memory || !tmpfs::is_option(it)) {
        return invalid(format!(
            "{} cannot be mounted with {}",
            quote(&mount.target),
            quote(option)
        ));
    }
    if let Some(asked) = &mount.bind {
        mount.bind = Some(bind::resolve(asked)?);
    } else if let Some(Upload { path, .. }) = &mount.upload {
        if path.len() > MAX_PATH_BYTES
            || path.contains('\0')
            || path.starts_with('/')
            || path.split('/').any(|it| it == "..")
        {
            return invalid(format!("{} is no path within an upload", quote(path)));
        }
        mount.read_only = true;
    } else if mount.volume.is_empty() && mount.anonymous {
        mount.size_mb = resolve_size(mount.size_mb)?;
    } else if mount.volume.is_empty() {
        mount.mode = Some(check_mode(mount.mode.unwrap_or(0o1777))?);
        within("the size of a folder in memory", mount.size_mb, 0, 1 << 30, " MiB")?;
    } else {
        check_options(&mount.volume_options)?;
        mount.volume = template::resolve_volume(&mount.volume)?;
        check_name("volume", &template::sample(&mount.volume))?;
        mount.size_mb = resolve_size(mount.size_mb)?;
    }
    Ok(mount)
}

pub(crate) fn resolve_file(asked: &FileGrant) -> Result<FileGrant, Reject> {
    let target = match or_default(asked.target.as_str(), &asked.name) {
        path if path.starts_with('/') => path.to_owned(),
        path if asked.config => format!("/{path}"),
        path => format!("/run/secrets/{path}"),
    };
    let mode = Some(check_mode(asked.mode.unwrap_or(0o444))?);
    Ok(FileGrant { target: resolve_path(&target)?, mode, ..asked.clone() })
}

pub(crate) fn is_host_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "_.-".contains(c);
    (1..=MAX_ALIAS_BYTES).contains(&name.len()) && name.chars().all(allowed)
}

pub(crate) fn check_host(entry: &str) -> Result<(), Reject> {
    match entry.split_once('=') {
        Some((name, address)) if is_host_name(name) && address.parse::<IpAddr>().is_ok() => Ok(()),
        _ => invalid(format!("{} is not a host's NAME=ADDRESS", quote(entry))),
    }
}

/// One that sends nothing anywhere is left out.
pub(crate) fn resolve_logging(asked: Option<Logging>) -> Result<Option<Logging>, Reject> {
    let Some(Logging { driver, options }) = &asked else { return Ok(None) };
    match logging::read(driver, options) {
        Ok(settings) => Ok(settings.and(asked)),
        Err(cause) => invalid(cause.to_string()),
    }
}

pub(crate) fn check_sysctl(name: &str) -> Result<(), Reject> {
    if is_host_name(name) && !name.split('.').any(str::is_empty) {
        return Ok(());
    }
    invalid(format!("{} is not the name of a sysctl", quote(name)))
}

pub(crate) fn check_placement(placement: &Placement) -> Result<(), Reject> {
    within("the number of constraints", placement.constraints.len(), 0, MAX_ITEMS, "")?;
    within("the number of preferences", placement.spread.len(), 0, MAX_PREFERENCES, "")?;
    placement.constraints.iter().try_for_each(|text| Constraint::parse(text).map(drop))?;
    placement.spread.iter().try_for_each(|text| spread_label(text).map(drop))
}

/// Each field that is asked for goes over the image's. The result's test begins with `CMD`.
pub(crate) fn resolve_health(
    asked: Option<&HealthCheck>,
    image: Option<&HealthCheck>,
) -> Result<Option<HealthCheck>, Reject> {
    let [asked, image] = [asked, image].map(|check| check.cloned().unwrap_or_default());
    let test = or_default(asked.test.clone(), image.test.clone());
    let test = match test.split_first().map(|(kind, rest)| (kind.as_str(), rest)) {
        None | Some(("NONE", _)) => return Ok(None),
        Some(("CMD", [_, ..])) => test.clone(),
        Some(("CMD-SHELL", line @ [_, ..])) => {
            ["CMD", "/bin/sh", "-c", &line.join(" ")].map(String::from).to_vec()
        }
        _ => return invalid("a health check is CMD or CMD-SHELL and a command, or NONE"),
    };
    let time = |what: &str, field: fn(&HealthCheck) -> u64, default| {
        let ms = or_default(or_default(field(&asked), field(&image)), default);
        within(&format!("a health check's {what}"), ms, 0, MAX_TIME_MS, " ms")
    };
    Ok(Some(HealthCheck {
        test,
        interval_ms: time("interval", |check| check.interval_ms, 30_000)?,
        timeout_ms: time("timeout", |check| check.timeout_ms, 30_000)?,
        start_period_ms: time("start period", |check| check.start_period_ms, 0)?,
        start_interval_ms: time("start interval", |check| check.start_interval_ms, 1000)?,
        retries: or_default(or_default(asked.retries, image.retries), 3),
    }))
}

pub fn resolve_aliases(
    state: &State,
    asked: &api::VmSpec,
    networks: &[NetworkId],
) -> Result<Vec<Alias>, Reject> {
    let resolve = |api::NetworkAlias { network, name }: &api::NetworkAlias| {
        if !is_host_name(name) {
            return invalid(format!("{} cannot be an alias: it is not a host name", quote(name)));
        }
        let id = if network.is_empty() { 0 } else { state.find_network(network)?.id };
        if id != 0 && !networks.contains(&id) {
            return invalid(format!(
                "the alias {name} is for {network}, which is not among its networks"
            ));
        }
        Ok(Alias { network: id, name: name.clone() })
    };
    asked.aliases.iter().map(resolve).collect()
}

/// Gives each secret and config its newest value.
pub fn pin_files(state: &State, files: &mut [FileGrant]) -> Result<(), Reject> {
    let mut bytes = 0;
    for file in files {
        let secret = state.find_secret(&file.name, file.config)?;
        (file.name, file.value) = (secret.name.clone(), key_of(secret));
        bytes += secret.sealed.len();
    }
    within("the size of a VM's secrets and configs", bytes, 0, MAX_FILE_BYTES, " bytes").map(drop)
}
