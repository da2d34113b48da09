//! Published ports, in Docker's two spellings.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use ignite_client::api::PortMapping;
use ignite_parse::port::{self, Short};

/// What one `-p` asks for, which is several ports if it gives a range.
#[derive(Clone, Debug)]
pub struct Published(pub Vec<PortMapping>);

/// `[[IP:][HOST]:]GUEST[/PROTOCOL]`, or `published=HOST,target=GUEST,…`.
pub fn parse(text: &str) -> Result<Published> {
    if text.contains('=') { parse_long(text) } else { parse_short(text) }.map(Published)
}

fn parse_short(text: &str) -> Result<Vec<PortMapping>> {
    let Short { address, published, target, protocol } = Short::split(text);
    let port = PortMapping {
        protocol: parse_protocol(protocol)?,
        host_ip: parse_ip(address)?,
        ..PortMapping::default()
    };
    expand(published, target, &port)
}

fn parse_long(text: &str) -> Result<Vec<PortMapping>> {
    let (mut published, mut target) = ("", None);
    let mut port = PortMapping { protocol: "tcp".into(), ..PortMapping::default() };
    for field in text.split(',') {
        let (key, value) = field.split_once('=').unwrap_or((field, "true"));
        match (key.trim().to_ascii_lowercase().replace('_', "-").as_str(), value.trim()) {
            ("published", value) => published = value,
            ("target", value) => target = Some(value),
            ("protocol", value) => port.protocol = parse_protocol(value)?,
            ("host-ip", value) => port.host_ip = parse_ip(value)?,
            ("mode", mode @ ("ingress" | "host")) => port.host_mode = mode == "host",
            ("mode", _) => bail!("the mode must be ingress or host"),
            ("proxy-protocol", flag @ ("true" | "false")) => port.proxy_protocol = flag == "true",
            ("proxy-protocol", _) => bail!("proxy-protocol must be true or false"),
            _ => bail!(
                "{key:?} is not one of published, target, protocol, mode, host-ip and proxy-protocol"
            ),
        }
    }
    expand(published, target.context("target=PORT is missing")?, &port)
}

fn parse_protocol(text: &str) -> Result<String> {
    let protocol = text.to_ascii_lowercase();
    ensure!(protocol == "tcp" || protocol == "udp", "the protocol must be tcp or udp");
    Ok(protocol)
}

fn parse_ip(text: &str) -> Result<String> {
    let bare = port::address(text).with_context(|| format!("{text:?} is not an IP address"))?;
    Ok(bare.to_owned())
}

fn parse_range(text: &str) -> Result<RangeInclusive<u16>> {
    port::range(text)
        .filter(|range| !range.contains(&0))
        .with_context(|| format!("{text:?} is not a port from 1 to 65535, or a range of them"))
}

/// With no published port, or 0, the swarm chooses. Several may lead to one of the guest's.
fn expand(published: &str, target: &str, port: &PortMapping) -> Result<Vec<PortMapping>> {
    let targets = parse_range(target)?;
    let published: Vec<u16> = match published {
        "" | "0" => vec![0; targets.len()],
        text => parse_range(text)?.collect(),
    };
    ensure!(
        targets.len() == 1 || targets.len() == published.len(),
        "the two ranges must be of the same length"
    );
    let pair = |(published, target): (u16, u16)| PortMapping {
        published: published.into(),
        target: target.into(),
        ..port.clone()
    };
    Ok(published.into_iter().zip(targets.cycle()).map(pair).collect())
}

/// As `docker service ls` shows them: `*:8080->80/tcp`.
pub fn show(ports: &[PortMapping]) -> String {
    let one = |PortMapping { host_ip, published, target, protocol, .. }: &PortMapping| match host_ip
    {
        ip if ip.is_empty() => format!("*:{published}->{target}/{protocol}"),
        ip if ip.contains(':') => format!("[{ip}]:{published}->{target}/{protocol}"),
        ip => format!("{ip}:{published}->{target}/{protocol}"),
    };
    ports.iter().map(one).collect::<Vec<_>>().join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dockers_spellings_are_understood() {
        for (text, meaning) in [
            ("80", "*:0->80/tcp"),
            ("8080:80", "*:8080->80/tcp"),
            ("53:5353/UDP", "*:53->5353/udp"),
            ("127.0.0.1:8080:80", "127.0.0.1:8080->80/tcp"),
            ("127.0.0.1::80", "127.0.0.1:0->80/tcp"),
            ("[::1]:8080:80/udp", "[::1]:8080->80/udp"),
            ("8000-8001:90-91", "*:8000->90/tcp, *:8001->91/tcp"),
            ("8000-8001:90", "*:8000->90/tcp, *:8001->90/tcp"),
            ("90-91", "*:0->90/tcp, *:0->91/tcp"),
            ("published=8080,target=80,protocol=udp", "*:8080->80/udp"),
        ] {
            assert_eq!(show(&parse(text).unwrap().0), meaning);
        }
        let port = parse("target=80,mode=host,proxy-protocol").unwrap().0.remove(0);
        assert!(port.host_mode && port.proxy_protocol);
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            ("", "not a port"),
            ("80:0", "not a port"),
            ("70000:80", "not a port"),
            ("90-80", "not a port"),
            ("80:80/sctp", "tcp or udp"),
            ("host:80:80", "not an IP address"),
            ("80-82:90-91", "same length"),
            ("published=80", "target=PORT is missing"),
            ("target=80,colour=red", "\"colour\""),
        ] {
            assert!(parse(text).unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
