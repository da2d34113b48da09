//! Filters on lists and events, by Docker's rules: an item must match each key that is given, in
//! any one of its values, and every label.

use std::collections::BTreeMap;

use ignite_proto::api::{
    ClientCertInfo, Event, Filter, ImageInfo, NetworkInfo, NodeInfo, SecretInfo, ServiceInfo,
    StackInfo, VmInfo, VolumeInfo,
};

use crate::Reject;
use crate::reject::quote;
use crate::spec::within;
use crate::words::{self, repository_and_tag, word};

const MAX_FILTERS: usize = 256;
const MAX_VALUE_BYTES: usize = 4096;

/// Whether an item matches one value of a key.
type Test<T> = fn(&T, &str) -> bool;

/// Something that can be filtered.
pub trait Filtered: 'static {
    const KEYS: &[(&str, Test<Self>)];
}

/// A request's filters, checked.
pub struct Filters<T> {
    /// Each must hold for one of its values.
    clauses: Vec<(&'static str, Test<T>, Vec<String>)>,
}

impl<T: Filtered> Filters<T> {
    pub fn new(asked: &[Filter]) -> Result<Self, Reject> {
        within("the number of filters", asked.len(), 0, MAX_FILTERS, "")?;
        let mut clauses: Vec<(_, _, Vec<String>)> = Vec::new();
        for Filter { key, value } in asked {
            within("a filter's value", value.len(), 0, MAX_VALUE_BYTES, " bytes")?;
            let &(key, test) = T::KEYS.iter().find(|it| it.0 == key).ok_or_else(|| {
                let keys = Vec::from_iter(T::KEYS.iter().map(|it| it.0)).join(", ");
                Reject::Invalid(format!(
                    "cannot filter by {}; the keys here are {keys}",
                    quote(key)
                ))
            })?;
            match clauses.iter_mut().find(|it| it.0 == key && !key.ends_with("label")) {
                Some((_, _, values)) => values.push(value.clone()),
                None => clauses.push((key, test, vec![value.clone()])),
            }
        }
        Ok(Self { clauses })
    }

    pub fn is_empty(&self) -> bool {
        self.clauses.is_empty()
    }

    pub fn accepts(&self, item: &T) -> bool {
        self.clauses.iter().all(|(_, test, values)| values.iter().any(|value| test(item, value)))
    }
}

/// Whether filters on VMs would be pointless without those that have ended.
pub fn asks_about_state(asked: &[Filter]) -> bool {
    asked.iter().any(|it| matches!(&*it.key, "state" | "status" | "exited" | "desired-state"))
}

fn is_id(id: &str, start: &str) -> bool {
    id.starts_with(start) || id.trim_start_matches("sha256:").starts_with(start)
}

fn has_label(labels: &BTreeMap<String, String>, wanted: &str) -> bool {
    match wanted.split_once('=') {
        Some((key, value)) => labels.get(key).is_some_and(|found| found == value),
        None => labels.contains_key(wanted),
    }
}

fn is_image(name: &str, wanted: &str) -> bool {
    match wanted.split_once('*') {
        Some((start, end)) => name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => name == wanted || repository_and_tag(name).0 == wanted,
    }
}

fn is_flag(flag: bool, wanted: &str) -> bool {
    wanted.parse() == Ok(flag)
}

fn tags(image: &ImageInfo) -> impl Iterator<Item = &String> {
    image.tags.iter().filter(|name| !name.contains('@'))
}

impl Filtered for VmInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |vm, it| is_id(&vm.id, it)),
        ("name", |vm, it| vm.name.contains(it)),
        ("node", |vm, it| vm.node == it),
        ("service", |vm, it| vm.service == it),
        ("stack", |vm, it| vm.stack == it),
        ("state", |vm, it| words::state(vm) == it),
        ("status", |vm, it| words::state(vm) == it),
        ("desired-state", |vm, it| words::desired_state(vm) == it),
        ("health", |vm, it| words::health(vm) == it),
        ("exited", |vm, it| vm.exit_code.is_some_and(|code| it.parse() == Ok(code))),
        ("label", |vm, it| vm.spec.iter().any(|spec| has_label(&spec.labels, it))),
        ("ancestor", |vm, it| is_image(&vm.image, it)),
        ("network", |vm, it| vm.spec.iter().flat_map(|spec| &spec.networks).any(|name| name == it)),
    ];
}

impl Filtered for ServiceInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |service, it| is_id(&service.id, it)),
        ("name", |service, it| service.name.contains(it)),
        ("label", |service, it| service.policy.iter().any(|policy| has_label(&policy.labels, it))),
        ("mode", |service, it| words::mode(service) == it),
        ("stack", |service, it| service.stack == it),
    ];
}

impl Filtered for StackInfo {
    const KEYS: &[(&str, Test<Self>)] = &[("name", |stack, it| stack.name.contains(it))];
}

impl Filtered for NodeInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |node, it| is_id(&node.id, it)),
        ("name", |node, it| node.name.contains(it)),
        // Every node has both of Docker's roles.
        ("role", |node, it| {
            matches!(it, "manager" | "worker") || word(node.role().as_str_name()) == it
        }),
        ("status", |node, it| word(node.status().as_str_name()) == it),
        ("availability", |node, it| word(node.availability().as_str_name()) == it),
        ("engine", |node, it| node.engine == it),
        ("label", |node, it| has_label(&node.labels, it)),
        ("node.label", |node, it| has_label(&node.labels, it)),
    ];
}

