//! Pulls from registries that redirect, expire tokens, break connections and lie.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use reqwest::header::{HeaderMap, WWW_AUTHENTICATE};
use serde_json::json;

use super::support::fixture::{Fixture, bytes, entry, index, tar};
use super::support::mock::{Content, Mock, Reply, Request};
use super::support::{Bench, as_user, assert_fails, assert_invalid, noise, password};
use crate::manifest::{
    DOCKER_CONFIG, DOCKER_INDEX, DOCKER_MANIFEST, OCI_CONFIG, OCI_INDEX, OCI_MANIFEST,
};
use crate::registry::auth::Challenge;
use crate::registry::transport::{Policy, Route};
use crate::{Credentials, Digest, Error, ErrorKind, Phase, Progress, PullOptions, Pulled};

/// `ann:pw`
const BASIC: &str = "Basic YW5uOnB3";

fn image_of(layers: usize) -> Fixture {
    Fixture::new((0..layers).map(|i| tar().file(&i.to_string(), noise(20_000 + i))))
}

async fn pull_from(mock: &Mock) -> Result<Pulled, Error> {
    Bench::new().pull(&mock.name(), PullOptions::default()).await
}

/// An honest registry, except that `meddle` may alter each reply for the image's first layer.
async fn meddling(image: &Fixture, meddle: fn(usize, Reply, &[u8]) -> Reply) -> Mock {
    let (content, layer, mut count) = (Content::of(image), image.layers[0].clone(), 0);
    Mock::start(move |request| {
        let reply = content.serve(request);
        count += usize::from(request.is_for(&layer));
        if request.is_for(&layer) { meddle(count, reply, &layer) } else { reply }
    })
    .await
}

fn challenge(request: &Request) -> Reply {
    let bearer = format!("Bearer realm=\"http://{}/token\",service=\"s\"", request.header("host"));
    Reply::new(401, "").header("WWW-Authenticate", bearer)
}

#[tokio::test]
async fn every_manifest_type_is_accepted_and_the_platform_is_chosen_by_name() {
    let (ours, other) = (Fixture::saying("ours"), Fixture::saying("other"));
    let forms =
        [(OCI_INDEX, OCI_MANIFEST, OCI_CONFIG), (DOCKER_INDEX, DOCKER_MANIFEST, DOCKER_CONFIG)];
    for (index_type, manifest_type, config_type) in forms {
        let manifest = ours.manifest_as(manifest_type, config_type);
        let decoys = ["unknown/unknown", "linux/arm64/v8", "windows/amd64", "linux/amd64/v3"];
        let mut entries = decoys.map(|name| entry(OCI_MANIFEST, &other.manifest(), name)).to_vec();
        entries.push(entry(manifest_type, &manifest, "linux/amd64"));
        let list = json!({ "schemaVersion": 2, "mediaType": index_type, "manifests": entries });
        for top in [bytes(&list), manifest.clone()] {
            let content = Content::of(&other).image(&ours).blob(&manifest).tag(&top);
            let mock = Mock::start(move |request| {
                let accepts = |kind| request.header("accept").contains(kind);
                let is_fit = accepts(index_type) && accepts(manifest_type);
                let refuses = request.path.contains("/manifests/") && !is_fit;
                if refuses { Reply::new(404, "") } else { content.serve(request) }
            });
            let pulled = pull_from(&mock.await).await.unwrap();
            assert_eq!((pulled.image.id, pulled.digest), (ours.id(), Digest::of(&top)));
        }
    }
}

#[tokio::test]
async fn no_match_lists_the_platforms_that_exist() {
    let platforms = ["linux/s390x", "unknown/unknown", "linux/arm/v7"];
    let list = index(platforms.map(|name| entry(OCI_MANIFEST, b"", name)));
    let mock = Mock::serving(Content::default().tag(&list)).await;
    assert_invalid(pull_from(&mock).await, "linux/amd64, only for linux/arm/v7, linux/s390x");

    let arm = Fixture::saying("").for_architecture("arm64");
    let mock = Mock::serving(Content::of(&arm)).await;
    assert_invalid(pull_from(&mock).await, "only for linux/arm64");
    assert!(mock.requests(|request| request.is_for(&arm.layers[0])).is_empty());
}

