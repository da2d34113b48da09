//! What a history must do for a Linux guest on every engine.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use ignite_snapshot::{Afterwards, ChangeKind, History, Layout};
use ignite_vmm::{Disk, Machine, scratch};

use crate::guest::{MIB, Plan, Shell};

const VOLUME: usize = 2;
/// As the agent joins them.
const MOUNT: &str = "mkdir -p /image /scratch /root /volume; mount -t erofs /dev/vda /image; \
    mount -t ext4 /dev/vdb /scratch; mount -t ext4 /dev/vdc /volume; \
    mkdir -p /scratch/upper /scratch/work /volume/data; mount -t overlay overlay /root \
    -o lowerdir=/image,upperdir=/scratch/upper,workdir=/scratch/work,redirect_dir=on,xino=on";

fn make_image(folder: &Path) -> Disk {
    let script = "mkdir -p tree/kept tree/emptied tree/moved/sub tree/gone && cd tree && \
        for file in kept/same kept/edited kept/opened kept/removed kept/forged emptied/old \
            moved/sub/file gone/file; do seq 2000 >$file; done && cd .. && mkfs.erofs image tree";
    let made = Command::new("sh").args(["-c", script]).current_dir(folder).output().unwrap();
    assert!(made.status.success(), "this test needs erofs-utils: {made:?}");
    Disk { path: folder.join("image"), read_only: true }
}

/// Gives the plan a scratch disk and a volume that do not exist yet, and returns their history.
fn move_to(plan: &mut Plan, name: &str) -> std::path::PathBuf {
    let folder = plan.folder.path().join(name);
    fs::create_dir(&folder).unwrap();
    plan.disks.truncate(1);
    plan.disks.extend(["disk", "volume"].map(|d| Disk { path: folder.join(d), read_only: false }));
    folder.join("history")
}

fn resume(machine: Arc<dyn Machine>) -> (Arc<dyn Machine>, Shell) {
    machine.resume().unwrap();
    let shell = Shell::connect(&*machine);
    (machine, shell)
}

#[test]
fn a_guest_goes_back_branches_hibernates_and_moves_with_its_memory_and_files() {
    let (engine, mut plan) = (crate::engine(), Plan::linux(1));
    plan.disks.push(make_image(plan.folder.path()));
    let history = History::open(&move_to(&mut plan, "original")).unwrap();
    scratch::create(&plan.disks[1].path, 10 << 30).unwrap();
    scratch::create(&plan.disks[VOLUME].path, 64 * MIB).unwrap();
    let take = |history: &History, machine: &dyn Machine, afterwards| {
        history.take(machine, "", afterwards, || Ok(Vec::new())).unwrap().snapshot.id
    };
    // Without its caches, the guest shows what is on the disks.
    let look = "echo 3 >/proc/sys/vm/drop_caches; echo $age $(cat /root/age /volume/data/age)";
    let set = |age: &str| format!("age={age}; echo $age | tee /root/age >/volume/data/age; sync");

    let (machine, mut shell) = plan.boot_to_shell();
    assert_eq!(shell.run(&format!("{MOUNT}; {}", set("young"))), "");
    let young = take(&history, &*machine, Afterwards::Resume);
    let edits = "cd /root; echo more >>kept/edited; : >>kept/opened; rm kept/removed; \
        printf 9 1<>kept/forged; touch -r /image/kept/forged kept/forged; \
        rm -r emptied gone; mkdir emptied; : >emptied/new; mv moved kept/renamed; \
        ln -s age link; cd /";
    assert_eq!(shell.run(&format!("{edits}; {}", set("older"))), "");
    let older = take(&history, &*machine, Afterwards::StayPaused);
    drop(machine);

    let volumes = [(VOLUME, "/srv".into())];
    let layout = Layout { image: &plan.disks[0].path, scratch: 1, volumes: &volumes };
    let diff = |from, to, signs: [char; 2]| {
        let lines = history.diff(from, to, layout).unwrap().into_iter().map(|change| {
            let sign = match change.kind {
                ChangeKind::Added => signs[0],
                ChangeKind::Removed => signs[1],
                ChangeKind::Changed => '~',
            };
            format!("{sign}{}{}", change.path.display(), if change.is_dir { "/" } else { "" })
        });
        lines.collect::<Vec<_>>().join(" ")
    };
    let expected = "~/age +/emptied/new -/emptied/old -/gone/ -/gone/file ~/kept/edited \
        ~/kept/forged -/kept/removed +/kept/renamed/ +/kept/renamed/sub/ +/kept/renamed/sub/file \
        +/link -/moved/ -/moved/sub/ -/moved/sub/file ~/srv/age";
    assert_eq!(diff(&young, &older, ['+', '-']), expected);
    assert_eq!(diff(&older, &young, ['-', '+']), expected);
    assert_eq!(diff(&older, &older, ['+', '-']), "");

    let (machine, mut shell) =
        resume(history.restore(&young, &engine, plan.config(), &[VOLUME]).unwrap());
    assert_eq!(history.unfinished_restore().unwrap(), None);
    assert_eq!(fs::metadata(&plan.disks[VOLUME].path).unwrap().len(), 64 * MIB);
    assert_eq!(shell.run(&format!("{look}; {}", set("again"))), "young young young");
    history.hibernate(&*machine, || Ok(Vec::new())).unwrap();
    drop(machine);

    let mut stream = Vec::new();
    history.export_all(&[], Some(&plan.disks), &mut stream).unwrap();
    let moved = History::open(&move_to(&mut plan, "moved")).unwrap();
    moved.import(&stream[..], &plan.disks).unwrap();
    let machine = moved.wake(&engine, plan.config()).unwrap();
    let again = take(&moved, &*machine, Afterwards::Resume);
    assert_eq!(Shell::connect(&*machine).run(look), "again again again");
    assert_eq!(moved.get(&again).unwrap().parent, Some(young));
    drop(machine);

    let branch = moved.fork(&again, &move_to(&mut plan, "branch")).unwrap();
    for gone in ["original", "moved"] {
        fs::remove_dir_all(plan.folder.path().join(gone)).unwrap();
    }
    let (machine, mut shell) =
        resume(branch.restore(&again, &engine, plan.config(), &[VOLUME]).unwrap());
    assert_eq!(shell.run(&format!("{look}; {}", set("branch"))), "again again again");
    assert_eq!(shell.run("dmesg | grep -E 'BUG|WARNING|error|stall'"), "");
    drop(machine);

    plan.console = Default::default();
    let (_machine, mut shell) = plan.boot_to_shell();
    assert_eq!(shell.run(&format!("{MOUNT}; {look}")), "branch branch");
}
