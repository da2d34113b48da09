//! A host's files and folders in a VM.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use super::{await_log, await_output, bind, folder_with_tool, read};
use crate::harness::{BUSYBOX, Command, Swarm, column, eventually, shared, when};
use crate::vms::{IDLE, await_nothing_left, run};

#[test]
fn a_folder_is_live_both_ways_and_keeps_the_guest_in() {
    let swarm = shared();
    let (folder, secret, single) =
        (folder_with_tool(&swarm, "live"), swarm.file("secret"), swarm.file("one"));
    fs::write(&secret, "the host's own").unwrap();
    fs::write(&single, "first").unwrap();
    symlink(&secret, folder.join("out")).unwrap();
    let mounts = [
        bind(&folder, "/w"),
        bind(&single, "/etc/one:ro"),
        bind(&folder.join("new/deep"), "/made"),
    ];
    let flags = format!("-d --name box {} -v /w/own", mounts.join(" "));
    let id = run(&swarm, "node2", &flags).args("/w/tool watch /w").ok();
    assert_eq!(swarm.inspect("box")["node"], "node2");
    let sh = |script: &str| swarm.any("exec box").sh(script);

    await_log(&swarm, "box", "watching");
    fs::write(folder.join("draft"), "edited").unwrap();
    await_log(&swarm, "box", "close draft");
    fs::rename(folder.join("draft"), folder.join("page")).unwrap();
    await_log(&swarm, "box", "to page");
    assert_eq!(sh("cat /w/page").ok(), "edited");
    fs::set_permissions(folder.join("page"), Permissions::from_mode(0o600)).unwrap();
    await_log(&swarm, "box", "attrib page");
    fs::remove_file(folder.join("page")).unwrap();
    await_log(&swarm, "box", "delete page");
    let heard = swarm.any("logs box").ok();
    assert!(
        ["create draft", "modify draft", "from draft"].iter().all(|it| heard.contains(it)),
        "{heard}"
    );
    fs::write(&single, "second").unwrap();
    await_output(&swarm, "box", "cat /etc/one", "second");

    let made = "cd /w && echo a >f && chown 12:34 f && chmod 6750 f && ln f g && ln -s f s && mkdir -m 2770 d && \
                exec 3<>gone && rm gone && echo kept >&3 && cat /proc/self/fd/3 && ./tool map m mapped && \
                echo b >/made/b && echo c >own/c && seq 200000 >big && sync big && md5sum <big";
    let sum = Command::new("sh").arg("-c").arg("seq 200000 | md5sum").ok();
    assert_eq!(sh(made).ok(), format!("kept\n{sum}"));
    let found = folder.join("f").metadata().unwrap();
    assert_eq!((found.mode() & 0o7777, found.nlink()), (0o750, 2));
    assert_eq!(sh("stat -c '%u %g %a' /w/g /w/d").ok(), "12 34 750\n0 0 2770");
    assert_eq!(["s", "new/deep/b", "own/c"].map(|name| read(folder.join(name))), ["a", "b", ""]);
    eventually("the mapping to be written", || when(read(folder.join("m")), |it| it == "mapped"));
    sh("cat /w/out").fails("No such file");
    sh("mknod /w/disk b 8 0").fails("not permitted");
    sh("mount -o remount,rw,bind /etc/one && echo x >/etc/one").fails("Read-only");

    let host = Command::new(folder.join("tool").to_str().unwrap())
        .arg("hold")
        .arg(folder.join("lock"))
        .spawn();
    host.expect("held");
    assert_eq!(
        sh("/w/tool try /w/lock; timeout 1 /w/tool hold /w/lock; echo ended").ok(),
        "taken\nended"
    );
    drop(host);
    await_output(&swarm, "box", "/w/tool try /w/lock", "free");
    swarm.any("rm -f box").ok();
    await_nothing_left(&swarm, &[id]);

    let missing = format!("--mount type=bind,src={},dst=/w", folder.join("missing").display());
    run(&swarm, "node1", &missing).fails("it does not exist");
    run(&swarm, "node1", &bind(swarm.detail("node1", "data_dir").as_ref(), "/w"))
        .fails("data folder");
    run(&swarm, "node1", "-v /:/host:ro").fails("data folder");
    run(&swarm, "node1", "-v /proc/sys:/w:ro").fails("a kernel of its own");
    run(&swarm, "node1", &format!("{} {}", bind(&folder, "/w"), bind(&folder.join("out"), "/x")))
        .fails("a link leads out");
    let cert = swarm.client_cert("mounter", "");
    let remote = format!("run {} {BUSYBOX}", bind(&folder, "/w"));
    swarm.remote(&cert, &["node1"], &remote).fails("--allow-bind");
}

#[test]
fn a_link_does_not_lead_the_news_of_a_change_into_another_mount() {
    let swarm = shared();
    let (watched, other) =
        (folder_with_tool(&swarm, "watched"), folder_with_tool(&swarm, "bystander"));
    let names = || (0..200).map(|number| number.to_string());
    fs::create_dir(watched.join("d")).unwrap();
    for name in names() {
        [watched.join("d"), other.clone()]
            .iter()
            .for_each(|it| fs::write(it.join(&name), "").unwrap());
    }
    let flags = format!("-d --name box {} {}", bind(&watched, "/a:ro"), bind(&other, "/b"));
    run(&swarm, "node1", &flags).sh("ls -l /a/d >/dev/null; exec /a/tool watch /a").ok();
    await_log(&swarm, "box", "watching");
    fs::remove_dir_all(watched.join("d")).unwrap();
    // Where the agent has the second mount.
    symlink("/files/2/content", watched.join("d")).unwrap();
    fs::write(watched.join("last"), "").unwrap();
    await_log(&swarm, "box", "close last");
    assert!(names().all(|name| other.join(name).exists()));
}