#[tokio::test]
async fn a_redirect_elsewhere_is_followed_without_authorization_and_verified() {
    let image = image_of(1);
    for is_honest in [true, false] {
        let (content, layer) = (Content::of(&image), image.layers[0].clone());
        let stored = if is_honest { layer.clone() } else { vec![1; layer.len()] };
        let bucket = Mock::start(move |request| match request.path.as_str() {
            "/signed" => Reply::new(302, "").header("Location", "object"),
            _ => Reply::new(200, stored.clone()),
        });
        let bucket = bucket.await;
        let signed = format!("http://{}/signed", bucket.host);
        let mock = Mock::start(move |request| match request.header("authorization") {
            BASIC if request.is_for(&layer) => Reply::new(307, "").header("Location", &signed),
            BASIC => content.serve(request),
            _ => Reply::new(401, "").header("WWW-Authenticate", "Basic realm=\"r\""),
        });
        let (mock, bench) = (mock.await, Bench::new());
        let pulled = bench.pull(&mock.name(), as_user(password("ann", "pw"))).await;

        assert_eq!(bucket.requests(|request| request.header("authorization").is_empty()).len(), 2);
        assert_eq!(bench.store.contains(&Digest::of(&image.layers[0])), is_honest);
        if is_honest {
            assert_eq!(pulled.unwrap().image.id, image.id());
        } else {
            assert_invalid(pulled, "its digest is");
        }
    }
}

#[tokio::test]
async fn a_host_redirected_to_cannot_ask_for_credentials() {
    let bucket = Mock::start(challenge).await;
    let target = format!("http://{}/x", bucket.host);
    let mock = Mock::start(move |request| match request.path.as_str() {
        "/v2/" => Reply::new(200, ""),
        _ => Reply::new(307, "").header("Location", &target),
    });
    let mock = mock.await;
    let pulled = Bench::new().pull(&mock.name(), as_user(password("ann", "pw"))).await;
    assert_fails(pulled, ErrorKind::Unauthorized, &bucket.host);
    assert_eq!(bucket.requests(|_| true).len(), 1);
}

#[tokio::test]
async fn an_expired_token_is_renewed_without_fetching_any_layer_twice() {
    let image = image_of(7);
    let (content, mut generation, mut uses) = (Content::of(&image), 0, 0);
    let served = Arc::new(Mutex::new(Vec::new()));
    let log = served.clone();
    let mock = Mock::start(move |request| {
        if request.path.starts_with("/token") && request.header("authorization") == BASIC {
            (generation, uses) = (generation + 1, 0);
            return Reply::new(200, bytes(&json!({ "token": format!("t{generation}") })));
        }
        if request.header("authorization") != format!("Bearer t{generation}") || uses == 5 {
            return challenge(request);
        }
        uses += 1;
        log.lock().unwrap().push(request.clone());
        content.serve(request)
    });
    let mock = mock.await;
    Bench::new().pull(&mock.name(), as_user(password("ann", "pw"))).await.unwrap();

    for layer in &image.layers {
        assert_eq!(served.lock().unwrap().iter().filter(|r| r.is_for(layer)).count(), 1);
    }
    let asked = mock.requests(|request| request.path.starts_with("/token"));
    assert_eq!(asked.len(), 2);
    assert_eq!(asked[1].path, "/token?service=s&scope=repository%3Ateam%2Fapp%3Apull&account=ann");
    let refused = Bench::new().pull(&mock.name(), as_user(password("ann", "no"))).await;
    assert_fails(refused, ErrorKind::Unauthorized, "credentials are wrong");
}

