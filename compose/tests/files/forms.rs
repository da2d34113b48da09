use ignite_compose::to_yaml;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use crate::{service, try_files, try_text, web};

#[test]
fn variables_follow_the_specification() {
    for (written, meant) in [
        ("${UNSET:-${SET}}", "value"),
        ("${SET:-${UNSET:?never}}x", "valuex"),
        ("${EMPTY-a}|${EMPTY:-b}|${UNSET-c}", "|b|c"),
        ("${EMPTY+a}|${EMPTY:+b}|${UNSET+c}|${SET:+d}", "a|||d"),
        ("${EMPTY?no}$SET.$UNSET", "value."),
        ("$$SET $1 a$", "$$SET $$1 a$$"),
        ("${UNSET:-{a:{b}}}", "{a:{b}}"),
        ("$COMPOSE_PROJECT_NAME", "app"),
    ] {
        assert_eq!(service(&format!("user: '{written}'"))["user"], meant, "{written}");
    }
}

#[test]
fn a_command_is_split_with_no_shell_added() {
    let found = service("entrypoint: ''\ncommand: sh -c 'a \"b\" && c' \"d\\\"\\n\" e\\ f '' a#b");
    assert_eq!(found["entrypoint"], json!([]));
    assert_eq!(found["command"], json!(["sh", "-c", "a \"b\" && c", "d\"\\n", "e f", "", "a#b"]));
    assert_eq!(service("command: [sleep, 1.10]")["command"], json!(["sleep", "1.10"]));
}

#[test]
fn no_value_is_the_clients_and_an_empty_one_is_empty() {
    let meant = json!({ "SET": "value", "UNSET": null, "BAR": "", "N": "010" });
    assert_eq!(service("environment: [SET, UNSET, BAR=, N=010]")["environment"], meant);
    assert_eq!(
        service("environment:\n  SET:\n  UNSET:\n  BAR: ''\n  N: 010")["environment"],
        meant
    );
}

#[test]
fn env_files_lose_their_quotes_in_any_encoding() {
    let compose =
        web("user: $WHO\nenv_file: [vars, {path: none, required: false}]\nenvironment: [OWN=mine]");
    let vars =
        "# note\nV='a b' # c\nexport W=\"x\\n$V\\$\nz\"\nX = é#2 # 3\nY='$V'\nOWN=file\nGONE\n";
    let meant = json!({ "V": "a b", "W": "x\na b$$\nz", "X": "é#2", "Y": "$$V", "OWN": "mine" });
    let savings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for save in savings {
        let [compose, vars, env] = [&compose, vars, "WHO=me"].map(save);
        let found =
            try_files(&[("compose.yaml", &compose), ("vars", &vars), (".env", &env)], &[]).unwrap();
        assert_eq!(found["services"]["web"]["environment"], meant);
        assert_eq!(found["services"]["web"]["user"], "me");
    }
}

#[test]
fn numbers_may_be_text_and_units_have_one_spelling() {
    let port = |target, published: &str| json!({ "mode": "ingress", "protocol": "tcp", "target": target, "published": published });
    let ports =
        service("ports: [22:22, '80-81:90-91', {target: '5', published: 6}, 7-9:1]")["ports"]
            .take();
    assert_eq!(
        ports,
        json!([port(22, "22"), port(90, "80"), port(91, "81"), port(5, "6"), port(1, "7-9")])
    );
    let six = service("ports: ['[::1]::53/UDP']")["ports"][0].take();
    assert_eq!(
        six,
        json!({ "mode": "ingress", "protocol": "udp", "target": 53, "host_ip": "::1" })
    );

    let found = service(
        "cpus: '0.5'\nmemory: 1.5G\nstop_grace_period: 90s\ntty: yes\nvm: {vcpus: '2', memory: 1m}",
    );
    for (key, meant) in [
        ("cpus", json!(0.5)),
        ("mem_limit", json!("1610612736")),
        ("stop_grace_period", json!("1m30s")),
        ("tty", json!(true)),
        ("x-vm", json!({ "vcpus": 2, "memory": "1048576" })),
    ] {
        assert_eq!(found[key], meant);
    }
}

