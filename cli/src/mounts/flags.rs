//! `--mount`, `--volume` and `--tmpfs`.

use std::env;
use std::path::Path;

use anyhow::{Context, Error, Result, bail, ensure};
use ignite_client::api::{Bind, Mount};
use ignite_parse::mount::{self, bound_device, check_propagation, check_source, is_propagation};
use ignite_parse::tmpfs::{self, Tmpfs};

use super::{mode, size};
use crate::units;

fn flag(value: &str) -> Result<bool> {
    match value {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => bail!("{value:?} is neither true nor false"),
    }
}

fn bind(source: &str, create: bool) -> Result<Option<Bind>> {
    let is_relative = source.starts_with('.');
    ensure!(
        is_relative || source.starts_with('/'),
        "{source:?} is not a host's path, which begins with / or ./"
    );
    let start = if is_relative { env::current_dir() } else { Ok(Path::new("/").into()) };
    let path = ignite_compose::resolve(&start.context("cannot find the current folder")?, source);
    let path = path.to_str().context("the current folder's name is not UTF-8")?;
    check_source(path).map_err(Error::msg)?;
    Ok(Some(Bind { path: path.into(), on_client_node: is_relative, create, grant: None }))
}

/// `type=volume,source=data,target=/data,readonly`.
pub fn parse_mount(text: &str) -> Result<Mount> {
    let fields = mount::fields(text).map_err(Error::msg)?;
    let pairs = fields.iter().map(|field| field.split_once('=').unwrap_or((field, "true")));
    let kind = pairs.clone().rfind(|(key, _)| *key == "type").map_or("volume", |(_, kind)| kind);
    ensure!(matches!(kind, "bind" | "volume" | "tmpfs"), "the type must be bind, volume or tmpfs");
    let (mut mount, mut source, mut create) = (Mount::default(), "", false);
    for (key, value) in pairs {
        ensure!(goes_with(key, kind), "{key} does not go with type={kind}");
        match (key, value) {
            ("source" | "src", _) => source = value,
            ("target" | "destination" | "dst", _) => mount.target = value.into(),
            ("readonly" | "ro", _) => mount.read_only = flag(value)?,
            ("bind-create-src", _) => create = flag(value)?,
            ("bind-propagation", _) => check_propagation(value).map_err(Error::msg)?,
            ("volume-nocopy", _) => mount.no_copy = flag(value)?,
            ("volume-opt", _) => {
                mount.volume_options.extend([units::pair(value).map_err(Error::msg)?])
            }
            ("volume-size" | "tmpfs-size", _) => mount.size_mb = size(value)?,
            ("tmpfs-mode", _) => mount.mode = Some(mode(value)?),
            ("type" | "consistency", _)
            | ("volume-driver", "local")
            | ("bind-recursive", "enabled") => {}
            ("volume-driver", _) => bail!("Ignite has no volume plugins; the one driver is local"),
            _ => bail!(
                "{key:?} is not one of type, source, target, readonly, bind-create-src, \
                 bind-propagation, volume-nocopy, volume-opt, volume-size, tmpfs-size and \
                 tmpfs-mode; a field with commas goes in quotes, as in '\"volume-opt=o=addr=nas,rw\"'"
            ),
        }
    }
    ensure!(!mount.target.is_empty(), "target=PATH is missing");
    match (kind, source) {
        ("tmpfs", "") => Ok(mount),
        ("tmpfs", _) => bail!("a tmpfs has no source"),
        ("bind", "") => bail!("source=PATH is missing"),
        ("bind", _) => Ok(Mount { bind: bind(source, create)?, ..mount }),
        _ => volume(source, mount),
    }
}

fn goes_with(key: &str, kind: &str) -> bool {
    match key.split_once('-') {
        Some(("bind", _)) => kind == "bind",
        Some(("volume", "opt")) => kind == "volume",
        Some(("volume" | "tmpfs", _)) => kind != "bind",
        _ => true,
    }
}

fn volume(name: &str, mount: Mount) -> Result<Mount> {
    let Some(device) = bound_device(&mount.volume_options) else {
        return Ok(Mount { volume: name.into(), anonymous: name.is_empty(), ..mount });
    };
    let (bind, read_only) = (bind(device.path, false)?, mount.read_only || device.read_only);
    Ok(Mount { bind, read_only, target: mount.target, ..Mount::default() })
}

