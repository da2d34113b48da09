//! A paused guest's memory and devices, as a migration stream without the disks.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;

use ignite_qmp::TIMEOUT;
use serde_json::json;

use super::departure::end_migration;
use super::launch::socket_pair;
use super::monitor::Qemu;
use crate::Error;

const SAVE: &str = "save itself";
const LOAD: &str = "load its saved state";

pub(super) fn save(qemu: &Qemu, sink: &mut dyn Write) -> Result<(), Error> {
    // QEMU saves once for each pause.
    if qemu.run_state()? == "postmigrate" {
        ["cont", "stop"]
            .iter()
            .try_for_each(|step| qemu.execute(SAVE, step, json!({})).map(drop))?;
    }
    if qemu.run_state()? != "paused" {
        return Err(Error::Config("only a paused guest can be saved".into()));
    }
    // An earlier departure leaves these on.
    let unwanted = ["pause-before-switchover", "auto-converge"];
    let unwanted = unwanted.map(|name| json!({ "capability": name, "state": false }));
    qemu.execute(SAVE, "migrate-set-capabilities", json!({ "capabilities": unwanted }))?;
    qemu.execute(SAVE, "migrate-set-parameters", json!({ "max-bandwidth": 1u64 << 40 }))?;
    let (mut ours, theirs) = socket_pair()?;
    qemu.pass("saving", theirs.as_fd())?;
    drop(theirs);
    qemu.execute(SAVE, "migrate", json!({ "uri": "fd:saving" }))?;
    let copied = ours.set_read_timeout(Some(TIMEOUT)).and_then(|()| io::copy(&mut ours, sink));
    let _ = ours.shutdown(Shutdown::Both);
    // QEMU closes the stream only once it has settled the outcome.
    let migration = qemu.query("query-migrate");
    end_migration(qemu)?;
    copied.map_err(Error::host("save the VM's memory"))?;
    match migration? {
        migration if migration["status"] == "completed" => Ok(()),
        migration => {
            let reason = migration["error-desc"].as_str().unwrap_or("QEMU gave up");
            Err(Error::host("save the VM's memory")(io::Error::other(reason)))
        }
    }
}

pub(super) fn load(qemu: &Qemu, source: &mut dyn Read) -> Result<(), Error> {
    if qemu.run_state()? != "inmigrate" {
        return Err(Error::Restore("the machine already holds a guest".into()));
    }
    let (mut ours, theirs) = socket_pair()?;
    qemu.pass("loading", theirs.as_fd())?;
    drop(theirs);
    qemu.execute(LOAD, "migrate-incoming", json!({ "uri": "fd:loading" }))?;
    match ours.set_write_timeout(Some(TIMEOUT)).and_then(|()| io::copy(source, &mut ours)) {
        // QEMU hangs up when it has all that it needs, or exits with a better reason than ours.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            return Err(Error::host("load the VM's memory")(error));
        }
        _ => drop(ours),
    }
    qemu.wait_until(LOAD, || Ok(qemu.run_state()? != "inmigrate"))
}
