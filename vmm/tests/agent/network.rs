//! A guest's network: its settings, its traffic, and a connection that outlives a move.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use ignite_agent_client::Process;
use ignite_vmm::{Disk, Engine, Machine, Mobility, Paged, Streamed, scratch};

use super::guest::{DEADLINE, Disks, Guest, sh, soon};
use super::tap::{NETWORK, Namespace};

const SCRATCH_BYTES: u64 = 16 << 20;
const MIB: usize = 1 << 20;

#[track_caller]
fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "it took too long");
        thread::sleep(Duration::from_millis(10));
    }
}

fn noise(len: usize) -> Vec<u8> {
    (0..len as u64).map(|i| ((i * i).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8).collect()
}

fn connect(host: &Namespace, port: u16) -> TcpStream {
    let to = (NETWORK.address, port).into();
    let stream = host.enter(|| wait_for(|| TcpStream::connect_timeout(&to, DEADLINE).ok()));
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream.set_write_timeout(Some(DEADLINE)).unwrap();
    stream
}

#[track_caller]
fn expect(mut stream: &TcpStream, data: &[u8]) {
    let mut received = vec![0; data.len()];
    stream.read_exact(&mut received).unwrap();
    assert!(received == data, "the data changed on its way");
}

/// Sends `len` bytes through the guest's echo, and calls `meanwhile` with half of them back.
fn echo(stream: &TcpStream, len: usize, meanwhile: impl FnOnce()) {
    let data = noise(len);
    thread::scope(|scope| {
        scope.spawn(|| { stream }.write_all(&data).unwrap());
        expect(stream, &data[..len / 2]);
        meanwhile();
        expect(stream, &data[len / 2..]);
    });
}

#[tokio::test]
async fn a_guest_is_on_the_network_and_stays_there_when_it_moves() {
    let (host, disks) = (Namespace::new(), Disks::busybox());
    scratch::create(&disks.path("scratch"), SCRATCH_BYTES).unwrap();
    let mut guest = disks.boot_with(Some(host.add_tap("first")));
    host.route_to("first");
    // An unprivileged user, on a low port.
    let server = Process { user: "app".into(), ..sh("nc -l -p 80 -e cat; sleep 9999") };
    guest.start(server).await.unwrap();
    check_settings(&guest).await;
    check_bulk(&guest, &host, "first").await;

    let stream = connect(&host, 80);
    guest.machine.pause().unwrap();
    let before = host.counters("first");
    (&stream).write_all(b"while paused").unwrap();
    if let Mobility::Paged(_) = guest.machine.mobility() {
        thread::sleep(Duration::from_millis(200));
        assert_eq!(host.counters("first"), before, "a paused machine used its TAP");
    }
    guest.machine.resume().unwrap();
    expect(&stream, b"while paused");

    let mut config = disks.config(Some(host.add_tap("second")));
    config.disks[1] = Disk { path: disks.path("copy"), read_only: false };
    File::create(disks.path("copy")).unwrap().set_len(SCRATCH_BYTES).unwrap();
    let target = crate::engine().prepare(config).unwrap();
    guest.agent.detach();
    if let Some((from, to)) = both_paged(&*guest.machine, &*target) {
        from.start_tracking().unwrap();
        copy_dirty(&*from, &*to);
    }
    echo(&stream, 2 * MIB, || {
        finish_move(&*guest.machine, &*target);
        host.route_to("second");
        target.resume().unwrap();
    });
    std::mem::replace(&mut guest.machine, target).destroy();
    // A child that another test has just forked may hold the descriptor for a moment.
    wait_for(|| host.counters("first").is_none().then_some(()));
    guest.reattach();
    check_bulk(&guest, &host, "second").await;
}

async fn check_settings(guest: &Guest) {
    let script = "cat /etc/resolv.conf; hostname -i; ip -o address show eth0 | awk '{print $3, $4}'
        ip route; cat /sys/class/net/eth0/mtu; tail -n +2 /proc/net/arp
        cd /proc/sys/net/ipv4; cat tcp_mtu_probing ping_group_range
        awk '{print $1, $6}' /proc/net/if_inet6";
    let expected = "nameserver 10.1.0.1 options ndots:0 10.9.0.7 inet 10.9.0.7/32 \
                    default via 10.1.0.1 dev eth0 10.1.0.1 dev eth0 scope link 1420 \
                    10.1.0.1 0x1 0x6 02:00:00:00:00:fe * eth0 1 0 2147483647 \
                    00000000000000000000000000000001 lo";
    let seen = guest.output(sh(script)).await;
    assert_eq!(seen.split_whitespace().collect::<Vec<_>>().join(" "), expected);

    let features = guest.output(sh("cat /sys/class/net/eth0/device/features")).await;
    // Checksums and TCP segmentation in each direction, and merged buffers.
    for bit in [0, 1, 7, 11, 15] {
        assert_eq!(&features[bit..=bit], "1", "feature {bit} is missing from {features}");
    }
}

/// Sends a file to the guest and fetches it back, in frames that only offloads allow.
async fn check_bulk(guest: &Guest, host: &Namespace, tap: &str) {
    let data = noise(4 * MIB);
    let script = "nc -l -p 81 -e sh -c 'cat > /dev/shm/file'; nc -l -p 82 -e cat /dev/shm/file";
    let _server = soon(guest.agent.exec(sh(script))).await.unwrap();
    let assert_large = |direction: usize, transfer: &dyn Fn()| {
        let before = host.counters(tap).unwrap()[direction];
        transfer();
        let after = host.counters(tap).unwrap()[direction];
        let average = (after.0 - before.0) / (after.1 - before.1);
        assert!(average > u64::from(NETWORK.mtu) + 14, "frames of {average} bytes");
    };
    assert_large(1, &|| {
        let mut stream = connect(host, 81);
        stream.write_all(&data).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    });
    assert_large(0, &|| expect(&connect(host, 82), &data));
    let sum = guest.output(sh("crc32 < /dev/shm/file")).await;
    assert_eq!(sum.trim(), format!("{:08x}", crc32fast::hash(&data)));
}

type Pages = std::sync::Arc<dyn Paged>;

fn both_paged(source: &dyn Machine, target: &dyn Machine) -> Option<(Pages, Pages)> {
    match (source.mobility(), target.mobility()) {
        (Mobility::Paged(from), Mobility::Paged(to)) => Some((from, to)),
        _ => None,
    }
}

/// Leaves both machines paused.
fn finish_move(source: &dyn Machine, target: &dyn Machine) {
    match (source.mobility(), target.mobility()) {
        (Mobility::Paged(from), Mobility::Paged(to)) => {
            source.pause().unwrap();
            copy_dirty(&*from, &*to);
            assert_same(&*from, &*to);
            to.restore(&from.save().unwrap()).unwrap();
        }
        (Mobility::Streamed(from), Mobility::Streamed(to)) => stream_across(&*from, &*to),
        _ => panic!("the machines are of different kinds"),
    }
}

fn copy_dirty(from: &dyn Paged, to: &dyn Paged) {
    for (region, _) in from.regions() {
        for extent in from.take_dirty(region).unwrap() {
            let mut data = vec![0; extent.len as usize];
            from.read(region, extent.offset, &mut data).unwrap();
            to.write(region, extent.offset, &data).unwrap();
        }
    }
}

/// Finds any page that a device wrote and did not mark.
fn assert_same(one: &dyn Paged, other: &dyn Paged) {
    let (mut ours, mut theirs) = (vec![0; MIB], vec![0; MIB]);
    for (region, size) in one.regions() {
        for offset in (0..size).step_by(MIB) {
            one.read(region, offset, &mut ours).unwrap();
            other.read(region, offset, &mut theirs).unwrap();
            assert!(ours == theirs, "{region:?} differs in the MiB at {offset:#x}");
        }
    }
}

fn stream_across(from: &dyn Streamed, to: &dyn Streamed) {
    let arriving = to.open_arrival(&from.describe().unwrap()).unwrap();
    let leaving = from.open_departure(Duration::from_secs(10)).unwrap();
    let carry = |mut from: UnixStream, mut to: UnixStream| {
        // It ends when either machine does.
        thread::spawn(move || drop((io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write))));
    };
    for (one, other) in leaving.into_iter().zip(arriving) {
        carry(one.try_clone().unwrap(), other.try_clone().unwrap());
        carry(other, one);
    }
    wait_for(|| from.advance_departure().unwrap().sent.then_some(()));
    wait_for(|| to.advance_arrival().unwrap().then_some(()));
}
