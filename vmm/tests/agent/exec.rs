//! Checks of exec, in a busybox guest whose workload runs as `app` in `/made/here`.

use std::pin::pin;

use ignite_agent_client::{AgentError, Input, Process};

use super::counted;
use super::guest::{Guest, Outcome, process, sh, soon};

pub async fn check_defaults_and_exits(guest: &Guest) {
    let report = sh("echo $(id -u) $PWD $HOME $GREETING; cat; echo oops >&2; exit 42");
    let seen = guest.run(report.clone()).await;
    assert_eq!(seen.stdout, "70 /made/here /srv a b\n");
    assert_eq!((seen.stderr.as_str(), seen.code), ("oops\n", Some(42)));

    let env = vec!["GREETING=other".into()];
    let seen = guest.run(Process { user: "0".into(), workdir: "/tmp".into(), env, ..report }).await;
    assert_eq!(seen.stdout, "0 /tmp /root other\n");

    assert_eq!(guest.output(process(&["echo", "$HOME", "a;b", ""])).await, "$HOME a;b \n");
    assert_eq!(guest.output(process(&["ls", "/proc/self/fd"])).await, "0\n1\n2\n3\n");
    assert_eq!(guest.run(sh("kill -KILL $$")).await.code, Some(137));
    // A process left in the background holds the pipes open, but not the session.
    assert_eq!(guest.output(sh("sleep 9999 & echo done")).await, "done\n");

    let env = vec![format!("BIG={}", "x".repeat(100_000))];
    assert_eq!(guest.output(Process { env, ..sh("echo ${#BIG}") }).await, "100000\n");
}

pub async fn check_refusals(guest: &Guest) {
    for (process, code, cause) in [
        (process(&["missing"]), Some(127), "not found in PATH"),
        (process(&["/bin/missing"]), Some(127), "No such file"),
        (process(&["orphaned"]), Some(127), "interpreter"),
        (process(&["plain"]), Some(126), "Permission denied"),
        (process(&["/tmp"]), Some(126), "Permission denied"),
        (process(&["headless"]), Some(126), "Exec format error"),
        (process(&[]), None, "no command"),
        (process(&["echo", "a\0b"]), None, "NUL"),
        (process(&["echo", &"x".repeat(3 << 20)]), None, "the limit is"),
        (Process { user: "ghost".into(), ..sh("true") }, None, "no user \"ghost\""),
        (Process { workdir: "/nope".into(), ..sh("true") }, None, "directory \"/nope\""),
    ] {
        let error = guest.refusal(process).await;
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(error.exit_code(), code, "{error}");
    }
}

pub async fn check_a_terminal(guest: &Guest) {
    let script = "stty -echo; echo $TERM >/dev/stderr; stty size </dev/tty; read _; stty size; cat";
    let process = Process { tty: true, stdin: true, rows: 30, cols: 100, ..sh(script) };
    let (input, mut output) = soon(guest.agent.exec(process)).await.unwrap();
    let seen = Outcome::default().read(&mut output, Some("30 100\r\n")).await;
    let resize = Input::Resize { rows: 40, cols: 120 };
    for step in [resize, Input::Stdin("\nunfinished".into()), Input::CloseStdin] {
        soon(input.send(step)).await.unwrap();
    }
    let seen = seen.read(&mut output, None).await;
    assert_eq!(seen.stdout, "xterm\r\n30 100\r\n40 120\r\nunfinished");
    assert_eq!(seen.code, Some(0));
}

pub async fn check_a_round_trip(guest: &Guest, lines: u32) {
    let cat = Process { stdin: true, ..process(&["cat"]) };
    let (input, mut output) = soon(guest.agent.exec(cat)).await.unwrap();
    let send = async move { soon(input.send(Input::Stdin(counted(lines).into()))).await.unwrap() };
    let ((), seen) = tokio::join!(send, Outcome::default().read(&mut output, None));
    assert!(seen.stdout == counted(lines));
    assert_eq!(seen.code, Some(0));
}

pub async fn check_that_stalled_streams_hold_up_no_other(guest: &Guest) {
    let (_input, mut unread) = soon(guest.agent.exec(sh("seq 80000"))).await.unwrap();
    let deaf = Process { stdin: true, ..sh("echo $$; exec sleep 9999") };
    let (input, mut output) = soon(guest.agent.exec(deaf)).await.unwrap();
    let pid = Outcome::default().read(&mut output, Some("\n")).await.stdout;

    let mut flood = pin!(input.send(Input::Stdin(vec![b'x'; 16 << 20].into())));
    tokio::select! {
        sent = &mut flood => panic!("input that nobody reads was accepted: {sent:?}"),
        () = check_a_round_trip(guest, 80_000) => {}
    }

    drop(output);
    assert_eq!(soon(flood).await, Err(AgentError::Ended));
    guest.wait_until_gone(&pid).await;
    assert!(Outcome::default().read(&mut unread, None).await.stdout == counted(80_000));
}
