//! Docker's NFS volumes, against nfs-ganesha.

use std::fs;

use super::{await_log, bind, folder_with_tool, read};
use crate::harness::{Running, Swarm, cached, eventually, shared, when};
use crate::vms::{IDLE, run};

/// On node3, exporting `/run/export` of its own mount namespace to root's ports alone.
fn ganesha(swarm: &Swarm) -> Running {
    let (programs, config, log) =
        (cached("peers/usr/sbin"), swarm.file("ganesha.conf"), swarm.file("ganesha.log"));
    let settings = format!(
        r#"NFS_CORE_PARAM {{ Protocols = 3, 4; Plugins_Dir = "{}"; MNT_Port = 20048; Enable_NLM = false; Enable_RQUOTA = false; }}
        NFSV4 {{ Graceless = true; RecoveryRoot = "/run/state"; Only_Numeric_Owners = true; }}
        NFS_KRB5 {{ Active_krb5 = false; }}
        EXPORT {{ Export_Id = 1; Path = "/run/export"; Pseudo = "/run/export"; Protocols = 3, 4; Access_Type = RW;
                 Squash = No_Root_Squash; SecType = sys; PrivilegedPort = true; FSAL {{ Name = VFS; }} }}"#,
        programs.display()
    );
    fs::write(&config, settings).unwrap();
    let start = r#"mount -t tmpfs none /run; mkdir /run/rpcbind /run/state /run/export; mount -t tmpfs none /run/export
        echo exported >/run/export/hello
        (cat /etc/passwd; echo _rpc:x:65534:65534::/:) >/run/passwd; mount --bind /run/passwd /etc/passwd
        "$0/rpcbind" -f &
        until [ -S /run/rpcbind.sock ]; do sleep 0.1; done
        LD_LIBRARY_PATH=$0 "$0/ganesha.nfsd" -F -f "$1" -L "$2" -p /run/pid"#;
    let server = swarm
        .inside("node3", "setpriv")
        .args("--pdeathsig KILL unshare --mount --pid --kill-child");
    let server = server.sh(start).arg(programs).arg(config).arg(&log).spawn();
    eventually("the NFS server", || when(read(&log), |log| log.contains("NFS SERVER INITIALIZED")));
    server
}

#[test]
fn an_export_is_mounted_wherever_its_vms_run() {
    let swarm = shared();
    let _server = ganesha(&swarm);
    let (address, tools) =
        (swarm.detail("node3", "address"), bind(&folder_with_tool(&swarm, "tools"), "/t:ro"));
    let create = |name: &str, options: &str, path: &str| {
        swarm.any(&format!("volume create --driver local --opt type=nfs --opt o=addr={address},{options} --opt device=:{path} {name}")).ok();
    };
    let sh = |vm: &str, script: &str| swarm.any("exec").arg(vm).sh(script);
    create("v4", "nfsvers=4.1,rw", "/run/export");
    create("v3", "nfsvers=3", "/run/export");
    create("nowhere", "nfsvers=4", "/missing");

    run(&swarm, "node1", &format!("-d --name a -v v4:/d {tools}"))
        .args("/t/tool hold /d/lock")
        .ok();
    await_log(&swarm, "a", "held");
    run(&swarm, "node1", &format!("-d --name b --node node3 -v v4:/d {tools}")).sh(IDLE).ok();
    sh("a", "echo from a >/d/note; chown 7:8 /d/note").ok();
    assert_eq!(
        sh("b", "cat /d/hello /d/note; stat -c %u /d/note; /t/tool try /d/lock").ok(),
        "exported\nfrom a\n7\ntaken"
    );
    swarm.any("teleport a --to node2").ok();
    sh("a", "echo moved >/d/note").ok();
    assert_eq!(sh("b", "cat /d/note; /t/tool try /d/lock").ok(), "moved\ntaken");

    let old = run(&swarm, "node2", "--rm -v v3:/d:ro")
        .sh("cat /d/note; grep -o vers=3 /proc/mounts | uniq; touch /d/x");
    assert_eq!(old.fails("Read-only").stdout.trim(), "moved\nvers=3");
    run(&swarm, "node1", "--rm -v nowhere:/d").fails("/missing");
    swarm.any("volume export v4 -o").arg(swarm.file("v4.tar")).fails("NFS");
    swarm.any("rm -f a").ok();
    swarm.any("volume rm v3").ok();
    assert_eq!(sh("b", "cat /d/note").ok(), "moved");
    swarm.any("rm -f b").ok();
}
