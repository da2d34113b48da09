//! The agent's suite, which each engine's test binary runs. Boots are slow under emulation, so
//! each checks many things.

pub mod clock;
mod exec;
pub mod guest;
mod network;
mod tap;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use ignite_agent_client::{Agent, AgentError, Hello, Input, Process};
use ignite_vmm::scratch;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::guest::{Disks, Guest, Outcome, host_tool, process, sh, soon};

fn counted(last: u32) -> String {
    (1..=last).map(|number| format!("{number}\n")).collect()
}

fn as_root(process: Process) -> Process {
    Process { user: "root".into(), ..process }
}

#[tokio::test]
async fn a_workload_lives_as_in_docker_and_its_disk_outlasts_it() {
    let disks = Disks::busybox();
    let mut guest = disks.boot();
    let script = r#"trap 'echo -n bye; exit 3' TERM; trap 'echo hup' HUP
        echo "$(id -u) $(id -G) $PWD $HOME $HOSTNAME $GREETING ${TERM:-none}"
        echo linked > /access.log; echo warning > /dev/stderr
        cat /dev/stdin; echo closed; sleep 9999 & while :; do wait; done"#;
    let workload = Process {
        env: vec!["GREETING=a b".into()],
        workdir: "/made/here".into(),
        user: "app".into(),
        stdin: true,
        ..sh(script)
    };
    guest.start(workload).await.unwrap();
    soon(guest.agent.input(Input::Stdin("typed\n".into()))).await.unwrap();
    soon(guest.agent.input(Input::CloseStdin)).await.unwrap();
    guest.wait_for("closed\n").await;
    assert_eq!(
        guest.log.stdout,
        "70 71 10 /made/here /srv web.1 a b none\nlinked\ntyped\nclosed\n"
    );

    check_the_machine(&guest).await;
    exec::check_defaults_and_exits(&guest).await;
    exec::check_refusals(&guest).await;
    exec::check_a_terminal(&guest).await;
    exec::check_that_stalled_streams_hold_up_no_other(&guest).await;

    guest.output(as_root(sh("echo cron > /proc/1/fd/1; kill -HUP 1"))).await;
    guest.wait_for("cron\nhup\n").await;
    let change = "stat -c %i /old/file; mv /old /new; stat -c %i /new/file; echo kept > /note";
    let inodes = guest.output(as_root(sh(change))).await;
    assert_eq!(inodes.lines().next(), inodes.lines().last(), "the folder was copied, not renamed");
    guest.output(as_root(sh("chmod 755 /; rm /bin/plain"))).await;

    // An open, deleted file is what would keep the disk from closing.
    let holder = as_root(sh("exec 3> /held; rm /held; echo ready; exec sleep 9999"));
    let (_input, mut bystander) = soon(guest.agent.exec(holder)).await.unwrap();
    let seen = Outcome::default().read(&mut bystander, Some("ready")).await;
    guest.agent.signal(libc::SIGTERM).await.unwrap();
    assert_eq!(guest.exit().await, (3, String::new()));
    assert!(guest.log.stdout.ends_with("bye"));
    assert_eq!(guest.log.stderr, "warning\n");
    assert!(guest.refusal(sh("true")).await.to_string().contains("not running"));
    drop(guest);
    assert_eq!(seen.read(&mut bystander, None).await.code, Some(137));
    assert_clean(&disks);

    let mut guest = disks.boot();
    let script = "cat /note /new/file; stat -c %a /; test -e /bin/plain || kill -SEGV $$";
    guest.start(sh(script)).await.unwrap();
    assert_eq!(guest.exit().await, (139, "killed by signal 11 (Segmentation fault)".into()));
    assert_eq!(guest.log.stdout, "kept\nfrom the image\n755\n");
}

