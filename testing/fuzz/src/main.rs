//! Every fuzz target, under libFuzzer. `scripts/fuzz` builds and runs it.
//!
//! `IGNITE_FUZZ_TARGET` names the target, whose seeds are first written to the folder
//! `IGNITE_FUZZ_CORPUS`, if that is set. With no target, it lists their names.

#![no_main]

mod tokens;

use std::path::Path;
use std::sync::OnceLock;
use std::{env, fs, process};

use ignite_seeded::Target;

// Where the node's `token.rs` looks for them.
extern crate self as ignite_node_common;
use self::tokens::{error, system};

const TARGETS: &[&[Target]] = &[
    ignite_vmm::FUZZ_TARGETS,
    ignite_agent_client::FUZZ_TARGETS,
    ignite_teleport::FUZZ_TARGETS,
    ignite_snapshot::FUZZ_TARGETS,
    ignite_image::FUZZ_TARGETS,
    ignite_compose::FUZZ_TARGETS,
    ignite_dockerfile::FUZZ_TARGETS,
    ignite_copy::FUZZ_TARGETS,
    ignite_files::FUZZ_TARGETS,
    ignite_parse::FUZZ_TARGETS,
    &[tokens::TARGET],
];

static CHOSEN: OnceLock<&Target> = OnceLock::new();

fn choose() -> &'static Target {
    let mut targets = TARGETS.iter().copied().flatten();
    let Ok(name) = env::var("IGNITE_FUZZ_TARGET") else {
        targets.for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let Some(target) = targets.find(|target| target.name == name) else {
        eprintln!("there is no fuzz target {name:?}");
        process::exit(2);
    };
    if let Some(corpus) = env::var_os("IGNITE_FUZZ_CORPUS") {
        for (index, seed) in (target.seeds)().into_iter().enumerate() {
            let path = Path::new(&corpus).join(format!("seed-{index}"));
            fs::write(path, seed).expect("the corpus can be written");
        }
    }
    target
}

libfuzzer_sys::fuzz_target!(init: { CHOSEN.get_or_init(choose); }, |input: &[u8]| {
    (CHOSEN.get_or_init(choose).run)(input);
});
