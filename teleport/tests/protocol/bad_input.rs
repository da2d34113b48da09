//! A source that does not keep to the protocol is refused, and writes nothing.

use std::sync::Arc;

use ignite_proto::teleport::step::Kind;
use ignite_proto::teleport::{BeginPaged, BeginStreamed, Offer, Pages, Region, Run, Step};
use ignite_teleport::{Endpoint, Error};
use ignite_vmm::Paged;
use prost::Message;
use quinn::crypto::rustls::QuicClientConfig;

use crate::common::{self, NAME, Nodes};
use crate::vm::{PAGE, RAM_PAGES, TestVm};

fn frame(message: &impl Message) -> Vec<u8> {
    [&(message.encoded_len() as u32).to_be_bytes()[..], &message.encode_to_vec()].concat()
}

fn offer(version: u32) -> Vec<u8> {
    let ignite_teleport::Offer { teleport_id, vm_id, engine } = common::offer();
    frame(&Offer { version, teleport_id, vm_id, engine, ..Offer::default() })
}

fn step(kind: Kind) -> Vec<u8> {
    frame(&Step { kind: Some(kind) })
}

fn begin() -> Vec<u8> {
    let sizes = TestVm::empty().regions().into_iter().map(|(_, size)| size);
    let regions = [None, Some(1)].into_iter().zip(sizes).map(|(disk, size)| Region { disk, size });
    step(Kind::BeginPaged(BeginPaged {
        regions: regions.collect(),
        description: "a test VM".into(),
    }))
}

fn pages(region: u32, runs: &[(u64, u64)], data: usize) -> Vec<u8> {
    let runs = runs.iter().map(|&(offset, len)| Run { offset, len, zero: data == 0 }).collect();
    [step(Kind::Pages(Pages { region, runs, compressed_len: None })), vec![1; data]].concat()
}

/// One page, as this frame.
fn compressed(frame: &[u8]) -> Vec<u8> {
    let runs = vec![Run { offset: 0, len: PAGE as u64, zero: false }];
    let pages = Pages { region: 0, runs, compressed_len: Some(frame.len() as u32) };
    [&step(Kind::Pages(pages)), frame].concat()
}

/// What the target makes of `bytes` on the control stream.
async fn feed(bytes: &[u8]) -> Error {
    let (nodes, vm) = (Nodes::new(), TestVm::empty());
    vm.hook(|call| if call == "admit" { Ok(()) } else { panic!("the VM got the call {call}") });
    let mut tls = nodes.tls.clone();
    tls.alpn_protocols = vec![b"ignite-teleport".to_vec()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    let client = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let send = async {
        let connecting = client.connect_with(config, nodes.target_addr, NAME).unwrap();
        let connection = connecting.await.unwrap();
        let (mut send, _recv) = connection.open_bi().await.unwrap();
        send.write_all(bytes).await.unwrap();
        send.finish().unwrap();
        connection.closed().await
    };
    let receive = async { nodes.handshake().await?.receive(vm.target()).await };
    let (closed, received) = tokio::join!(send, receive);
    let error = received.unwrap_err();
    assert!(closed.to_string().contains(&error.to_string()), "{closed} does not say {error}");
    assert!(vm.log.chunks().is_empty());
    error
}

#[tokio::test]
async fn a_bad_offer_is_refused() {
    let escape = frame(&Offer { version: 1, vm_id: "\x1b[2J".into(), ..Offer::default() });
    for (bytes, cause) in [
        (offer(2), "speaks version 2"),
        (escape, "control characters"),
        (frame(&Offer { version: 1, helps: "a guess".into(), ..Offer::default() }), "not its own"),
        (5000u32.to_be_bytes().to_vec(), "the limit is 4096"),
        (vec![0, 0, 0, 2, 0xff, 0xff], "failed to decode"),
        (vec![0, 0, 0, 9, 1], "hung up"),
    ] {
        let error = feed(&bytes).await;
        assert!(error.to_string().contains(cause), "{error} does not say {cause}");
    }
}

#[tokio::test]
async fn bad_steps_are_refused() {
    let (page, end) = (PAGE as u64, (RAM_PAGES * PAGE) as u64);
    for (steps, cause) in [
        (vec![pages(0, &[(0, page)], PAGE)], "out of turn"),
        (vec![step(Kind::BeginStreamed(BeginStreamed::default()))], "with its engine"),
        (vec![begin(), begin()], "out of turn"),
        (vec![begin(), frame(&Step::default())], "unknown kind"),
        (vec![begin(), u32::MAX.to_be_bytes().to_vec()], "the limit is 4194304"),
        (vec![begin(), pages(2, &[(0, page)], PAGE)], "a region that the VM lacks"),
        (vec![begin(), pages(0, &[(0, page), (end, page)], 2 * PAGE)], "outside the VM"),
        (vec![begin(), pages(0, &[(u64::MAX, 2)], 2)], "outside the VM"),
        (vec![begin(), pages(0, &[(0, end)], 0)], "too many pages"),
        (vec![begin(), pages(0, &[(0, 1); 300], 0)], "too many runs"),
        (vec![begin(), pages(1, &[(0, page)], 1)], "hung up"),
        (vec![begin(), compressed(&[7; PAGE])], "grew in compression"),
        (vec![begin(), compressed(b"not a frame")], "do not decompress"),
        (
            vec![begin(), compressed(&zstd::bulk::compress(&[1; 1], 1).unwrap())],
            "do not decompress",
        ),
        (
            vec![begin(), compressed(&zstd::bulk::compress(&vec![1; 8 << 20], 1).unwrap())],
            "do not decompress",
        ),
        (vec![begin(), step(Kind::Companion(vec![0; (1 << 20) + 1].into()))], "more than 1 MiB"),
    ] {
        let error = feed(&[offer(1), steps.concat()].concat()).await;
        assert!(error.to_string().contains(cause), "{error} does not say {cause}");
    }
}

#[tokio::test]
async fn nodes_of_different_swarms_do_not_connect() {
    let mut nodes = Nodes::new();
    nodes.tls = common::identity().2;
    let (offered, handshake) = tokio::join!(nodes.offer(), nodes.handshake());
    assert!(handshake.is_err());
    let error = offered.err().unwrap();
    assert!(error.to_string().contains("certificate"), "{error}");
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let nodes = Nodes::new();
    let error =
        Endpoint::bind(nodes.target_addr, common::identity().1, Default::default()).err().unwrap();
    assert!(error.to_string().contains(&nodes.target_addr.to_string()), "{error}");
}