async fn check_the_machine(guest: &Guest) {
    let script = "stat -c '%a %u %g' /; hostname; cat /etc/hostname; hostname -i; ulimit -n
        grep -E '^Sig(Blk|Ign)' /proc/self/status | cut -f2; echo > /dev/shm/file; ls /dev/fd/2
        cat /sys/class/net/lo/flags; cut -d' ' -f2 /etc/mtab";
    let expected = "751 5 6 web.1 web.1 127.0.1.1 65536 0000000000000000 0000000000000000 /dev/fd/2 \
                    0x9 / /sys /dev /dev/pts /dev/shm /dev/mqueue /proc /sys/fs/cgroup";
    let seen = guest.output(sh(script)).await;
    assert_eq!(seen.split_whitespace().collect::<Vec<_>>().join(" "), expected);

    let orphan = guest.output(sh("sleep 0.1 & echo $!")).await;
    guest.wait_until_gone(&orphan).await;

    // Once the link has settled, a second passes in which the agent does not run. A helper for core
    // dumps can see it, since that runs outside the workload's namespaces.
    let idle = r#"cd /proc/sys/kernel; echo 1 > core_pipe_limit
        echo '|/proc/%P/root/bin/cp /proc/1/status /proc/%P/root/status' > core_pattern
        runs() { sh -c 'kill -SEGV $$' 2>/dev/null; grep ctxt /status; }
        until before=$(runs); sleep 1; [ "$before" = "$(runs)" ]; do :; done
        echo core > core_pattern; grep Name /status"#;
    assert_eq!(guest.run(as_root(sh(idle))).await.stdout, "Name:\tinit\n");
}

#[tokio::test]
async fn a_vm_that_was_destroyed_with_its_disk_full_starts_again() {
    let disks = Disks::busybox();
    scratch::create(&disks.path("scratch"), 16 << 20).unwrap();
    let mut guest = disks.boot();
    let fill = "echo kept > /note; cat /dev/zero > /big; sync; mkdir /fill
        n=0; while mkdir /fill/$n; do n=$((n + 1)); done; sync; echo full; sleep 9999";
    guest.start(sh(fill)).await.unwrap();
    guest.wait_for("full\n").await;
    drop(guest);

    let mut guest = disks.boot();
    guest.start(sh("rm /big && sync && echo more >> /note && cat /note")).await.unwrap();
    assert_eq!(guest.exit().await.0, 0, "{:?}", guest.log);
    assert_eq!(guest.log.stdout, "kept\nmore\n");
}

fn assert_clean(disks: &Disks) {
    let scratch = disks.path("scratch");
    let header = host_tool(&["dumpe2fs", "-h"], &[&scratch]);
    assert!(!header.contains("needs_recovery"), "{header}");
    host_tool(&["e2fsck", "-fn"], &[&scratch]);
    let allocated = fs::metadata(&scratch).unwrap().blocks() * 512;
    assert!(allocated < 4 << 20, "{allocated} bytes");
}

#[tokio::test]
async fn output_survives_reconnection_and_loss() {
    const LINES: u32 = 150_000;
    let disks = Disks::busybox();
    let mut guest = disks.boot();
    let script = format!("seq {LINES}; touch /written; read line; echo $line; exit 7");
    guest.start(Process { stdin: true, ..sh(&script) }).await.unwrap();

    // With nobody taking its output the workload is held up, and exec is not.
    guest.output(sh("sleep 1; test ! -e /written && date -s @1000000000")).await;
    let (_input, mut output) = soon(guest.agent.exec(sh("echo $$; sleep 9999"))).await.unwrap();
    let pid = Outcome::default().read(&mut output, Some("\n")).await.stdout;
    guest.agent.detach();
    assert_eq!(output.next().await, Err(AgentError::Detached));
    assert_eq!(guest.events.next().await, None);

    guest.reattach();
    guest.wait_until_gone(&pid).await;
    let clock: u64 = guest.output(process(&["date", "+%s"])).await.trim().parse().unwrap();
    assert!(clock.abs_diff(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()) < 600);

    for _ in 0..6 {
        let enough = guest.log.stdout.len() + 70_000;
        while guest.log.stdout.len() < enough {
            assert_eq!(guest.take().await, None);
        }
        guest.reattach();
    }

    let channel = lossy(guest.machine.connect_channel().unwrap());
    (guest.agent, guest.events) =
        Agent::attach(channel, Hello { next_record: guest.next_record, ..Default::default() });
    exec::check_a_round_trip(&guest, 20_000).await;
    soon(guest.agent.input(Input::Stdin("last\n".into()))).await.unwrap();
    assert_eq!(guest.exit().await.0, 7);
    assert!(guest.log.stdout == counted(LINES) + "last\n");
    assert_eq!(guest.events.next().await, None);

    guest.reattach();
    assert_eq!(guest.take().await, Some(String::new()));
}

