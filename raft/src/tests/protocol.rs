//! Requests that a node must refuse.

use std::sync::atomic::Ordering::SeqCst;

use ignite_proto::raft as pb;
use pb::raft_service_client::RaftServiceClient;
use pb::snapshot_part::{End, Part, Start};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::cluster::{CLUSTER_ID, Cluster, Port, steady};
use super::kv::set;
use crate::Dialer;
use crate::net::PROTOCOL_VERSION;

type Client = RaftServiceClient<Channel>;

/// It would depose the leader, were it let in.
const VOTE: Option<pb::Vote> = Some(pb::Vote { term: 99, node_id: 9, committed: true });

async fn founder_and_client() -> (Cluster, Client) {
    let cluster = Cluster::new(1, steady()).await;
    cluster.write(set("a", "1")).await;
    let client = Client::new(Port(9, cluster.switch.clone()).dial(1).await.unwrap());
    (cluster, client)
}

fn envelope() -> pb::Envelope {
    pb::Envelope { version: PROTOCOL_VERSION, cluster_id: CLUSTER_ID.into(), node_id: 1 }
}

fn start(envelope: Option<pb::Envelope>) -> Part {
    let log_id = Some(pb::LogId { term: 99, node_id: 9, index: 1000 });
    let membership = Some(pb::Membership::default());
    let position = Some(pb::Position { log_id, membership_log_id: None, membership });
    Part::Start(Start { envelope, vote: VOTE, position })
}

async fn install(client: &mut Client, parts: Vec<Part>) -> Status {
    let parts = parts.into_iter().map(|part| pb::SnapshotPart { part: Some(part) });
    client.install_snapshot(tokio_stream::iter(parts)).await.unwrap_err()
}

async fn replicate(client: &mut Client, message: pb::AppendRequest) -> Status {
    let answers = client.replicate(tokio_stream::once(message)).await;
    answers.unwrap().into_inner().message().await.unwrap_err()
}

async fn assert_untouched(cluster: &Cluster) {
    assert_eq!(cluster[1].raft.propose(set("a", "2")).await.unwrap().response, "1");
    assert_eq!(cluster[1].raft.status().borrow().term, 1);
}

#[tokio::test]
async fn every_call_for_another_cluster_node_or_version_is_refused() {
    let (cluster, mut client) = founder_and_client().await;
    for (envelope, reason) in [
        (Some(pb::Envelope { cluster_id: "other".into(), ..envelope() }), "another cluster"),
        (Some(pb::Envelope { node_id: 2, ..envelope() }), "another node"),
        (Some(pb::Envelope { version: PROTOCOL_VERSION + 1, ..envelope() }), "upgrade"),
        (None, "no envelope"),
    ] {
        let to = || envelope.clone();
        let append = pb::AppendRequest { envelope: to(), vote: VOTE, ..Default::default() };
        let vote = pb::VoteRequest { envelope: to(), vote: VOTE, ..Default::default() };
        let transfer = pb::TransferRequest { envelope: to(), vote: VOTE, ..Default::default() };
        let propose = pb::ProposeRequest { envelope: to(), term: 1, commands: vec![set("a", "x")] };
        for refusal in [
            replicate(&mut client, append.clone()).await,
            client.append(append).await.unwrap_err(),
            client.request_vote(vote).await.unwrap_err(),
            client.transfer_leadership(transfer).await.unwrap_err(),
            client.read_index(pb::ReadIndexRequest { envelope: to() }).await.unwrap_err(),
            client.propose(propose).await.unwrap_err(),
            install(&mut client, vec![start(to()), Part::End(End::default())]).await,
        ] {
            assert!(refusal.message().contains(reason), "{refusal}");
        }
    }
    assert_untouched(&cluster).await;
}

#[tokio::test]
async fn a_damaged_snapshot_changes_nothing() {
    let (cluster, mut client) = founder_and_client().await;
    let record = pb::Record { key: "a".into(), value: "x".into() };
    let bytes = prost::Message::encode_length_delimited_to_vec(&record);
    let end = End { length: bytes.len() as u64, crc32: crc32fast::hash(&bytes) };
    let (start, data) = (|| start(Some(envelope())), || Part::Data(bytes.clone().into()));
    for (parts, reason) in [
        (vec![start(), data(), Part::End(End { crc32: !end.crc32, ..end })], "checksum"),
        (vec![start(), Part::End(end)], "checksum"),
        (vec![start(), data()], "cut short"),
        (vec![data(), Part::End(end)], "no start"),
        (vec![start(), start()], "twice"),
        (vec![start(), Part::Data(vec![0xff, 0xff, 0xff, 0xff, 0x07].into())], "limit"),
    ] {
        let refusal = install(&mut client, parts).await;
        assert!(refusal.message().contains(reason), "{refusal}");
    }
    assert_untouched(&cluster).await;
}

#[tokio::test]
async fn malformed_entries_and_stale_proposals_change_nothing() {
    let (cluster, mut client) = founder_and_client().await;
    let entry = |index, payload| pb::Entry {
        log_id: Some(pb::LogId { term: 99, node_id: 9, index }),
        payload,
    };
    let blank = Some(pb::entry::Payload::Blank(pb::entry::Blank {}));
    for entries in [vec![entry(0, None)], vec![entry(5, blank)]] {
        let envelope = Some(envelope());
        let request = pb::AppendRequest { envelope, vote: VOTE, entries, ..Default::default() };
        assert_eq!(client.append(request).await.unwrap_err().code(), Code::InvalidArgument);
    }

    let stale =
        pb::ProposeRequest { envelope: Some(envelope()), term: 0, commands: vec![set("a", "x")] };
    let outcome = client.propose(stale).await.unwrap().into_inner().verdicts.remove(0).outcome;
    assert!(matches!(outcome, Some(pb::verdict::Outcome::Refused(_))), "{outcome:?}");
    assert_untouched(&cluster).await;
}

#[tokio::test]
async fn a_stream_of_entries_is_of_no_use_once_its_caller_is_removed() {
    let (cluster, mut client) = founder_and_client().await;
    let append =
        |vote| pb::AppendRequest { envelope: Some(envelope()), vote, ..Default::default() };
    let (messages, queue) = mpsc::unbounded_channel();
    let stream = client.replicate(UnboundedReceiverStream::new(queue));
    let mut answers = stream.await.unwrap().into_inner();
    messages.send(append(Some(pb::Vote { term: 0, node_id: 9, committed: true }))).unwrap();
    answers.message().await.unwrap().unwrap();

    cluster.switch.disowns_callers.store(true, SeqCst);
    messages.send(append(VOTE)).unwrap();
    assert_eq!(answers.message().await.unwrap_err().code(), Code::PermissionDenied);
    assert_untouched(&cluster).await;
}
