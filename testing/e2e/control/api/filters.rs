//! Filters on lists and events.

use futures_util::TryStreamExt;
use ignite_client::Code;
use ignite_client::api::event_service_client::EventServiceClient;
use ignite_client::api::*;

use super::{client, running, service, wait};
use crate::harness::{BUSYBOX, column, shared};

fn filters(text: &str) -> Vec<Filter> {
    let pairs = text.split(' ').filter_map(|word| word.split_once('='));
    pairs.map(|(key, value)| Filter { key: key.into(), value: value.into() }).collect()
}

#[test]
fn filters_apply_before_paging() {
    let swarm = shared();
    let client = client(&swarm, "node2");
    for number in 0..7 {
        let labels = [("odd".into(), (number % 2 == 1).to_string())].into();
        let policy = Some(ServicePolicy { labels, ..Default::default() });
        let request = service(&format!("s{number}"), 0, running("true"));
        wait(client.create_service(CreateServiceRequest { policy, ..request })).unwrap();
    }
    let list = |filters| {
        client.list_services(ListServicesRequest { filters, page_size: 2, ..Default::default() })
    };
    let pages: Vec<_> = wait(list(filters("label=odd=true")).pages().try_collect()).unwrap();
    let names = |page: &Vec<ServiceInfo>| Vec::from_iter(page.iter().map(|it| it.name.clone()));
    assert_eq!(Vec::from_iter(pages.iter().map(names)), [&["s1", "s3"][..], &["s5"]]);
    assert_eq!(names(&wait(list(filters("name=1 name=2 label=odd=false"))).unwrap()), ["s2"]);
    for wrong in [filters("colour=red"), vec![filters("name=s").remove(0); 257]] {
        assert_eq!(wait(list(wrong)).unwrap_err().code(), Some(Code::InvalidArgument));
    }
}

#[test]
fn every_list_is_filtered_by_its_node() {
    let swarm = shared();
    swarm.any(&format!("run -m 64M --name ended --node node2 {BUSYBOX} false")).output();
    swarm.any(&format!("service create --name web --replicas 0 {BUSYBOX}")).ok();
    let names = |words| column(&swarm.any(words).list(), "name");
    assert_eq!(names("ps -f exited=1 -f NODE=node2"), ["ended"]);
    assert_eq!(names("ps -f name=ended"), [""; 0]);
    assert_eq!(names("node ls -f name=node3 -f role=manager"), ["node3"]);
    swarm.any("stack ps none2").fails("no such stack: none2");
    swarm.any("stack services none2").fails("no such stack: none2");
    swarm.any("node ps none2").fails("no such node: none2");
    let lists = "ps,images,events,node ls,node ps,service ls,service ps web,stack ls,network ls,\
                 volume ls,secret ls,config ls,swarm client-cert ls";
    for list in lists.split(',') {
        swarm
            .any(list)
            .args("-f colour=red")
            .fails("cannot filter by \"colour\"; the keys here are");
    }
}

#[test]
fn events_that_are_left_out_still_move_the_cursor() {
    let swarm = shared();
    let mut client = wait(EventServiceClient::connect(swarm.detail("node1", "host"))).unwrap();
    let filters = filters("type=volume name=wanted");
    let request = WatchEventsRequest { filters, bookmarks: true, ..Default::default() };
    let mut events = wait(client.watch_events(request)).unwrap().into_inner();
    let mut next = || wait(events.message()).unwrap().unwrap();
    swarm.any("volume create other").ok();
    let bookmark = next();
    assert_eq!(bookmark, Event { cursor: bookmark.cursor, ..Event::default() });
    swarm.any("volume create wanted").ok();
    let event = std::iter::repeat_with(next).find(|event| !event.kind.is_empty()).unwrap();
    assert!(event.name == "wanted" && event.cursor > bookmark.cursor, "{event:?}");
}
