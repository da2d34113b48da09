//! Turns what was measured of a node into causes that an operator can act on.

use std::collections::BTreeMap;
use std::time::Duration;

use ignite_proto::api::{Degradation, DegradationCause as Cause};
use ignite_proto::peer::{BlockedPort, BlockedPorts};
use ignite_raft::Pace;
use ignite_swarm::NodeId;
use prost::Message;

use crate::level::name_some;

/// From here on, a sync or a round trip is felt in every write.
const SLOW: Duration = Duration::from_millis(200);

pub fn describe(pace: &Pace, name_of: impl Fn(NodeId) -> String) -> Vec<Degradation> {
    let mut causes = Vec::new();
    if pace.is_full {
        let detail = "its disk is full, so it does not vote until there is room";
        causes.push((Cause::FullDisk, detail.into()));
    } else if pace.sync_time >= SLOW {
        let detail = format!("its disk is slow: a sync takes {} ms", pace.sync_time.as_millis());
        causes.push((Cause::SlowDisk, detail));
    }
    if pace.round_trip >= SLOW {
        let ms = pace.round_trip.as_millis();
        let detail = format!("its link is slow: a round trip to the leader takes {ms} ms");
        causes.push((Cause::SlowLink, detail));
    }
    let ports = BlockedPorts::decode(&*pace.note).unwrap_or_default().ports;
    causes.extend(describe_ports(&ports, name_of).map(|detail| (Cause::BlockedPort, detail)));
    causes.into_iter().map(|(cause, detail)| Degradation { cause: cause.into(), detail }).collect()
}

/// A sentence for each port number.
pub fn describe_ports(
    ports: &[BlockedPort],
    name_of: impl Fn(NodeId) -> String,
) -> impl Iterator<Item = String> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for it in ports {
        groups.entry((it.port, it.is_overlay)).or_default().push(name_of(it.node_id));
    }
    groups.into_iter().map(|((port, is_overlay), mut names)| {
        names.sort();
        let effect = if is_overlay { "guests' traffic" } else { "teleports" };
        format!(
            "UDP port {port} of {} does not answer, which stops {effect}; check the firewalls",
            name_some(&names)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn details(pace: Pace) -> Vec<String> {
        describe(&pace, |id| format!("n{id}")).into_iter().map(|it| it.detail).collect()
    }

    #[test]
    fn each_cause_is_named_with_its_figure_or_its_peers() {
        let ms = Duration::from_millis;
        let quick = Pace { round_trip: ms(40), sync_time: ms(199), ..Pace::default() };
        assert!(details(quick).is_empty());
        assert!(details(Pace { note: vec![0xff; 9].into(), ..Pace::default() }).is_empty());

        let ports = [(3, 7420), (2, 7421), (2, 7420)].map(|(node_id, port)| BlockedPort {
            node_id,
            port,
            is_overlay: port == 7421,
        });
        let note = BlockedPorts { ports: ports.into() }.encode_to_vec().into();
        assert_eq!(
            details(Pace { round_trip: ms(310), sync_time: ms(6000), is_full: false, note }),
            [
                "its disk is slow: a sync takes 6000 ms",
                "its link is slow: a round trip to the leader takes 310 ms",
                "UDP port 7420 of n2, n3 does not answer, which stops teleports; check the firewalls",
                "UDP port 7421 of n2 does not answer, which stops guests' traffic; check the firewalls",
            ]
        );
    }
}
