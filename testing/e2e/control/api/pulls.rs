//! The pull policy, against a registry that wants credentials.

use std::fs;

use ignite_client::Code;
use ignite_client::api::*;

use super::{client, running, service, wait};
use crate::harness::{BUSYBOX, Registry, shared, text};

#[test]
fn images_are_pulled_as_the_policy_says() {
    let swarm = shared();
    let (registry, client) = (Registry::start(&swarm, "node2"), client(&swarm, "node2"));
    let login = RegistryCredentials {
        username: "tester".into(),
        password: "secret".into(),
        ..Default::default()
    };
    let create = |name, policy: PullPolicy, registry: &str, by_caller| {
        let credentials = [(registry.into(), login.clone())].into();
        let pull = Some(Pull { policy: policy.into(), credentials, by_caller, pulled: Vec::new() });
        let request = service(name, 0, VmSpec { image: Registry::REDIS.into(), ..running("true") });
        wait(client.create_service(CreateServiceRequest { pull, ..request }))
    };
    let never = create("a", PullPolicy::Never, Registry::ADDRESS, true).unwrap_err();
    assert!(never.is_missing(ObjectKind::Image) && never.needed_pull().is_none(), "{never:?}");
    let left = create("a", PullPolicy::Missing, Registry::ADDRESS, true).unwrap_err();
    assert_eq!((left.needed_pull(), left.code()), (Some(Registry::REDIS), Some(Code::NotFound)));
    let refused = create("a", PullPolicy::Missing, "127.0.0.1:5001", false).unwrap_err();
    assert_eq!(refused.reason(), ErrorReason::CredentialsNeeded);
    let redis = create("a", PullPolicy::Missing, Registry::ADDRESS, false).unwrap().image_id;

    // From here on the swarm's image of that name is not the registry's.
    let mislabel = || swarm.any(&format!("tag {BUSYBOX} {}", Registry::REDIS)).ok();
    mislabel();
    assert_ne!(create("b", PullPolicy::Missing, Registry::ADDRESS, false).unwrap().image_id, redis);
    assert_eq!(create("c", PullPolicy::Always, Registry::ADDRESS, false).unwrap().image_id, redis);

    mislabel();
    let file = swarm.file("pulling.yaml");
    fs::write(&file, format!("services: {{db: {{image: '{}', scale: 0}}}}", Registry::REDIS))
        .unwrap();
    let deploy = || swarm.on("node2", "stack deploy --pull always pulling -c").arg(&file);
    deploy().fails("pulling.yaml:1: services.db.image: ");
    assert_eq!(registry.login().feed("secret").code, 0);
    let deployed = deploy().output();
    assert!(deployed.code == 0 && !deployed.stderr.is_empty(), "no progress: {deployed:?}");
    assert_eq!(text(&swarm.inspect("pulling_db"), "image_id"), redis);
    mislabel();
    assert_eq!(
        text(&swarm.on("node2", "service update b --pull always").json(), "image_id"),
        redis
    );

    swarm.any("service rm a b c").ok();
    swarm.any("stack rm pulling").ok();
    swarm.any("rmi -f").arg(&redis).ok();
    swarm.on("node2", "run --pull never").arg(Registry::REDIS).fails("no such image");
    let pulled =
        swarm.on("node2", "service create --name d --replicas 0").arg(Registry::REDIS).output();
    assert!(pulled.code == 0 && pulled.stderr.contains("; pulling it."), "{pulled:?}");
    swarm.any("service rm d").ok();
    swarm.any("rmi -f").arg(&redis).ok();
    swarm.any("logout").arg(Registry::ADDRESS).ok();
}
