//! etcd, on the same hosts as the swarm. Its peers talk in plaintext.

use std::cell::RefCell;
use std::fs;

use anyhow::{Context, Result};
use prost::Message;
use rustix::process::Signal;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Channel, Endpoint};

use super::store::Store;
use crate::process::{Process, Tool};
use crate::swarm::Node;

pub const ETCD: Tool = Tool::new("etcd", "etcd-server");
/// etcd names a local socket as it would a host and port.
const SOCKET: &str = "client:0";

#[derive(Message)]
struct Put {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Message)]
struct Status {
    #[prost(message, tag = "1")]
    header: Option<Header>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member_id: u64,
}

pub struct Etcd<'a> {
    hosts: &'a [Node],
    election_timeout_ms: Option<u64>,
    members: Vec<(Channel, RefCell<Option<Process>>)>,
}

impl<'a> Etcd<'a> {
    /// No member runs yet. With no timeout given, it has its default settings.
    pub fn new(hosts: &'a [Node], election_timeout_ms: Option<u64>) -> Result<Self> {
        let member = |host: &Node| {
            fs::create_dir_all(host.file("etcd"))?;
            let socket = format!("unix://{}", host.file("etcd").join(SOCKET).display());
            Ok((Endpoint::from_shared(socket)?.connect_lazy(), RefCell::default()))
        };
        Ok(Self {
            hosts,
            election_timeout_ms,
            members: hosts.iter().map(member).collect::<Result<_>>()?,
        })
    }

    async fn call<A: Message + Default + 'static>(
        &self,
        host: usize,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<A> {
        let mut client = tonic::client::Grpc::new(self.members[host].0.clone());
        client.ready().await?;
        let (path, codec) = (PathAndQuery::from_static(method), tonic_prost::ProstCodec::default());
        Ok(client.unary(tonic::Request::new(request), path, codec).await?.into_inner())
    }
}

impl Store for Etcd<'_> {
    fn start(&self, host: usize) -> Result<()> {
        let url = |host: &Node| format!("http://{}:2380", host.address);
        let all: Vec<_> =
            self.hosts.iter().map(|host| format!("{}={}", host.name, url(host))).collect();
        let node = &self.hosts[host];
        let words = format!(
            "--name {} --data-dir data --initial-cluster {} --listen-peer-urls {peer} \
             --initial-advertise-peer-urls {peer} --listen-client-urls unix://{SOCKET} \
             --advertise-client-urls unix://{SOCKET}",
            node.name,
            all.join(","),
            peer = url(node)
        );
        let _ = fs::remove_file(node.file("etcd").join(SOCKET));
        // Ignite's heartbeat is a fifth of its timeout too.
        let timings = |ms| format!("--election-timeout {ms} --heartbeat-interval {}", ms / 5);
        let timings = self.election_timeout_ms.map(timings).unwrap_or_default();
        let job = ETCD.job(&words)?.words(&timings).dir(&node.file("etcd")).inside(&node.netns);
        self.members[host].1.replace(Some(job.spawn()?));
        Ok(())
    }

    fn kill(&self, host: usize) {
        self.members[host].1.take().iter_mut().for_each(|member| member.signal(Signal::KILL));
    }

    async fn write(&self, through: usize, value: String) -> Result<()> {
        let put = Put { key: self.hosts[through].name.clone(), value };
        self.call(through, "/etcdserverpb.KV/Put", put).await
    }

    async fn leads(&self, host: usize) -> Result<bool> {
        let status: Status = self.call(host, "/etcdserverpb.Maintenance/Status", ()).await?;
        Ok(status.header.context("etcd sent no header")?.member_id == status.leader)
    }
}
