//! A real `docker-registry` on the loopback of one node's namespace, holding the Redis image.

use std::fs;

use super::command::IGNITE;
use super::{Command, Running, Swarm, image};

/// The password is `secret`.
const USERS: &str = "tester:$2b$04$QiV8hgp7SQaFYlgEYD.see6MnaYN0snmPhHCgEva1b6xRWjSv0OQW\n";

pub struct Registry<'a> {
    swarm: &'a Swarm,
    node: &'a str,
    _server: Running,
}

impl<'a> Registry<'a> {
    pub const ADDRESS: &'static str = "127.0.0.1:5000";
    pub const REDIS: &'static str = "127.0.0.1:5000/redis:7";

    pub fn start(swarm: &'a Swarm, node: &'a str) -> Self {
        let [config, users, storage] =
            ["registry.yml", "registry-users", "registry"].map(|name| swarm.file(name));
        let settings = serde_json::json!({
            "version": "0.1",
            "http": { "addr": Self::ADDRESS },
            "storage": { "filesystem": { "rootdirectory": storage } },
            "auth": { "htpasswd": { "realm": "tests", "path": users } },
        });
        fs::write(&config, settings.to_string()).unwrap();
        fs::write(&users, USERS).unwrap();
        let server = swarm.inside(node, "setpriv").args("--pdeathsig KILL docker-registry serve");
        let server = server.arg(&config).spawn();
        server.expect("listening on");
        swarm
            .inside(node, "skopeo")
            .args("--insecure-policy copy --dest-tls-verify=false --dest-creds tester:secret")
            .arg(format!("oci:{}:7", image("redis").display()))
            .arg(format!("docker://{}", Self::REDIS))
            .ok();
        Self { swarm, node, _server: server }
    }

    /// `ignite login`, which takes the password on standard input.
    pub fn login(&self) -> Command {
        self.swarm
            .inside(self.node, IGNITE)
            .args("login -u tester --password-stdin")
            .arg(Self::ADDRESS)
    }
}