impl Filtered for NetworkInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |network, it| is_id(&network.id, it)),
        ("name", |network, it| network.name.contains(it)),
        ("label", |network, it| has_label(&network.labels, it)),
        ("stack", |network, it| network.stack == it),
        ("internal", |network, it| is_flag(network.internal, it)),
    ];
}

impl Filtered for ImageInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |image, it| is_id(&image.id, it)),
        ("reference", |image, it| tags(image).any(|tag| is_image(tag, it))),
        ("dangling", |image, it| is_flag(tags(image).next().is_none(), it)),
    ];
}

impl Filtered for VolumeInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("name", |volume, it| volume.name.contains(it)),
        ("label", |volume, it| has_label(&volume.labels, it)),
        ("node", |volume, it| volume.node == it),
        ("stack", |volume, it| volume.stack == it),
        ("dangling", |volume, it| is_flag(volume.users.is_empty() && volume.vm.is_empty(), it)),
    ];
}

impl Filtered for SecretInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("id", |secret, it| is_id(&secret.id, it)),
        ("name", |secret, it| secret.name.contains(it)),
        ("label", |secret, it| has_label(&secret.labels, it)),
        ("stack", |secret, it| secret.stack == it),
    ];
}

impl Filtered for ClientCertInfo {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("name", |cert, it| cert.name.contains(it)),
        ("role", |cert, it| words::role(cert) == it),
    ];
}

impl Filtered for Event {
    const KEYS: &[(&str, Test<Self>)] = &[
        ("type", |event, it| event.kind == it),
        ("event", |event, it| event.action == it),
        ("action", |event, it| event.action == it),
        ("id", |event, it| is_id(&event.id, it)),
        ("name", |event, it| event.name.contains(it)),
        ("vm", |event, it| event.name == it),
        ("node", |event, it| event.attributes.get("node").is_some_and(|node| node == it)),
        ("service", |event, it| words::service_of(event).is_some_and(|name| name == it)),
    ];
}

#[cfg(test)]
mod tests {
    use ignite_proto::api::{VmSpec, VmState};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn filter(text: &str) -> Filter {
        let (key, value) = text.split_once('=').unwrap();
        Filter { key: key.into(), value: value.into() }
    }

    fn accepts<T: Filtered>(item: &T, words: &str) -> bool {
        Filters::new(&Vec::from_iter(words.split(' ').map(filter))).unwrap().accepts(item)
    }

    fn vm() -> VmInfo {
        let labels = [("a", "1"), ("b", "")].map(|(key, value)| (key.into(), value.into())).into();
        VmInfo {
            name: "web.1".into(),
            image: "localhost:5000/web:7".into(),
            status: VmState::Exited.into(),
            exit_code: Some(3),
            spec: Some(VmSpec { labels, networks: vec!["back".into()], ..VmSpec::default() }),
            ..VmInfo::default()
        }
    }

    #[test]
    fn keys_must_all_match_in_any_of_their_values() {
        assert!(accepts(&vm(), "name=db name=web label=a=1 label=b exited=3"));
        assert!(accepts(&vm(), "state=exited desired-state=shutdown health=none network=back"));
        for words in ["name=web label=a label=c", "label=a=2", "exited=0", "network=bac"] {
            assert!(!accepts(&vm(), words), "{words}");
        }
    }

    #[test]
    fn an_image_is_matched_by_its_tags_and_not_by_its_digests() {
        let image = |name: &str| ImageInfo {
            id: "sha256:abcd".into(),
            tags: vec![name.into()],
            ..ImageInfo::default()
        };
        for words in ["reference=redis", "reference=redis:7", "reference=r*:7", "id=ab"] {
            assert!(accepts(&image("redis:7"), words), "{words}");
        }
        assert!(!accepts(&image("redis:7"), "reference=red"));
        assert!(!accepts(&image("redis@sha256:00"), "reference=redis"));
        assert!(accepts(&image("redis@sha256:00"), "dangling=true id=sha256:a"));
    }

    #[test]
    fn a_wrong_key_and_the_limits_are_named() {
        let refusal =
            |asked: &[Filter]| Filters::<StackInfo>::new(asked).err().unwrap().to_string();
        let unknown = refusal(&[filter("col\x1bour=red")]);
        assert_eq!(unknown, r#"cannot filter by "col\u{1b}our"; the keys here are name"#);
        assert!(refusal(&vec![filter("name=a"); 257]).contains("0 to 256"));
        assert!(refusal(&[filter(&format!("name={}", "a".repeat(4097)))]).contains("4096 bytes"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn many_filters_follow_from_each_alone(
            asked in vec("(name|label|exited|ancestor)=(web|a|b|3|[ab1=*é]{0,3})", 1..6),
        ) {
            let holds = |one: &String| accepts(&vm(), one);
            let is_met = |one: &String| match &*filter(one).key {
                "label" => holds(one),
                key => asked.iter().any(|other| filter(other).key == key && holds(other)),
            };
            prop_assert_eq!(accepts(&vm(), &asked.join(" ")), asked.iter().all(is_met));
        }
    }
}
