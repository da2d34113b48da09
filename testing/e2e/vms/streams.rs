//! Standard streams, terminals and signals, from a node that does not run the VM.

use rustix::process::Signal;

use super::{IDLE, run};
use crate::harness::{Command, IGNITE, eventually, shared, when};

#[test]
fn exec_carries_streams_and_codes() {
    let swarm = shared();
    run(&swarm, "node1", "-d --name box --node node1").sh(IDLE).ok();
    let exec = |words: &str| swarm.on("node2", &format!("exec {words}"));

    let output = exec("box").sh("echo out; echo err >&2; exit 9").output();
    assert_eq!((output.code, &*output.stdout, &*output.stderr), (9, "out\n", "err\n"));
    assert_eq!(exec("box no-such-program").fails("no-such-program").code, 127);
    assert_eq!(exec("box").sh("kill -9 $$").output().code, 137);
    assert_eq!(exec("box cat").feed("unsent").stdout, "");
    exec("-it box sh").fails("not a TTY");

    let input: String = (0..40_000).map(|line| format!("{line}\n")).collect();
    assert!(exec("-i box cat").feed(input.clone()).stdout == input);
    // Its standard input stays open and silent.
    assert_eq!(exec("-i box true").spawn().wait().code, 0);

    let pipeline = r#"set -o pipefail; "$0" -H "$1" exec box yes | head -n 1"#;
    let closed = Command::new("bash").arg("-c").arg(pipeline).arg(IGNITE);
    let closed = closed.arg(swarm.detail("node2", "host")).output();
    assert_eq!((closed.code, &*closed.stdout, &*closed.stderr), (141, "y\n", ""));
    eventually("the command to end with its client", || {
        when(exec("box pidof yes").output(), |found| found.code == 1 && found.stderr.is_empty())
    });
}

#[test]
fn exec_gives_a_terminal_and_restores_ours() {
    let swarm = shared();
    run(&swarm, "node1", "-d --name box --node node1").sh(IDLE).ok();
    let shell = || swarm.on("node3", "exec -it -e PS1=ready> box sh").spawn_on_terminal();

    let mut session = shell();
    session.expect("ready>");
    assert!(session.terminal_is_raw());
    session.send("stty size\n");
    session.expect("24 80");
    session.resize(50, 132);
    session.send("until stty size | grep 132; do sleep 0.1; done\n");
    session.expect("50 132");
    // Ctrl-C is a key for the guest's terminal, and no signal for the client.
    session.send("sh -c 'echo sleep$((1+1)); exec sleep 9999'\n");
    session.expect("sleep2");
    session.send("\x03");
    eventually("the shell's prompt", || {
        when(session.stdout(), |seen| seen.rsplit("sleep2").next().unwrap().contains("ready>"))
    });
    session.send("exit 5\n");
    assert_eq!(session.wait().code, 5);
    assert!(!session.terminal_is_raw());

    let mut session = shell();
    session.expect("ready>");
    session.signal(Signal::TERM);
    assert_eq!(session.wait().code, 143);
    assert!(!session.terminal_is_raw());
}

#[test]
fn run_passes_on_input_and_signals() {
    let swarm = shared();
    let script = "trap 'echo interrupted; exit 6' INT; tr a-z A-Z; echo closed; sleep 9999 & wait";
    let mut attached = run(&swarm, "node2", "--rm -i --node node3").sh(script).spawn();
    attached.send("hello\n");
    attached.close_stdin();
    attached.expect("closed");
    attached.signal(Signal::INT);
    let output = attached.wait();
    assert_eq!((output.code, &*output.stdout), (6, "HELLO\nclosed\ninterrupted\n"));
    assert_eq!(swarm.any("ps -a -q").ok(), "");
}

#[test]
fn a_terminal_detaches_and_attaches_again() {
    let swarm = shared();
    let mut first =
        run(&swarm, "node1", "-it -e PS1=ready> --name shell").arg("sh").spawn_on_terminal();
    first.expect("ready>");
    first.send("code=8; echo set$code\n");
    first.expect("set8");
    first.send("\x10\x11");
    assert_eq!(first.wait().code, 0);
    assert_eq!(swarm.inspect("shell")["state"], "running");

    let mut second = swarm.on("node2", "attach shell").spawn_on_terminal();
    eventually("raw mode", || when(second.terminal_is_raw(), |raw| *raw));
    second.send("exit $code\n");
    assert_eq!(second.wait().code, 8);
}
