//! What only the qemu engine can get wrong.

use std::io;
use std::time::Duration;

use ignite_snapshot::{Afterwards, History};
use ignite_vmm::Mobility;

use crate::guest::{Plan, wait_until};

#[test]
fn a_guest_runs_on_and_can_be_saved_after_a_failed_save_and_a_move_called_off() {
    let plan = Plan::probe("probe.cycles=10000");
    let (machine, history) = (plan.boot(), History::open(plan.folder.path()).unwrap());
    let Mobility::Streamed(streamed) = machine.mobility() else { panic!("qemu is streamed") };
    plan.wait_for_next_pass(&*machine);
    machine.pause().unwrap();
    assert!(streamed.save(&mut &mut [0; 100_000][..]).is_err());
    machine.resume().unwrap();
    plan.wait_for_next_pass(&*machine);

    let lanes = streamed.open_departure(Duration::from_millis(100)).unwrap();
    wait_until("memory is leaving", || streamed.advance_departure().unwrap().round > 0);
    assert!(streamed.save(&mut io::sink()).is_err());
    streamed.abort_departure().unwrap();
    drop(lanes);

    let take = |afterwards| history.take(&*machine, "", afterwards, || Ok(Vec::new())).unwrap();
    take(Afterwards::Resume);
    plan.wait_for_next_pass(&*machine);
    let id = take(Afterwards::StayPaused).snapshot.id;
    machine.destroy();
    let machine = history.restore(&id, &crate::engine(), plan.config(), &[]).unwrap();
    // As when a hibernated VM is taken back in time: saved again without having run.
    history.hibernate(&*machine, || Ok(Vec::new())).unwrap();
    machine.destroy();
    let machine = history.wake(&crate::engine(), plan.config()).unwrap();
    machine.resume().unwrap();
    plan.wait_for_next_pass(&*machine);
}
