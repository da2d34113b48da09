use ignite_proto::api::{AddressRanges, SwarmSettings};
use ignite_proto::store::{AddNode, Batch, RaiseLevel, Record, Request, request::Command};
use ignite_swarm::level::Feature;
use ignite_swarm::settings::resolve_settings;
use ignite_swarm::{Reject, State};
use prost::Message;

use crate::sim::{Sim, node, refused};

fn raise(sim: &mut Sim, nodes: &[u64]) -> Result<(), Reject> {
    let processes = nodes.iter().map(|id| sim.state.process(*id).unwrap().id.clone()).collect();
    sim.send(Command::RaiseLevel(RaiseLevel { level: 2, processes }))
}

fn block(state: &State, words: &[&str]) -> Result<Command, Reject> {
    let ranges = words.iter().map(ToString::to_string).collect();
    let asked =
        SwarmSettings { blocked_addresses: Some(AddressRanges { ranges }), ..Default::default() };
    resolve_settings(state, &asked).map(Command::UpdateSettings)
}

#[test]
fn the_level_rises_only_with_every_members_word_and_then_shuts_older_releases_out() {
    let (mut sim, mut third) = (Sim::new(2), node(3));
    third.process.as_mut().unwrap().id = "another".into();
    sim.join(third, "secret").unwrap();
    let newest_record = |sim: &Sim| {
        sim.store.values().map(|value| Record::decode(&value[..]).unwrap().version).max()
    };
    refused(raise(&mut sim, &[1, 2]), "since it was asked");
    assert_eq!((sim.state.level(), newest_record(&sim)), (1, Some(1)));
    raise(&mut sim, &[1, 2, 3]).unwrap();
    assert_eq!((sim.state.level(), newest_record(&sim)), (2, Some(2)));

    let add = |level| {
        Command::AddNode(AddNode { node: Some(node(4)), join_secret: "secret".into(), level })
    };
    refused(sim.send(add(0)), "has just risen");
    sim.must(add(2));
}

#[test]
fn a_feature_waits_for_its_level_even_inside_a_batch() {
    let mut sim = Sim::new(1);
    let new = block(&sim.state, &[]).unwrap();
    let requests = vec![Request { command: Some(new.clone()), ..Request::default() }];
    let commands = [new, Command::Batch(Batch { requests })];
    for command in &commands {
        let feature = Feature { level: 2, name: "blocked_addresses".into() };
        assert_eq!(sim.state.feature_above_level(command), Some(feature));
    }
    let old = SwarmSettings { auto_rebalance: Some(true), ..Default::default() };
    let old = Command::UpdateSettings(resolve_settings(&sim.state, &old).unwrap());
    assert_eq!(sim.state.feature_above_level(&old), None);
    raise(&mut sim, &[1]).unwrap();
    assert!(commands.iter().all(|command| sim.state.feature_above_level(command).is_none()));
}

#[test]
fn blocked_addresses_are_the_clouds_until_an_operator_says_otherwise() {
    let mut sim = Sim::new(1);
    let shown = |sim: &Sim| sim.state.shown_settings().blocked_addresses.unwrap().ranges.join(" ");
    let clouds = "100.100.100.200/32 168.63.129.16/32 169.254.0.0/16 192.0.0.192/32";
    assert_eq!(shown(&sim), clouds);
    for (words, expected) in [
        (&["10.1.0.0/16", " 10.1.2.3", "default"][..], format!("10.1.0.0/16 {clouds}")),
        (&["10.1.2.3"], "10.1.2.3/32".into()),
        (&[], String::new()),
    ] {
        sim.must(block(&sim.state, words).unwrap());
        assert_eq!(shown(&sim), expected);
    }
    refused(block(&sim.state, &["10.1.2.3/16"]), "starts at 10.1.0.0/16");
    refused(block(&sim.state, &["fe80::/10"]), "give an IPv4 address");
    refused(block(&sim.state, &["10.0.0.1"; 257]), "256");
}
