//! Reading and rewriting Docker's `config.json`.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde_json::{Map, Value, json};
use tempfile::NamedTempFile;

use super::helper::Helper;
use crate::error::{Error, invalid, printable};
use crate::limits::JSON_BYTES;
use crate::manifest::check_json_size;
use crate::reference::{DOCKER_HUB, parse_registry};
use crate::registry::Credentials;

pub fn default_path() -> Result<PathBuf, Error> {
    let chosen = std::env::var_os("DOCKER_CONFIG").filter(|dir| !dir.is_empty());
    let dir = chosen.map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".docker")));
    let dir = dir.ok_or_else(|| invalid!("there is no home folder; set HOME or DOCKER_CONFIG"))?;
    Ok(dir.join("config.json"))
}

/// The file's content. Its methods take registries in the form of `Reference::registry`.
pub struct ConfigFile {
    path: PathBuf,
    root: Map<String, Value>,
}

impl ConfigFile {
    /// A missing or blank file reads as an empty one.
    pub fn read(path: PathBuf) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|file| file.take(JSON_BYTES + 1).read_to_end(&mut bytes)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(Error::io(format!("cannot read {}", path.display()))(error));
            }
            _ => {}
        }
        let root = parse(&bytes).map_err(|error| error.within(path.display()))?;
        Ok(Self { path, root })
    }

    pub fn get(&self, registry: &str) -> Result<Option<Credentials>, Error> {
        if let Some(helper) = self.helper(registry)?
            && let Some(credentials) = helper.get(&self.key(registry))?
        {
            return Ok(Some(credentials));
        }
        for (key, entry) in self.entries("auths", registry) {
            let credentials = parse_entry(entry).map_err(|error| {
                error.within(format!("{}, at \"{}\"", self.path.display(), printable(key)))
            })?;
            if !credentials.is_empty() {
                return Ok(Some(credentials));
            }
        }
        Ok(None)
    }

    pub fn store(mut self, registry: &str, credentials: &Credentials) -> Result<(), Error> {
        if credentials.username.contains(':') {
            return Err(invalid!("a user name cannot contain ':'"));
        }
        let key = usual_key(registry);
        let mut entry = json!({});
        if let Some(helper) = self.helper(registry)? {
            helper.store(key, credentials)?;
        } else {
            entry["auth"] = credentials.encoded().into();
            if !credentials.identity_token.is_empty() {
                entry["identitytoken"] = credentials.identity_token.as_str().into();
            }
        }
        self.remove_entries(registry);
        self.root.entry("auths").or_insert(Value::Null)[key] = entry;
        self.write()
    }

    pub fn erase(mut self, registry: &str) -> Result<bool, Error> {
        let key = self.key(registry);
        let mut found = false;
        if let Some(helper) = self.helper(registry)?
            && helper.get(&key)?.is_some()
        {
            helper.erase(&key)?;
            found = true;
        }
        if self.remove_entries(registry) {
            self.write()?;
            found = true;
        }
        Ok(found)
    }

    /// A section's entries for the registry under any spelling, Docker's own first.
    fn entries(&self, section: &str, registry: &str) -> Vec<(&String, &Value)> {
        let all = self.root.get(section).and_then(Value::as_object).into_iter().flatten();
        let mut entries: Vec<_> = all.filter(|(key, _)| is_key_for(key, registry)).collect();
        entries.sort_by_key(|(key, _)| *key != usual_key(registry));
        entries
    }

    /// The name under which a helper would have the registry's credentials.
    fn key(&self, registry: &str) -> String {
        let entries = self.entries("auths", registry);
        entries.first().map_or(usual_key(registry), |(key, _)| key).to_owned()
    }

    fn helper(&self, registry: &str) -> Result<Option<Helper>, Error> {
        let own = self.entries("credHelpers", registry).first().map(|(_, name)| *name);
        let name = own.or(self.root.get("credsStore")).and_then(Value::as_str);
        name.filter(|name| !name.is_empty()).map(|name| Helper::named(name, &self.path)).transpose()
    }

    fn remove_entries(&mut self, registry: &str) -> bool {
        let Some(Value::Object(auths)) = self.root.get_mut("auths") else { return false };
        let before = auths.len();
        auths.retain(|key, _| !is_key_for(key, registry));
        auths.len() < before
    }

    fn write(&self) -> Result<(), Error> {
        // If the file is a link, as into a folder of dotfiles, it stays one.
        let path = fs::canonicalize(&self.path).unwrap_or_else(|_| self.path.clone());
        let replace = || -> io::Result<()> {
            let dir = path.parent().unwrap_or(Path::new("."));
            DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
            // A temporary file is readable by its owner alone from the start.
            let mut file = NamedTempFile::new_in(dir)?;
            file.write_all(&serde_json::to_vec_pretty(&self.root)?)?;
            file.write_all(b"\n")?;
            if let Ok(old) = fs::metadata(&path) {
                // Under sudo this leaves the file with its user. Others cannot, and need not.
                let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
            }
            file.as_file().sync_all()?;
            file.persist(&path)?;
            Ok(())
        };
        replace().map_err(Error::io(format!("cannot write {}", path.display())))
    }
}

fn usual_key(registry: &str) -> &str {
    if registry == DOCKER_HUB { "https://index.docker.io/v1/" } else { registry }
}

fn is_key_for(key: &str, registry: &str) -> bool {
    !key.trim().is_empty() && parse_registry(key).is_ok_and(|r| r.eq_ignore_ascii_case(registry))
}

fn parse(bytes: &[u8]) -> Result<Map<String, Value>, Error> {
    check_json_size(bytes.len() as u64)?;
    let text = ignite_parse::text::decode_file(bytes).map_err(|error| invalid!("{error}"))?;
    if text.trim().is_empty() {
        return Ok(Map::new());
    }
    // A syntax error gives a place, where a type error would quote what may be a secret.
    match serde_json::from_str(&text).map_err(|error| invalid!("malformed JSON: {error}"))? {
        Value::Object(root) if root.get("auths").is_none_or(|a| a.is_object() || a.is_null()) => {
            Ok(root)
        }
        _ => Err(invalid!("the file and its \"auths\" must each be a JSON object")),
    }
}

fn parse_entry(entry: &Value) -> Result<Credentials, Error> {
    // Go matches field names in any case, so files that work with Docker may have any.
    let field = |name: &str| {
        let mut fields = entry.as_object().into_iter().flatten();
        match fields.find(|(key, _)| key.eq_ignore_ascii_case(name)) {
            None | Some((_, Value::Null)) => Ok(String::new()),
            Some((_, Value::String(text))) => Ok(text.clone()),
            Some(_) => Err(invalid!("\"{name}\" must be a string")),
        }
    };
    let mut auth = field("auth")?;
    auth.retain(|character| character != '=' && !character.is_whitespace());
    let (username, password) = if auth.is_empty() {
        (field("username")?, field("password")?)
    } else {
        let pair = STANDARD_NO_PAD.decode(auth).ok().and_then(|b| String::from_utf8(b).ok());
        let (username, password) = (pair.as_deref().and_then(|pair| pair.split_once(':')))
            .ok_or_else(|| invalid!("\"auth\" is not USER:PASSWORD in base64; log in again"))?;
        // `echo USER:PASSWORD | base64` leaves a newline in.
        (username.to_owned(), password.trim_end_matches(['\r', '\n', '\0']).to_owned())
    };
    Ok(Credentials { username, password, identity_token: field("identitytoken")? })
}