/// `[NAME|PATH:]TARGET[:ro,nocopy]`.
pub fn parse_volume(text: &str) -> Result<Mount> {
    let (source, target, options) = match text.splitn(3, ':').collect::<Vec<_>>()[..] {
        [target] if target.starts_with('/') => ("", target, ""),
        [source, target] if !source.is_empty() => (source, target, ""),
        [source, target, options] if !source.is_empty() => (source, target, options),
        _ => bail!("expected NAME:TARGET or PATH:TARGET, such as data:/var/lib/data or .:/app"),
    };
    let is_path = source.starts_with(['/', '.', '~']);
    let mut mount = Mount { target: target.into(), ..Mount::default() };
    for option in options.split(',') {
        match option {
            "ro" => mount.read_only = true,
            "nocopy" if is_path => bail!("nocopy is for a volume, and {source} is a host's path"),
            "nocopy" => mount.no_copy = true,
            "" | "rw" | "z" | "Z" | "cached" | "delegated" | "consistent" => {}
            _ if is_propagation(option) => check_propagation(option).map_err(Error::msg)?,
            _ => bail!("{option:?} is not one of ro, rw and nocopy"),
        }
    }
    if is_path { Ok(Mount { bind: bind(source, true)?, ..mount }) } else { volume(source, mount) }
}

/// `TARGET[:size=64m,mode=755,noexec]`.
pub fn parse_tmpfs(text: &str) -> Result<Mount> {
    let (target, options) = text.split_once(':').unwrap_or((text, ""));
    let Tmpfs { size_mb, mode, read_only, options, unknown } = tmpfs::options(options);
    if let Some(word) = unknown.first() {
        bail!(
            "{word:?} is not an option of a tmpfs, such as size=64m, mode=755, uid=1000 or noexec"
        );
    }
    Ok(Mount { target: target.into(), size_mb, mode, read_only, options, ..Mount::default() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_spellings_agree() {
        for (short, long) in [
            ("data:/d:ro,nocopy", "src=data,dst=/d,readonly,volume-nocopy=1"),
            ("/d", "dst=/d"),
            (
                "./a:/b:ro,z,rprivate",
                "src=./a,dst=/b,ro,bind-create-src,consistency=cached,type=bind",
            ),
        ] {
            assert_eq!(parse_volume(short).unwrap(), parse_mount(long).unwrap());
        }
        assert_eq!(
            parse_tmpfs("/t:size=1m,mode=700").unwrap(),
            parse_mount("type=tmpfs,target=/t,tmpfs-size=1048576,tmpfs-mode=0700").unwrap()
        );
    }

    #[test]
    fn a_path_is_made_absolute_and_remembers_whether_it_was() {
        let bind = |text| parse_volume(text).unwrap().bind.unwrap();
        let (above, absolute) = (bind("../x:/x"), bind("/srv/./a/../b/:/b"));
        assert_eq!(Path::new(&above.path), env::current_dir().unwrap().with_file_name("x"));
        assert!(above.on_client_node && !absolute.on_client_node && absolute.path == "/srv/b");
    }

    #[test]
    fn a_volumes_options_may_hold_commas_or_name_a_hosts_path() {
        let nfs =
            r#"src=v,dst=/v,volume-driver=local,volume-opt=type=nfs,"volume-opt=o=addr=nas,rw""#;
        assert_eq!(parse_mount(nfs).unwrap().volume_options["o"], "addr=nas,rw");
        assert_eq!(
            parse_mount("src=v,dst=/v,volume-opt=type=none,volume-opt=o=bind,volume-opt=device=/a")
                .unwrap(),
            parse_mount("type=bind,src=/a,dst=/v").unwrap()
        );
    }

    #[test]
    fn a_refusal_names_its_cause() {
        for (refused, said) in [
            (parse_volume("/var/run/docker.sock:/s"), "Docker's socket"),
            (parse_volume("/a:/b:rshared"), "the propagation rshared"),
            (parse_volume("~/a:/b"), "begins with / or ./"),
            (parse_mount("type=bind,src=a,dst=/b"), "begins with / or ./"),
            (parse_mount("type=bind,dst=/b"), "source=PATH is missing"),
            (parse_mount("src=a,dst=/b,bind-create-src"), "does not go with type=volume"),
            (parse_mount("src=a,dst=/b,volume-opt=o=addr=nas,rw"), "goes in quotes"),
        ] {
            let error = refused.unwrap_err().to_string();
            assert!(error.contains(said), "{error}");
        }
    }
}