#[test]
fn a_mount_follows_its_vm_and_outlasts_its_node() {
    let swarm = shared();
    let folder = folder_with_tool(&swarm, "followed");
    let try_lock = || {
        Command::new(folder.join("tool").to_str().unwrap()).arg("try").arg(folder.join("lock")).ok()
    };
    let writer = "cd /w; exec 3>>log 4<>gone; rm gone; echo open >&4; ./tool hold lock & \
                  i=0; while [ ! -e stop ]; do echo $((i += 1)) >&3; usleep 20000; done; cat /proc/self/fd/4; wait";
    run(&swarm, "node1", &format!("-d --name box {}", bind(&folder, "/w"))).sh(writer).ok();
    await_log(&swarm, "box", "held");
    let await_more = || {
        let before = read(folder.join("log")).len();
        eventually("the guest to write", || {
            when(read(folder.join("log")).len(), |len| *len > before)
        });
    };
    for node in ["node2", "node3", "node1", "node2"] {
        swarm.any("teleport box --to").arg(node).ok();
        await_more();
        assert_eq!(try_lock(), "taken");
    }
    fs::write(folder.join("stop"), "").unwrap();
    await_log(&swarm, "box", "open");
    let log = read(folder.join("log"));
    assert!(log.lines().zip(1..).all(|(line, number)| line.parse() == Ok(number)), "{log}");

    swarm.any("dev kill node1").ok();
    eventually("the lock to go with its server", || when(try_lock(), |it| it == "free"));
    let mut waiting = swarm.on("node2", "exec box").sh("echo back >/w/after").spawn();
    swarm.any("dev start node1").ok();
    assert_eq!(waiting.wait().code, 0);
    assert_eq!((read(folder.join("after")), try_lock()), ("back".into(), "taken".into()));
}

#[test]
fn a_snapshot_leaves_the_folder_out_and_a_branch_only_reads_it() {
    let swarm = shared();
    let (folder, other) = (folder_with_tool(&swarm, "original"), folder_with_tool(&swarm, "other"));
    let sh = |vm: &str, script: &str| swarm.any("exec").arg(vm).sh(script);
    run(&swarm, "node1", &format!("-d --name box {}", bind(&folder, "/w"))).sh(IDLE).ok();
    sh("box", "echo before >/w/f").ok();
    swarm.any("snapshot box").ok();
    sh("box", "echo after >/w/f").ok();
    swarm.any("time-travel box --to snap:0").ok();
    assert_eq!(sh("box", "cat /w/f").ok(), "after");

    swarm.on("node2", "branch box --name reader").ok();
    assert_eq!(sh("reader", "cat /w/f").ok(), "after");
    sh("reader", "echo branch >/w/f").fails("Read-only");
    swarm.on("node2", &format!("branch box --name writer {}", bind(&other, "/w"))).ok();
    await_output(&swarm, "writer", "echo branch >/w/f && cat /w/f", "branch");
    assert_eq!([read(folder.join("f")), read(other.join("f"))], ["after", "branch"]);

    // The file names the original's folder, which no later branch of its VM may get from it.
    let exported = swarm.file("box.vm");
    swarm.any("export box -o").arg(&exported).ok();
    swarm.on("node2", "import").arg(&exported).fails("give it one with -v");
    swarm
        .on("node2", &format!("import --name imported {}", bind(&other, "/w")))
        .arg(&exported)
        .ok();
    swarm.any("branch imported --from snap:0 --name twig").ok();
    await_output(&swarm, "twig", "cat /w/f", "branch");

    swarm.any("hibernate box").ok();
    swarm.any("resume box").ok();
    sh("box", "echo woken >/w/f").ok();
    swarm.any("stop box").ok();
    swarm.any("cp box:/w/f").arg(swarm.file("copy")).fails("mounted only while the VM runs");
    assert_eq!(read(folder.join("f")), "woken");
}

#[test]
fn a_services_path_is_on_each_replicas_node_where_that_allows_it() {
    let allowed = tempfile::tempdir().unwrap();
    let _turn = crate::harness::take_turn();
    let swarm = Swarm::up(2, &[("IGNITE_ALLOW_BIND", allowed.path().to_str().unwrap())]);
    swarm.load("node1", "busybox");
    let create = |name: &str, path: &std::path::Path| {
        let mount = format!("--mount type=bind,src={},dst=/w", path.display());
        swarm.on("node1", &format!("service create -d --name {name} --limit-memory 96M {mount}"))
    };
    let private = folder_with_tool(&swarm, "private");
    create("tied", &private).args("--constraint node.hostname==node2").arg(BUSYBOX).sh(IDLE).ok();
    eventually("the reason", || {
        when(column(&swarm.any("service ps tied").list(), "reason"), |it| {
            it.concat().contains("--allow-bind")
        })
    });

    create("web", allowed.path()).arg(BUSYBOX).sh(&format!("hostname >>/w/started; {IDLE}")).ok();
    let node = column(&swarm.await_replicas("web", 1), "node").remove(0);
    swarm.any("teleport web.1").fails("can only start afresh on another");
    swarm.any("node drain").arg(&node).ok();
    eventually("another replica", || {
        when(read(allowed.path().join("started")), |it| it.lines().count() == 2)
    });
    assert_eq!(column(&swarm.await_replicas("web", 1), "node"), [swarm.other_than(&[&node])]);
}
