//! Host paths, volumes, folders in memory, secrets and configs, in Docker's spellings.
//!
//! As it is read, from a flag or a Compose file, a bind has `on_client_node` if its path was
//! relative. A [`Locator`] then settles where it is.

mod flags;
mod locate;
mod pack;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ignite_client::api::FileGrant;

pub use self::flags::{parse_mount, parse_tmpfs, parse_volume};
pub use self::locate::{Locator, Scope, locate_for_branch};
use crate::units;

/// `KEY=VALUE,…`, where a key alone is true.
pub fn fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.split(',')
        .filter(|field| !field.is_empty())
        .map(|field| field.split_once('=').unwrap_or((field, "true")))
}

fn mode(value: &str) -> Result<u32> {
    u32::from_str_radix(value, 8).map_err(|_| anyhow!("{value:?} is not a mode such as 0440"))
}

pub fn size(value: &str) -> Result<u64> {
    Ok(units::bytes(value).map_err(|cause| anyhow!(cause))?.div_ceil(1 << 20))
}

/// `NAME`, or `source=NAME,target=PATH,uid=N,gid=N,mode=0400`.
pub fn parse_grant(text: &str) -> Result<FileGrant> {
    let mut grant = FileGrant::default();
    if !text.contains('=') {
        return Ok(FileGrant { name: text.into(), ..grant });
    }
    for (key, value) in fields(text) {
        let number = || value.parse().with_context(|| format!("the {key} must be a number"));
        match key {
            "source" | "src" => grant.name = value.into(),
            "target" => grant.target = value.into(),
            "uid" => grant.uid = number()?,
            "gid" => grant.gid = number()?,
            "mode" => grant.mode = Some(mode(value)?),
            _ => bail!("{key:?} is not one of source, target, uid, gid and mode"),
        }
    }
    ensure!(!grant.name.is_empty(), "source=NAME is missing");
    Ok(grant)
}
