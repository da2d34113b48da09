//! Fuzz targets: a whole project, from its files to a deployment, and variables alone.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::{fs, io};

use ignite_seeded::Target;

use crate::budget::Budget;
use crate::dotenv::EnvFile;
use crate::interpolate::{Interpolator, Variables};
use crate::node::Place;
use crate::{Options, deployment, load, to_yaml, words, yaml};

/// The input is the [`FILES`], with a [`SEPARATOR`] between them.
pub const PROJECT: Target = Target { name: "compose", seeds: project_seeds, run: project };
pub const VARIABLES: Target = Target { name: "compose_env", seeds: variable_seeds, run: variables };

const FILES: [&str; 4] = ["compose.yaml", ".env", "other.yaml", "compose.override.yaml"];
const SEPARATOR: u8 = 0x1c;

thread_local! {
    static HOME: RefCell<PathBuf> = const { RefCell::new(PathBuf::new()) };
}

/// Keeps a mutated project from opening the host's files and devices.
pub fn confine(path: &Path) -> io::Result<()> {
    let is_inside = HOME.with_borrow(|home| path.starts_with(home));
    if is_inside { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
}

fn outer() -> Variables {
    [("SET", "value"), ("EMPTY", "")].map(|(name, value)| (name.into(), value.into())).into()
}

fn project(input: &[u8]) -> bool {
    let folder = ignite_seeded::folder();
    HOME.set(folder.path().into());
    for (name, content) in FILES.iter().zip(input.split(|&byte| byte == SEPARATOR)) {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let options = Options { dir: folder.path().into(), variables: outer(), ..Options::default() };
    let Ok(project) = load(&options) else { return false };
    let printed = to_yaml(&project.document);
    if let Err(error) = yaml::parse(&printed, &Place::default(), &Budget::default()) {
        assert!(!error.0.contains("invalid YAML"), "it printed what it cannot read: {error}");
    }
    deployment(&options, None).is_ok()
}

fn variables(input: &[u8]) -> bool {
    let (text, outer) = (String::from_utf8_lossy(input), outer());
    let (budget, unset, at) = (&Budget::default(), &RefCell::default(), Place::default());
    let filler = Interpolator { lookup: &|name| outer.get(name), budget, unset };
    assert_eq!(filler.fill(&text.replace('$', "$$"), &at).unwrap(), text);
    let _ = (filler.fill(&text, &at), words(&text));
    let parse = |is_raw| {
        EnvFile { outer: &outer, budget, unset, is_raw }.parse(
            &text,
            at.clone(),
            &mut Variables::new(),
        )
    };
    let _ = parse(true);
    parse(false).is_ok()
}

fn variable_seeds() -> Vec<Vec<u8>> {
    let quotes = "# note\nV='a b' # c\nexport W=\"x\\n$V\\$\nz\"\nX : é#2 # 3\nSET\n";
    vec![quotes.into(), "A=${B:-${SET:+{x}}}$$${EMPTY?no}${C-$SET}\nD=$A${A:?}\n".into()]
}

const SERVICE: &str = r#"name: app
x-base: &base {image: "app:${TAG:-1}", restart: "on-failure:3", init: true, tty: yes}
services:
  web:
    <<: *base
    command: sh -c 'a "b"'
    environment: [SET, A=$SET]
    ports: ["8000-8002:80-82/udp", 90, {target: 1, published: "2", mode: host}]
    volumes: ["data:/data:ro,nocopy", {type: tmpfs, target: /t, tmpfs: {size: 1.5m, mode: 0755}}]
    networks: {front: {aliases: [w], priority: 1}}
    extra_hosts: ["gate:10.0.0.1"]
    secrets: [key, {source: key, target: k, uid: "1", mode: 0440}]
    healthcheck: {test: exit 0, interval: 1m30s, retries: 3}
    stop_grace_period: 1.5s
    sysctls: {net.core.somaxconn: 9}
    tmpfs: /run:size=1m
    x-vm: {vcpus: 2, memory: 1g, snapshot_interval: 1h}
networks: {front: {ipam: {config: [{subnet: 10.9.0.0/24}]}}}
volumes: {data: }
secrets: {key: {environment: SET}}
"#;

const POLICY: &str = "services:
  db:
    image: db
    depends_on: {job: {condition: service_completed_successfully}}
    deploy:
      replicas: 2
      labels: [a=b]
      resources: {limits: {cpus: '0.5', memory: 64M}, reservations: {memory: 1k}}
      update_config: {parallelism: 2, delay: 10s, order: start-first, max_failure_ratio: 0.1}
      restart_policy: {condition: any, window: 2m, max_attempts: 1}
      placement: {constraints: [node.role == manager], preferences: [{spread: node.labels.a}]}
  job: {image: job, deploy: {mode: replicated-job}, logging: {options: {max-size: 1m}}}
  off: {build: {context: ., args: [A]}, profiles: [debug], volumes: ['./a:/b:z', 'C:\\a:/c']}
";

const RARE: &str = r#"version: "3.9"
services:
  a:
    image: a
    entrypoint: [sh, 1.10]
    labels: {"\uFFFD\x41\u2029": '\'}
    hostname: h
    user: "1:2"
    working_dir: /w
    read_only: true
    stdin_open: on
    stop_signal: SIGINT
    scale: 2
    cpus: 1.5
    mem_limit: 1gib
    shm_size: 64m
    ulimits: {nofile: {soft: 1, hard: 2}}
    env_file: [{path: none, required: false, format: raw}]
    depends_on: [b]
    networks: [out]
    volumes: [kept:/k, /anonymous]
    configs: [{source: c, target: /c}]
    healthcheck: {test: [CMD, x], timeout: 1ms, start_period: 1d, disable: false}
  b:
    extends: c
    deploy: {mode: global, endpoint_mode: dnsrr, rollback_config: {monitor: 1s, failure_action: pause}}
  c: {image: c, restart: unless-stopped, expose: ["1"], extra_hosts: {h: 10.0.0.2}}
networks: {out: {external: {name: lan}}}
volumes: {kept: {name: k, external: true}}
configs:
  c:
    content: >-
      folded
"#;

const MOUNTS: &str = "services:
  a:
    image: a
    volumes: ['.:/app:ro,rprivate', /app/node_modules, '~/b:/b', nas:/n, bound:/d]
  b:
    image: b
    volumes_from: ['a2:ro']
    volumes: [{type: bind, source: /c, target: /c, bind: {create_host_path: false}}]
  a2: {image: a, volumes: [nas:/n]}
volumes:
  nas: {driver: local, driver_opts: {type: nfs, o: 'addr=nas,rw', device: ':/x'}}
  bound: {driver_opts: {type: none, o: bind, device: ./d}}
";

const SEVERAL: [&str; 4] = [
    "include: [other.yaml]
services:
  web: {extends: {file: other.yaml, service: base}, env_file: .env, dns: a, configs: [c]}
configs: {c: {file: .env}}",
    "TAG='2'",
    "services: {base: {image: 'a:$TAG', ports: [80], labels: {a: b}}}",
    "services: {web: {dns: !reset [], ports: !override [81]}}\n---\nname: |-\n  two\n",
];

fn project_seeds() -> Vec<Vec<u8>> {
    let utf16 = "\u{feff}services: {a: {image: b}}".encode_utf16().flat_map(u16::to_le_bytes);
    let long = format!("services: {{a: {{image: b, labels: [{}=v]}}}}", "k".repeat(1000));
    vec![
        SERVICE.into(),
        POLICY.into(),
        RARE.into(),
        MOUNTS.into(),
        long.into(),
        SEVERAL.map(str::as_bytes).join(&SEPARATOR),
        utf16.collect(),
    ]
}

#[test]
fn a_mutated_project_is_deployed_or_refused() {
    PROJECT.check(300);
}

#[test]
fn mutated_variables_are_read_or_refused() {
    VARIABLES.check(2000);
}
