//! HTTP requests through ingress and through HAProxy, which share a node's namespace and a backend.
//! The client, the proxies and the backend are each on a node of their own.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::{Rate, nginx};
use crate::host::patience;
use crate::process::{Job, Process, Tool, eventually};
use crate::swarm::{Node, Swarm};
use crate::vm::Vm;

pub const WRK: Tool = Tool::new("wrk", "wrk");
pub const HAPROXY: Tool = Tool::new("haproxy", "haproxy");

const NATIVE_PORT: u16 = 8080;
const PUBLISHED_PORT: u16 = 8081;
const HAPROXY_PORT: u16 = 8082;
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// Has wrk end its output with a line of JSON. It adds no work to a request.
const SUMMARY_SCRIPT: &str = r#"function done(summary)
    local e = summary.errors
    print(string.format('{"microseconds":%d,"requests":%d,"refused":%d,"broken":%d}',
        summary.duration, summary.requests, e.status, e.connect + e.read + e.write + e.timeout))
end
"#;

#[derive(Deserialize)]
struct Summary {
    microseconds: u64,
    requests: u64,
    /// Answered, but not with a success.
    refused: u64,
    broken: u64,
}

#[derive(Clone, Copy)]
pub enum Mode {
    KeepAlive,
    /// A connection for each request.
    Close,
}

pub struct Proxies<'a> {
    swarm: &'a Swarm,
    /// For each side, where the client runs and what it connects to.
    routes: [(&'a Node, SocketAddr); 3],
    _servers: Vec<Process>,
}

impl<'a> Proxies<'a> {
    /// A node's ingress serves only VMs, so here the same code runs in a child of ours.
    pub async fn before_native(swarm: &'a Swarm) -> Result<Self> {
        let [client, front, back] = [0, 1, 2].map(|index| &swarm.nodes[index]);
        let words =
            format!("proxy {NATIVE_PORT} {} {}:{}", front.address, back.address, nginx::PORT);
        let ours = Job::new(&env::current_exe()?, &words).inside(&front.netns).spawn()?;
        let servers = vec![ours, nginx::start(swarm, back)?];
        let path = [front.address, back.address];
        Self::complete(swarm, [client, front], NATIVE_PORT, path, servers).await
    }

    pub async fn before_vm(swarm: &'a Swarm) -> Result<Self> {
        let image = swarm.load(&nginx::pack_image(swarm).await?).await?;
        let words =
            format!("service create --name web -p {PUBLISHED_PORT}:{} {image}", nginx::PORT);
        swarm.ignite(&words).output().await?;
        let vm = Vm::find(&swarm.nodes, "web.1").await?.info;
        let others: Vec<_> = swarm.nodes.iter().filter(|node| node.name != vm.node).collect();
        let [client, front] = [others[0], others[1]];
        let backend = vm.ip.parse().context("the backend's VM has no address")?;
        let path = [front.overlay_address().await?, backend];
        Self::complete(swarm, [client, front], PUBLISHED_PORT, path, Vec::new()).await
    }

    /// Starts HAProxy on the path that ingress takes, and waits until every route gives the page.
    async fn complete(
        swarm: &'a Swarm,
        [client, front]: [&'a Node; 2],
        our_port: u16,
        [source, backend]: [Ipv4Addr; 2],
        mut servers: Vec<Process>,
    ) -> Result<Self> {
        let backend = SocketAddr::from((backend, nginx::PORT));
        let settings = format!(
            "global\n maxconn 2048\n\
             listen web\n mode tcp\n bind :{HAPROXY_PORT}\n \
             timeout connect 10s\n timeout client 1m\n timeout server 1m\n \
             server only {backend} source {source}\n"
        );
        fs::write(swarm.file("haproxy.cfg"), settings)?;
        fs::write(swarm.file("summary.lua"), SUMMARY_SCRIPT)?;
        let haproxy = HAPROXY.job("-db -f")?.arg(swarm.file("haproxy.cfg"));
        servers.push(haproxy.inside(&front.netns).spawn()?);

        let through = |port| (client, SocketAddr::from((front.address, port)));
        let routes = [through(our_port), through(HAPROXY_PORT), (front, backend)];
        for (node, address) in routes {
            let check = async || {
                servers.iter_mut().try_for_each(Process::check_alive)?;
                let page = timeout(TRY_AGAIN_AFTER, fetch_page(node, address)).await;
                Ok(page.context("no answer").flatten())
            };
            eventually(&format!("a page from {address}"), check).await?;
        }
        Ok(Self { swarm, routes, _servers: servers })
    }

    pub async fn measure(
        &self,
        side: usize,
        mode: Mode,
        connections: u16,
        duration: Duration,
    ) -> Result<Rate> {
        let ((node, address), seconds) = (self.routes[side], duration.as_secs());
        let words = format!("-t 1 -c {connections} -d {seconds} --timeout 10 -s summary.lua");
        let wrk = match mode {
            Mode::KeepAlive => WRK.job(&words)?,
            Mode::Close => WRK.job(&words)?.arg("-H").arg("Connection: close"),
        };
        let wrk = wrk.arg(format!("http://{address}/")).dir(&self.swarm.file(""));
        rate_of(&wrk.inside(&node.netns).spawn()?.finish(duration + patience()).await?)
    }
}

async fn fetch_page(node: &Node, address: SocketAddr) -> Result<()> {
    let (mut stream, mut answer) = (node.dial(address).await?, String::new());
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
    stream.read_to_string(&mut answer).await?;
    ensure!(answer.ends_with(nginx::PAGE), "the answer was {answer:?}");
    Ok(())
}

fn rate_of(output: &str) -> Result<Rate> {
    let Summary { microseconds, requests, refused, broken } =
        serde_json::from_str(output.lines().next_back().unwrap_or_default())
            .context("cannot read wrk's result")?;
    let per_second = requests.saturating_sub(refused) as f64 * 1e6 / microseconds.max(1) as f64;
    Ok(Rate { per_second, errors: refused + broken })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_successful_requests_count() {
        let summary = r#"{"microseconds":2000000,"requests":110,"refused":10,"broken":3}"#;
        let rate = rate_of(&format!("Requests/sec: 55\n{summary}\n")).unwrap();
        assert_eq!((rate.per_second, rate.errors), (50.0, 13));
        assert!(rate_of("unable to connect\n").is_err());
    }
}
