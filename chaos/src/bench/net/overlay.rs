//! One TCP stream between two nodes: through the overlay, through wireguard-go, and bare.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::Rate;
use crate::host::patience;
use crate::lan::IP;
use crate::process::{Process, Tool, eventually};
use crate::swarm::{Node, Swarm};

pub const IPERF: Tool = Tool::new("iperf3", "iperf3");
pub const WIREGUARD_GO: Tool = Tool::new("wireguard-go", "wireguard-go");
pub const WG: Tool = Tool::new("wg", "wireguard-tools");

const OVERLAY_DEVICE: &str = "ignite0";
/// From the range set aside for benchmarks by RFC 2544.
const PEER_ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 1), Ipv4Addr::new(198, 18, 0, 2)];
const PEER_PORT: u16 = 51_999;

pub struct Tunnels<'a> {
    /// Of both tunnels.
    pub mtu: u64,
    ends: [&'a Node; 2],
    /// For each side, the sender's address and the receiver's.
    paths: [[Ipv4Addr; 2]; 3],
    _peers: Vec<Process>,
}

impl<'a> Tunnels<'a> {
    pub async fn start(swarm: &'a Swarm) -> Result<Self> {
        let ends = [&swarm.nodes[1], &swarm.nodes[2]];
        let ours = [ends[0].overlay_address().await?, ends[1].overlay_address().await?];
        let show = async || {
            let show = IP.job(&format!("-json link show up dev {OVERLAY_DEVICE}"))?;
            Ok(show.inside(&ends[0].netns).output().await.and_then(|links| {
                serde_json::from_str::<Value>(&links)?[0]["mtu"].as_u64().context("it is down")
            }))
        };
        let mtu = eventually("the overlay's device", show).await?;

        let keys = [ignite_net::generate_key(), ignite_net::generate_key()];
        let mut _peers = Vec::new();
        for (here, there) in [(0, 1), (1, 0)] {
            // Control sockets are named for the device, in a folder that all namespaces share.
            let device = format!("chaos{}-{here}", std::process::id());
            let (netns, settings) = (&ends[here].netns, swarm.file(&device));
            let text = format!(
                "[Interface]\nPrivateKey = {}\nListenPort = {PEER_PORT}\n\
                 [Peer]\nPublicKey = {}\nEndpoint = {}:{PEER_PORT}\nAllowedIPs = {}/32\n",
                STANDARD.encode(keys[here]),
                STANDARD.encode(ignite_net::public_key(&keys[there])),
                ends[there].address,
                PEER_ADDRESSES[there]
            );
            fs::write(&settings, text)?;
            let mut peer = WIREGUARD_GO.job("--foreground")?.arg(&device).inside(netns).spawn()?;
            let configure = async |_: &_| {
                WG.job("setconf")?.arg(&device).arg(&settings).inside(netns).output().await
            };
            peer.until(configure).await?;
            _peers.push(peer);
            for words in [
                format!("address add {}/30 dev {device}", PEER_ADDRESSES[here]),
                format!("link set {device} mtu {mtu} up"),
            ] {
                IP.job(&words)?.inside(netns).output().await?;
            }
        }
        Ok(Self { mtu, ends, paths: [ours, PEER_ADDRESSES, ends.map(|end| end.address)], _peers })
    }

    pub async fn measure(&self, side: usize, duration: Duration) -> Result<Rate> {
        let ([sender, receiver], [from, to]) = (self.ends, self.paths[side]);
        let server = IPERF.job(&format!("--server --one-off --forceflush --bind {to}"))?;
        let mut server = server.inside(&receiver.netns).spawn()?;
        let listens = async |server: &Process| {
            ensure!(server.printed().contains("listening"), "it does not listen");
            Ok(())
        };
        server.until(listens).await?;
        let words = format!("--json --client {to} --bind {from} --time {}", duration.as_secs());
        let mut client = IPERF.job(&words)?.inside(&sender.netns).spawn()?;
        let per_second = megabits_received(&client.finish(duration + patience()).await?)?;
        Ok(Rate { per_second, errors: 0 })
    }
}

fn megabits_received(output: &str) -> Result<f64> {
    let result: Value = serde_json::from_str(output).context("cannot read iperf3's result")?;
    // With `--json`, some versions exit with 0 after a failure.
    ensure!(result["error"].is_null(), "iperf3 failed: {}", result["error"]);
    let bits = result["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(bits.context("iperf3 gave no rate")? / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_receivers_count_is_taken_and_an_error_is_not_a_rate() {
        let sums = r#"{"end": {"sum_sent": {"bits_per_second": 9e6},
            "sum_received": {"bits_per_second": 8e6}}}"#;
        assert_eq!(megabits_received(sums).unwrap(), 8.0);
        let error = megabits_received(r#"{"end": {}, "error": "refused"}"#).unwrap_err();
        assert!(error.to_string().contains("refused"));
    }
}
