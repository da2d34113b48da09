//! Docker's `config.json`, and credential helpers.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use serde_json::{Value, json};

use super::support::{Bench, assert_fails, assert_invalid, password, run};
use crate::docker_config::file::ConfigFile;
use crate::docker_config::helper::Helper;
use crate::{Credentials, Error, ErrorKind};

/// `ann:pa:ss`
const AUTH: &str = "YW5uOnBhOnNz";

fn lookup(content: impl AsRef<[u8]>, registry: &str) -> Result<Option<Credentials>, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    ConfigFile::read(file.path().into())?.get(registry)
}

#[test]
fn a_registry_is_found_under_every_spelling_and_no_other() {
    let cases = [
        ("https://index.docker.io/v1/", "docker.io", true),
        ("registry-1.docker.io", "docker.io", true),
        ("http://R.example:5000/v2/", "r.example:5000", true),
        ("r.example:5000", "r.example", false),
        ("r.example.evil.example", "r.example", false),
        ("", "docker.io", false),
    ];
    for (key, registry, is_found) in cases {
        let file = json!({ "auths": { key: { "auth": AUTH } } }).to_string();
        assert_eq!(lookup(file, registry).unwrap(), is_found.then(|| password("ann", "pa:ss")));
    }
    let entry = json!({ "username": "u", "password": "p", "identitytoken": "t" });
    let found = lookup(json!({ "auths": { "r.example": entry } }).to_string(), "r.example");
    let expected = Credentials { identity_token: "t".into(), ..password("u", "p") };
    assert_eq!(format!("{expected:?}"), "Credentials { username: \"u\", .. }");
    assert_eq!(found.unwrap(), Some(expected));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = format!("{:#}", json!({ "auths": { "r.example": { "auth": AUTH } } }));
    for text in [format!("\u{feff}{}", text.replace('\n', "\r\n")), text] {
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(lookup(bytes, "r.example").unwrap(), Some(password("ann", "pa:ss")));
        }
    }
    assert_eq!(lookup(" \n", "r.example").unwrap(), None);
}

#[test]
fn a_broken_file_is_named_with_its_fault() {
    let cases = [
        ("{\n\"auths\": {,}}", "line 2"),
        (r#"{"auths": []}"#, "JSON object"),
        (r#"{"auths": {"r.example": {"auth": "?"}}}"#, "base64"),
        (r#"{"credsStore": "../x"}"#, "not the name of a credential helper"),
    ];
    for (text, words) in cases {
        assert_invalid(lookup(text, "r.example"), words);
    }
    let helpers = r#"{"credsStore": "ignite-absent", "credHelpers": {"r.example": "ignite-own"}}"#;
    assert_fails(lookup(helpers, "r.example"), ErrorKind::Io, "docker-credential-ignite-own");
    assert_fails(lookup(helpers, "s.example"), ErrorKind::Io, "docker-credential-ignite-absent");
}

#[test]
fn login_and_logout_keep_the_rest_of_the_file() {
    let bench = Bench::new();
    let path = bench.path("new/config.json");
    let open = || ConfigFile::read(path.clone()).unwrap();
    let content = || serde_json::from_slice::<Value>(&fs::read(&path).unwrap()).unwrap();
    assert!(!open().erase("r.example").unwrap() && !path.exists());
    open().store("docker.io", &password("ann", "pa:ss")).unwrap();
    assert_eq!(content(), json!({ "auths": { "https://index.docker.io/v1/": { "auth": AUTH } } }));

    let rest = json!({ "psFormat": "é", "auths": { "s.example": { "auth": AUTH, "email": "e" } } });
    let mut before = rest.clone();
    before["auths"]["https://r.example/v2/"] = json!({ "auth": AUTH });
    fs::write(bench.path("dotfile"), before.to_string()).unwrap();
    fs::remove_file(&path).unwrap();
    std::os::unix::fs::symlink("../dotfile", &path).unwrap();

    let token = Credentials { identity_token: "t".into(), ..password("bob", "") };
    open().store("r.example", &token).unwrap();
    assert_eq!(open().get("r.example").unwrap(), Some(token));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(open().erase("r.example").unwrap() && path.is_symlink());
    assert_eq!(content(), rest);
}

#[test]
fn helpers_store_return_and_erase_credentials() {
    const SCRIPT: &str = r#"#!/bin/sh
case $1 in
store) cat >"$0.secret" ;;
erase) rm "$0.secret" ;;
get) case $(cat) in
    locked.example) echo "the key ring is locked"; exit 1 ;;
    slow.example) exec sleep 600 ;;
    *) cat "$0.secret" 2>/dev/null || { echo "credentials not found in keychain"; exit 1; }
    esac
esac
"#;
    let bench = Bench::new();
    fs::write(bench.path("script"), SCRIPT).unwrap();
    // A file that this process wrote may still be open in another test's fork, and so not run.
    run(bench.dir.path(), "install -m 755 script helper");
    let (program, config) = (bench.path("helper"), bench.path("config.json"));
    let mut helper = Helper { program, config, timeout: Duration::from_secs(120) };

    let token = Credentials { identity_token: "t".into(), ..Credentials::default() };
    for credentials in [password("ann", "a \"b\""), token] {
        helper.store("r.example", &credentials).unwrap();
        assert_eq!(helper.get("r.example").unwrap(), Some(credentials));
        helper.erase("r.example").unwrap();
        assert_eq!(helper.get("r.example").unwrap(), None);
    }
    assert_fails(helper.get("locked.example"), ErrorKind::Unauthorized, "key ring is locked");
    helper.timeout = Duration::from_millis(100);
    assert_fails(helper.get("slow.example"), ErrorKind::Io, "no answer");
}