#[tokio::test]
async fn tokens_are_had_anonymously_or_for_an_identity_token() {
    let content = Content::of(&image_of(1));
    let mock = Mock::start(move |request| match request.header("authorization") {
        "Bearer t" => content.serve(request),
        "" if request.body.contains("stale") => Reply::new(400, r#"{"details":"too old"}"#),
        "" if request.path.starts_with("/token") => Reply::new(200, r#"{"access_token":"t"}"#),
        _ => challenge(request),
    });
    let mock = mock.await;
    pull_from(&mock).await.unwrap();

    let token = |t: &str| as_user(Credentials { identity_token: t.into(), ..Default::default() });
    Bench::new().pull(&mock.name(), token("a&b")).await.unwrap();
    let form = &mock.requests(|request| !request.body.is_empty())[0].body;
    assert!(form.contains("grant_type=refresh_token") && form.ends_with("token=a%26b"), "{form}");
    let stale = Bench::new().pull(&mock.name(), token("stale")).await;
    assert_fails(stale, ErrorKind::Unauthorized, "too old");
}

#[tokio::test]
async fn broken_downloads_resume_where_they_stopped() {
    let image = image_of(1);
    let mock = meddling(&image, |count, reply, _| match count {
        1 => Reply::new(503, ""),
        2 => Reply::new(429, "").header("Retry-After", "0"),
        _ => reply.cut(2000),
    });
    let mock = mock.await;
    pull_from(&mock).await.unwrap();
    let requests = mock.requests(|request| request.is_for(&image.layers[0]));
    assert_eq!(requests.last().unwrap().header("range"), "bytes=22000-");

    let ignores_ranges = meddling(&image, |count, _, layer| {
        Reply::new(200, layer).cut(if count == 1 { 5000 } else { usize::MAX })
    });
    pull_from(&ignores_ranges.await).await.unwrap();
}

#[tokio::test]
async fn a_stalled_download_is_tried_again() {
    let image = image_of(1);
    let mock = meddling(&image, |n, reply, _| if n == 1 { reply.stall(99) } else { reply });
    let (mock, mut bench) = (mock.await, Bench::new());
    bench.settings.stall = Duration::from_secs(2);
    bench.pull(&mock.name(), PullOptions::default()).await.unwrap();
    assert!(!mock.requests(|request| request.header("range") == "bytes=99-").is_empty());
}

#[tokio::test]
async fn hopeless_downloads_end_with_the_cause() {
    use ErrorKind::{Invalid, NotFound, Unavailable};
    type Meddle = fn(usize, Reply, &[u8]) -> Reply;
    let cases: [(Meddle, _, _); 7] = [
        (
            |_, _, _| Reply::new(500, r#"{"details":"\u001b[2J"}"#),
            Unavailable,
            "\\u{1b}[2J (tried 5",
        ),
        (|_, reply, _| reply.cut(1), Unavailable, "tried 50 times"),
        (|_, _, _| Reply::new(429, "").header("Retry-After", "3600"), Unavailable, "in 3600 s"),
        (|_, _, _| Reply::new(404, ""), NotFound, "404"),
        (|_, _, layer| Reply::new(200, layer.repeat(2)), Invalid, "more than the"),
        (|_, _, _| Reply::new(302, "").header("Location", "#"), Invalid, "more than 10 times"),
        (|_, _, _| Reply::new(206, "x"), Unavailable, "wrong range"),
    ];
    for (meddle, kind, words) in cases {
        let (mock, bench) = (meddling(&image_of(1), meddle).await, Bench::new());
        assert_fails(bench.pull(&mock.name(), PullOptions::default()).await, kind, words);
        assert_eq!(bench.count("tmp"), 0);
    }
}

#[tokio::test]
async fn bad_manifests_are_refused() {
    let chart = image_of(0).manifest_as(OCI_MANIFEST, "application/vnd.cncf.helm.config.v1+json");
    let cases = [
        (b"<html>".to_vec(), "malformed"),
        (br#"{"schemaVersion":1}"#.to_vec(), "schema version 1"),
        (vec![b' '; 9 << 20], "over 8 MiB"),
        (chart, "not a container image"),
    ];
    for (manifest, words) in cases {
        let mock = Mock::serving(Content::default().tag(&manifest)).await;
        assert_invalid(pull_from(&mock).await, words);
    }
    let liar = Mock::start(|_| Reply::new(200, image_of(0).manifest())).await;
    let pinned = format!("{}@{}", liar.name(), Digest::of(b"another"));
    assert_invalid(Bench::new().pull(&pinned, PullOptions::default()).await, "its digest is");
}

#[tokio::test]
async fn an_absent_or_silent_registry_is_unavailable() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (name, mut bench) = (format!("{}/app", socket.local_addr().unwrap()), Bench::new());
    let absent = bench.pull(&name, PullOptions::default()).await;
    assert_fails(absent, ErrorKind::Unavailable, "Connection refused");

    let _listener = socket.listen(4).unwrap();
    bench.settings.greeting = Duration::from_millis(100);
    let silent = bench.pull(&name, PullOptions::default()).await;
    assert_fails(silent, ErrorKind::Unavailable, "no answer in time");
}

#[tokio::test]
async fn a_look_up_that_outlasts_the_first_attempt_is_waited_for_once() {
    static ASKED: AtomicUsize = AtomicUsize::new(0);
    let (mock, mut bench) = (Mock::serving(Content::of(&image_of(3))).await, Bench::new());
    bench.settings.look_up = |_| {
        ASKED.fetch_add(1, Ordering::Relaxed);
        // As long as the C library waits for a dead name server.
        std::thread::sleep(Duration::from_millis(5100));
        Ok(vec![([127, 0, 0, 1], 0).into()])
    };
    let name = mock.name().replace("127.0.0.1", "localhost");
    bench.pull(&name, PullOptions::default()).await.unwrap();
    assert_eq!(ASKED.load(Ordering::Relaxed), 1);
}

#[tokio::test]
async fn a_rate_limit_is_waited_out() {
    let throttled = |count, reply, _: &[u8]| if count < 10 { Reply::new(429, "") } else { reply };
    pull_from(&meddling(&image_of(1), throttled).await).await.unwrap();
}

#[tokio::test]
async fn docker_hubs_images_come_from_the_first_mirror_that_has_them() {
    let (image, mut bench) = (image_of(1), Bench::new());
    // Nothing is sent to Docker Hub.
    bench.settings.look_up = |_| Err(std::io::Error::other("no such host"));
    let (empty, full) =
        tokio::join!(Mock::serving(Content::default()), Mock::serving(Content::of(&image)));
    let through = |mirrors: &[&Mock]| {
        let mut options = as_user(password("ann", "pw"));
        let mirrors = mirrors.iter().map(|mock| format!("http://{}/", mock.host).parse().unwrap());
        options.registries.mirrors = mirrors.collect();
        options
    };
    let pulled = bench.pull("nginx", through(&[&empty, &full])).await.unwrap();
    assert_eq!(pulled.image.id, image.id());
    assert_eq!(full.requests(|it| it.path == "/v2/library/nginx/manifests/latest").len(), 1);

    let failed = bench.pull("nginx", through(&[&empty])).await;
    assert_fails(failed, ErrorKind::Unavailable, "answered 404 Not Found), and so did docker.io");
    assert_fails(bench.pull(&empty.name(), through(&[&full])).await, ErrorKind::NotFound, "404");
    for wrong in ["", "ftp://a.example", "https://a.example/hub", "https://u:p@a.example"] {
        assert_invalid(wrong.parse::<crate::Mirror>(), "expected https://HOST");
    }
}

#[tokio::test]
async fn what_the_store_has_is_neither_fetched_nor_built_again() {
    let (mock, bench) = (Mock::serving(Content::of(&image_of(2))).await, Bench::new());
    let mut first = bench.pull(&mock.name(), PullOptions::default()).await.unwrap();
    // No build would give this root disk, so getting it back shows that none ran.
    first.image.rootfs = bench.lease.stage(b"from another build").unwrap().commit().unwrap();
    let options = || PullOptions { known: vec![first.image.clone()], ..PullOptions::default() };
    let fetched = || mock.requests(|request| request.path.contains("/blobs/")).len();
    assert_eq!((&bench.pull(&mock.name(), options()).await.unwrap(), fetched()), (&first, 3));

    std::fs::remove_file(bench.store.path(&first.image.layers[1].digest)).unwrap();
    assert_eq!((&bench.pull(&mock.name(), options()).await.unwrap(), fetched()), (&first, 4));

    std::fs::remove_file(bench.store.path(&first.image.rootfs.digest)).unwrap();
    let rebuilt = bench.pull(&mock.name(), options()).await.unwrap();
    assert_eq!((bench.disk(&rebuilt.image).paths(), fetched()), (vec!["0", "1"], 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn dropping_a_pull_stops_the_build() {
    let (mock, bench) = (Mock::serving(Content::of(&image_of(1))).await, Bench::new());
    let (events, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let (release, held) = mpsc::channel::<()>();
    let held = Mutex::new(held);
    let progress = Arc::new(move |event: Progress| {
        events.send(event.phase).unwrap();
        if event.phase == Phase::Extracting {
            held.lock().unwrap().recv().unwrap_err();
        }
    });
    let name = mock.name().parse().unwrap();
    let extracting = async { while seen.recv().await.unwrap() != Phase::Extracting {} };
    tokio::select! {
        pulled = crate::pull(&bench.lease, &name, PullOptions::default(), progress) => {
            panic!("the pull ended: {pulled:?}")
        }
        () = extracting => drop(release),
    }
    assert_eq!(seen.recv().await, None);
    assert_eq!((bench.count("blobs/sha256"), bench.count("tmp")), (2, 0));
}

/// Decisions only: nothing is sent to any of these addresses.
#[test]
fn plain_http_is_for_loopback_and_listed_registries_and_proxies_are_not_for_loopback() {
    let policy = |registry| Policy::new(registry, &["http://lab.example:5000".into()]).unwrap();
    let bases =
        |registry| Vec::from_iter(policy(registry).bases().unwrap().into_iter().map(String::from));
    assert_eq!(bases("docker.io"), ["https://registry-1.docker.io/v2/"]);
    assert_eq!(bases("lab.example"), ["https://lab.example/v2/"]);
    assert_eq!(bases("lab.example:5000")[1], "http://lab.example:5000/v2/");
    assert_eq!(bases("[::1]:5000")[0], "http://[::1]:5000/v2/");

    let route = |registry, url: &str| policy(registry).route(&url.parse().unwrap());
    let allowed = [
        ("r.example", "https://cdn.example/x", true, true),
        ("r.example", "https://lab.example:5000/x", true, false),
        ("localhost:5000", "https://127.0.0.2/x", false, true),
        ("localhost:5000", "http://[::1]:1/x", false, false),
    ];
    for (registry, url, use_proxy, verify) in allowed {
        assert_eq!(route(registry, url).unwrap(), Route { use_proxy, verify });
    }
    assert_invalid(route("r.example", "http://r.example/token"), "not HTTPS");
    assert_invalid(route("localhost", "http://cdn.example/x"), "not HTTPS");
    assert_invalid(route("r.example", "https://localhost/x"), "this machine");
}

#[test]
fn challenges_are_read_in_all_their_forms() {
    let pick = |header: &str| {
        Challenge::pick(&HeaderMap::from_iter([(WWW_AUTHENTICATE, header.parse().unwrap())]))
    };
    let parameters = [("realm", "https://a.example/?x=\"y\""), ("scope", "r:a:pull,push")];
    let bearer = Challenge::Bearer(parameters.map(|(k, v)| (k.into(), v.into())).into());
    let header =
        r#"Basic realm="b", bearer Realm="https://a.example/?x=\"y\"", scope="r:a:pull,push""#;
    assert_eq!(pick(header), Some(bearer));
    assert_eq!((pick("BASIC"), pick("Negotiate abc==")), (Some(Challenge::Basic), None));
}
