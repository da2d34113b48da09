//! A teleport is invisible to a VM's peers.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;

use super::{Outside, await_taps};
use crate::harness::{BUSYBOX, Running, eventually, shared, text, when};

/// On port 7, answers each line with the host name and a count, which a new connection would restart.
const COUNT: &str = "nc -ll -p 7 -e sh -c 'while read l; do echo $HOSTNAME $((n += 1)); done'";

/// On port 9, opens a connection of its own to `host`'s port 7, and joins the two.
fn relay_to(host: &str) -> String {
    format!("nc -ll -p 9 -e nc {host} 7")
}

#[test]
fn postgres_and_its_peers_keep_their_connections() {
    let swarm = shared();
    let outside = Outside::of(&swarm);
    swarm.load("node1", "postgres");
    let flags = "-m 96M --stop-timeout 0 --name peer --replicas 2 -p 8002:9";
    let peers = format!("{COUNT} & {}", relay_to("db"));
    swarm.any(&format!("service create -d {flags} {BUSYBOX}")).sh(&peers).ok();
    let flags = "-m 128M --name db --hostname db --node node1 -p 5432:5432 -p 8000:7 -p 8001:9";
    let database = format!("{COUNT} & {} & exec postgres", relay_to("peer"));
    swarm.any(&format!("run -d {flags} localhost/postgres")).sh(&database).ok();
    swarm.await_replicas("peer", 2);
    let address = text(&swarm.inspect("db"), "ip");

    let mut session = open_session(&outside);
    session.send("CREATE TEMPORARY TABLE visits AS SELECT 0 AS n; BEGIN; SELECT 'begun';\n");
    session.expect("begun");
    let mut lines = Vec::new();
    // Through each node's ingress, and from the other VMs.
    for (node, port) in swarm.names().iter().flat_map(|node| [(node, 8000), (node, 8002)]) {
        lines.push(Line::open(&outside, node, port));
        assert_eq!(lines.last().unwrap().server, "db");
    }
    // From the VM to the service's address, until both replicas have some.
    let mut replicas = BTreeSet::new();
    eventually("connections to both replicas", || {
        lines.push(Line::open(&outside, "node3", 8001));
        replicas.insert(lines.last().unwrap().server.clone());
        when(replicas.len(), |count| *count == 2)
    });

    for (round, (from, to)) in [("node1", "node2"), ("node2", "node1")].into_iter().enumerate() {
        swarm.any("teleport db --verify --to").arg(to).ok();
        // The guest has had no cause to speak, and no packet is sent twice.
        for node in swarm.names() {
            swarm.inside(&node, "busybox").args("ping -c 1 -W 60").arg(&address).ok();
        }
        let vm = swarm.inspect("db");
        assert_eq!([&vm["node"], &vm["ip"]], [to, &address]);
        lines.iter_mut().for_each(Line::check);
        session.send("UPDATE visits SET n = n + 1 RETURNING 'visit ' || n;\n");
        session.expect(&format!("visit {}", round + 1));
        lines.push(Line::open(&outside, from, 8001));
        let peers = swarm.await_replicas("peer", 2);
        await_taps(&swarm, from, peers.iter().filter(|peer| peer["node"] == from).count());
    }
    session.send("COMMIT;\n");
    session.close_stdin();
    let ended = session.wait();
    assert!(ended.code == 0 && ended.stdout.ends_with("COMMIT\n"), "{ended:?}");
}

/// A `psql` that goes through the node that the database never visits.
fn open_session(outside: &Outside) -> Running {
    let host = outside.port_of("node3", 5432).ip();
    let psql = || {
        let target =
            format!("postgresql://postgres@{host}:5432?sslmode=disable&gssencmode=disable");
        outside.command("psql").args("--no-psqlrc --tuples-only --set ON_ERROR_STOP=1").arg(target)
    };
    eventually("PostgreSQL to start", || psql().arg("-c").arg("SELECT 1").try_ok());
    psql().spawn()
}

/// An open connection that ends at a `COUNT`.
struct Line {
    stream: BufReader<TcpStream>,
    route: String,
    server: String,
    count: u32,
}

impl Line {
    #[track_caller]
    fn open(outside: &Outside, node: &str, port: u16) -> Self {
        let route = format!("{node}:{port}");
        eventually(&format!("an answer through {route}"), || {
            let mut stream = BufReader::new(outside.connect(node, port)?);
            let answer = ask(&mut stream)?;
            let server = answer.strip_suffix(" 1\n").ok_or(io::Error::other(answer.clone()))?;
            io::Result::Ok(Self { stream, route: route.clone(), server: server.into(), count: 1 })
        })
    }

    fn check(&mut self) {
        self.count += 1;
        let answer = ask(&mut self.stream).unwrap_or_else(|error| error.to_string());
        assert_eq!(answer, format!("{} {}\n", self.server, self.count), "through {}", self.route);
    }
}

fn ask(stream: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut answer = String::new();
    stream.get_mut().write_all(b"next\n")?;
    stream.read_line(&mut answer).map(|_| answer)
}