const RICH: &str = "version: '3.8'
x-base: &base {image: base, restart: always}
x-more: &more {image: more, user: root}
services:
  db:
    <<: [*base, *more]
    restart: 'no'
    healthcheck: {test: pg_isready -q, interval: 1500ms}
    volumes: [data:/data:ro, ../conf:/conf:z, /cache]
    secrets: [key, {source: key, target: other, mode: 0440}]
  web:
    <<: *base
    depends_on: [db]
    networks: {front: {aliases: [www]}}
    extra_hosts: {gate: '::1'}
    command: echo $$HOME
networks: {front: {external: {name: lan}}, unused: }
volumes: {data: }
secrets: {key: {file: key.txt}}
";

#[test]
fn the_long_form_is_complete_and_reads_back_unchanged() {
    let found = try_text(RICH).unwrap();
    let (db, web) = (&found["services"]["db"], &found["services"]["web"]);
    assert_eq!([&db["image"], &db["user"], &db["restart"]], ["base", "root", "no"]);
    assert_eq!(
        db["healthcheck"],
        json!({ "test": ["CMD-SHELL", "pg_isready -q"], "interval": "1.5s" })
    );
    let mounts = json!([
        { "type": "volume", "source": "data", "target": "/data", "read_only": true, "volume": {} },
        { "type": "bind", "source": "/conf", "target": "/conf", "bind": { "create_host_path": true, "selinux": "z" } },
        { "type": "volume", "target": "/cache", "volume": {} },
    ]);
    assert_eq!(db["volumes"], mounts);
    assert_eq!(
        [&db["secrets"][0]["target"], &db["secrets"][1]["mode"]],
        [&json!("/run/secrets/key"), &json!(0o440)]
    );
    assert_eq!(
        web["depends_on"],
        json!({ "db": { "condition": "service_started", "required": true } })
    );
    assert_eq!(web["extra_hosts"], json!(["gate=::1"]));
    let networks = json!({ "default": { "name": "app_default", "ipam": {} }, "front": { "name": "lan", "external": true, "ipam": {} } });
    assert_eq!(found["networks"], networks);
    assert_eq!(found["secrets"], json!({ "key": { "name": "app_key", "file": "/app/key.txt" } }));
    for printed in [to_yaml(&found), found.to_string()] {
        assert_eq!(try_text(&printed).unwrap(), found);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_text_is_printed_so_that_it_reads_back(key in "(?s).{0,6}", value in "(?s).{0,12}|[ :#$~0-9a-z.-]{0,5}") {
        let labels = json!({ key: value.replace('$', "$$") });
        let printed = to_yaml(&json!({ "services": { "web": { "image": "app", "labels": labels } } }));
        prop_assert_eq!(&try_text(&printed).unwrap()["services"]["web"]["labels"], &labels);
    }

    #[test]
    fn a_mangled_file_is_read_or_refused_with_its_name(at in 0..RICH.len(), cut in 0..9_usize, new in "[ \n:&*$'\"{}\\[\\],é!-]{0,4}") {
        let mangled = format!("{}{new}{}", &RICH[..at], &RICH[(at + cut).min(RICH.len())..]);
        if let Err(error) = try_text(&mangled) {
            prop_assert!(error.starts_with("/app/compose.yaml:"), "{}", error);
        }
    }
}

#[test]
fn long_keys_and_characters_that_yaml_forbids_are_printed_so_that_they_read_back() {
    for key in ["k".repeat(1023), "k".repeat(1025), "\t".repeat(200), "\u{fffe}\u{ffff}".into()] {
        let web = json!({ "image": "app", "labels": { &key: "v" }, "devices": [{ &key: ["v"] }] });
        let found = try_text(&to_yaml(&json!({ "services": { "web": web } }))).unwrap();
        for part in ["labels", "devices"] {
            assert_eq!(found["services"]["web"][part], web[part]);
        }
    }
}

#[test]
fn layouts_that_docker_accepts_are_read() {
    let found = service(
        "command: [\n  \"cat\", -,\n  \"x\"\n]\nvolumes: ['C:\\a:D:\\b:ro', ./a:/b, ./c:/b/]",
    );
    assert_eq!(found["command"], json!(["cat", "-", "x"]));
    assert_eq!(
        [&found["volumes"][0]["target"], &found["volumes"][1]["source"]],
        ["D:\\b", "/app/c"]
    );
    assert!(try_text("services: {x-ray: {image: a}}").unwrap()["services"]["x-ray"].is_object());
}
