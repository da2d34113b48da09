use serde_json::json;

use crate::{try_files, web};

#[test]
fn a_later_file_merges_replaces_and_resets() {
    let first = web(
        "command: a b\nports: ['1:1']\ndns: one\nuser: me\ncap_add: [A]\nvolumes: [./a:/data]\nenvironment: [A=1, B=2]",
    );
    let second = "services:\n  web:\n    command: c\n    ports: ['1:1', '2:2']\n    dns: [one, two]\n    user: !reset\n    \
                  cap_add: !override [B]\n    volumes: [./b:/data]\n    environment: {B: 3}";
    let found =
        try_files(&[("a.yaml", first.as_bytes()), ("sub/b.yaml", second.as_bytes())], &[]).unwrap();
    let web = &found["services"]["web"];
    assert_eq!(
        json!([web["command"], web["dns"], web["cap_add"]]),
        json!([["c"], ["one", "two"], ["B"]])
    );
    assert_eq!(web["environment"], json!({ "A": "1", "B": "3" }));
    assert!(web.get("user").is_none() && web["ports"].as_array().unwrap().len() == 2);
    assert!(web["volumes"][0]["source"] == "/app/b" && web["volumes"][1].is_null());
}

#[test]
fn extended_and_included_files_keep_their_own_folders() {
    let main = "include: [db/db.yml]\nservices:\n  web:\n    extends: {file: lib/lib.yml, service: top}\n    user: me\n    depends_on: [db]";
    let files: [(&str, &[u8]); 4] = [
        ("compose.yaml", main.as_bytes()),
        (
            "lib/lib.yml",
            b"services:\n  base: {build: ., user: root}\n  top: {extends: base, tty: true}",
        ),
        ("db/db.yml", b"services:\n  db: {image: 'pg:$TAG', volumes: [./data:/data]}"),
        ("db/.env", b"TAG=15"),
    ];
    let found = try_files(&files, &[]).unwrap();
    let (web, db) = (&found["services"]["web"], &found["services"]["db"]);
    assert_eq!(
        json!([web["build"]["context"], web["user"], web["tty"]]),
        json!(["/app/lib", "me", true])
    );
    assert_eq!([&db["image"], &db["volumes"][0]["source"]], ["pg:15", "/app/db/data"]);
}

#[test]
fn a_service_with_profiles_needs_one_of_them() {
    let text = web("profiles: [debug]");
    for (profiles, is_there) in [("", false), ("other,debug", true), ("*", true)] {
        let found =
            try_files(&[("compose.yaml", text.as_bytes())], &[("COMPOSE_PROFILES", profiles)])
                .unwrap();
        assert_eq!(found["services"].get("web").is_some(), is_there);
    }
}

#[test]
fn a_file_may_fill_what_an_earlier_one_reset_or_included() {
    let files: [(&str, &[u8]); 5] = [
        ("base.yml", b"services: {web: {build: {}, command: a, dns: one, logging: {driver: a, options: {b: c}}}}"),
        ("1.yaml", b"include: [base.yml]\nservices: {web: {dns: !reset [], command: null, logging: {driver: z}}}"),
        ("2.yaml", b"services: {web: {dns: two, environment: {H: db}, env_file: vars}}"),
        ("3.yaml", b"services: {off: {image: a, profiles: [x], env_file: gone}}"),
        ("vars", b"URL=//$H/"),
    ];
    let web = try_files(&files, &[]).unwrap()["services"]["web"].take();
    assert_eq!(
        json!([web["dns"], web["command"], web["logging"]]),
        json!([["two"], null, { "driver": "z" }])
    );
    assert_eq!(web["environment"]["URL"], "//db/");
}