/// Cuts a few bytes from every 50,000, in both directions.
fn lossy(channel: std::os::unix::net::UnixStream) -> std::os::unix::net::UnixStream {
    channel.set_nonblocking(true).unwrap();
    let (guest_reader, guest_writer) =
        tokio::net::UnixStream::from_std(channel).unwrap().into_split();
    let (ours, theirs) = tokio::net::UnixStream::pair().unwrap();
    let (host_reader, host_writer) = ours.into_split();
    for (mut from, mut to) in [(guest_reader, host_writer), (host_reader, guest_writer)] {
        tokio::spawn(async move {
            let (mut buffer, mut keep) = ([0; 4096], (0..50_000).map(|at| at > 9).cycle());
            while let Ok(len @ 1..) = from.read(&mut buffer).await {
                let mut kept = buffer[..len].to_vec();
                kept.retain(|_| keep.next().unwrap());
                if to.write_all(&kept).await.is_err() {
                    break;
                }
            }
        });
    }
    theirs.into_std().unwrap()
}

#[tokio::test]
async fn an_image_with_no_shell_and_no_etc_runs_as_a_numeric_user_on_a_terminal() {
    let disks = Disks::bare();
    let mut guest = disks.boot_with(Some(tap::Namespace::new().add_tap("tap")));
    let cat = process(&["/busybox", "cat"]);
    guest.start(Process { user: "1234:99".into(), tty: true, stdin: true, ..cat }).await.unwrap();
    assert_eq!(guest.output(process(&["/busybox", "id"])).await, "uid=1234 gid=99 groups=99\n");
    let env = guest.output(Process { tty: true, ..process(&["/busybox", "env"]) }).await;
    let path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    assert_eq!(env, format!("HOME=/\r\nHOSTNAME=web.1\r\n{path}\r\nTERM=xterm\r\n"));
    let resolvers = guest.output(process(&["/busybox", "cat", "/etc/resolv.conf"])).await;
    assert!(resolvers.starts_with("nameserver 10.1.0.1\n"), "{resolvers}");
    assert_eq!(guest.refusal(sh("true")).await.exit_code(), Some(127));
    let named = guest.refusal(as_root(process(&["/busybox", "id"]))).await;
    assert!(named.to_string().contains("no user \"root\""), "{named}");

    soon(guest.agent.input(Input::Resize { rows: 50, cols: 132 })).await.unwrap();
    let size = guest.output(process(&["/busybox", "stty", "-F", "/dev/pts/0", "size"])).await;
    assert_eq!(size, "50 132\n");
    soon(guest.agent.input(Input::Stdin("hi\n".into()))).await.unwrap();
    guest.wait_for("hi\r\nhi\r\n").await;
    soon(guest.agent.input(Input::Stdin("\x03".into()))).await.unwrap();
    assert_eq!(guest.exit().await.0, 128 + libc::SIGINT);
}

#[tokio::test]
async fn a_workload_that_fails_says_why() {
    let disks = Disks::bare();
    let mut guest = disks.boot();
    let error = guest.start(process(&["nginx"])).await.unwrap_err();
    assert_eq!(error.exit_code(), Some(127));
    assert_eq!(guest.exit().await, (127, error.to_string()));
    drop(guest);
    assert_clean(&disks);

    let mut guest = disks.boot();
    let script = "/busybox fallocate -l 30M /dev/shm/ballast
        exec /busybox dd if=/dev/zero of=/dev/null bs=60M count=1";
    guest.start(process(&["/busybox", "sh", "-c", script])).await.unwrap();
    let (code, reason) = guest.exit().await;
    assert!(reason.starts_with("killed by the out-of-memory killer"), "{reason} {:?}", guest.log);
    assert_eq!(code, 137);
    drop(guest);

    fs::write(disks.path("image"), [0; 1 << 16]).unwrap();
    let mut guest = disks.boot();
    let error = guest.start(process(&["/busybox", "true"])).await.unwrap_err();
    assert!(error.to_string().contains("cannot mount /dev/vda"), "{error}");
    assert_eq!(error.exit_code(), None);
    assert_eq!(guest.exit().await.0, 125);
}
