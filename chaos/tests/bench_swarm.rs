//! Runs the benchmarks at tiny sizes, for the shape of their results. No speed is asserted.

mod common;

use std::fs;
use std::io::{Write, stderr};
use std::path::Path;
use std::process::Output;

use common::{folder_with_image, is_positive, length, result_of};
use serde_json::{Value, json};

fn chaos(words: &str, dir: &Path) -> Output {
    common::chaos(&format!("{words} --engine qemu"), dir, "")
}

fn assert_ratios(result: &Value, count: usize) {
    assert_eq!(length(&result["comparisons"]), count, "{result:#}");
    assert!((0..count).all(|at| is_positive(&result["comparisons"][at]["ratio"])), "{result:#}");
}

#[test]
fn bench_teleport_moves_the_probe_on_every_side() {
    let dir = tempfile::tempdir().unwrap();
    let words = "bench teleport --moves 2 --memory 32M --plot plot.svg";
    let result = result_of(chaos(words, dir.path()));
    for side in ["ignite", "qemu_default", "qemu_tuned", "qemu_tls"].map(|name| &result[name]) {
        assert!(is_positive(&side["total_ms"]) && is_positive(&side["blackout_ms"]), "{side:#}");
        let samples = &side["samples"];
        assert_eq!(length(samples), 2);
        assert_eq!(samples[0]["from"], samples[1]["to"]);
        assert!(samples[0]["bytes"].as_u64().unwrap() >= 24 << 20, "{side:#}");
    }
    assert_eq!(result["parameters"]["random_mib"], 24);
    assert!(result["ignite"]["target_extra_mib"].is_number());
    assert_ratios(&result, 4);
    assert!(fs::read_to_string(dir.path().join("plot.svg")).unwrap().contains("QEMU, tuned"));
}

#[test]
fn bench_teleport_crosses_a_long_link_with_only_the_sides_asked_for() {
    let words =
        "bench teleport --moves 1 --memory 32M --idle --round-trip 40ms --sides ignite,qemu_tls";
    let result = result_of(chaos(words, Path::new("/")));
    assert!(result["qemu_tuned"].is_null() && length(&result["comparisons"]) == 1, "{result:#}");
    assert!(is_positive(&result["qemu_tls"]["mib_per_second"]), "{result:#}");
    // No handover is quicker than the link.
    assert!(result["ignite"]["blackout_ms"].as_f64().unwrap() >= 40.0, "{result:#}");
}

#[test]
fn bench_teleport_finds_the_gap_in_a_linux_guests_packets() {
    let words = "bench teleport --moves 1 --memory 96M --linux busybox.tar --idle --gap --sides ignite,qemu_tuned";
    let result = result_of(chaos(words, &folder_with_image("busybox")));
    assert_ratios(&result, 3);
    // Some of Ignite's blackout passes while the guest already runs, but none of its transfer.
    let sample = &result["ignite"]["samples"][0];
    assert!(sample["gap_ms"].as_f64() >= sample["transfer_ms"].as_f64(), "{sample:#}");
}

#[test]
fn bench_boot_gives_every_figure() {
    let words = "bench boot --rounds 1 --small 32M --large 48M --probes 2 --transfer 32M";
    let result = result_of(chaos(words, Path::new("/")));
    assert_eq!(length(&result["comparisons"]), 16);
    for comparison in result["comparisons"].as_array().unwrap() {
        assert!(comparison["ratio"].is_number(), "{result:#}");
    }
}

#[test]
fn bench_net_measures_every_path() {
    let words = "bench net --rounds 1 --duration 1s --connections 2";
    let result = result_of(chaos(words, Path::new("/")));
    assert_eq!(length(&result["comparisons"]), 5);
    for comparison in result["comparisons"].as_array().unwrap() {
        let measurement = &result[comparison["measure"].as_str().unwrap()];
        for side in ["ignite", comparison["peer"].as_str().unwrap(), "direct"] {
            assert!(measurement[side]["median"].is_number(), "{measurement:#}");
            assert_eq!(length(&measurement[side]["samples"]), 1);
        }
    }
}

#[test]
fn bench_build_gives_every_figure() {
    let words = "bench build --rounds 1 --size 32M --files 200 --scale 2";
    let result = result_of(chaos(words, Path::new("/")));
    let [copy, rebuild] = [0, 1].map(|at| &result["comparisons"][at]["ratio"]);
    for figure in
        [copy, rebuild, &result["run_seconds"]["large"], &result["peak_mib_at_scale"]["client"]]
    {
        assert!(is_positive(figure), "{result:#}");
    }
}

#[test]
fn bench_files_gives_every_figure() {
    let result = result_of(chaos("bench files --rounds 1 --size 32M --files 200", Path::new("/")));
    assert_ratios(&result, 3);
}

#[test]
fn bench_disk_runs_fio_on_every_side() {
    let words = "bench disk --image fio.tar --rounds 1 --duration 1s --size 32M";
    assert_ratios(&result_of(chaos(words, &folder_with_image("fio"))), 4);
}

#[test]
fn bench_load_fills_one_node_and_three() {
    let result = result_of(chaos("bench load --rounds 1 --size 32M", Path::new("/")));
    assert_ratios(&result, 2);
}

#[test]
fn bench_nodes_joins_idles_and_elects_at_both_sizes() {
    let result = result_of(chaos("bench nodes --nodes 5 --rounds 1 --duration 1s", Path::new("/")));
    assert_ratios(&result, 3);
    let followers =
        ["tenth", "ignite"].map(|size| length(&result["follower_memory_mib"][size]["samples"]));
    assert_eq!(followers, [2, 4]);
}

#[test]
fn bench_api_times_every_call() {
    let result = result_of(chaos("bench api --services 100 --calls 3", Path::new("/")));
    assert_ratios(&result, 6);
    assert_eq!(length(&result["get_ms"]["ignite"]["samples"]), 3);
}

#[test]
fn a_saved_run_is_drawn_and_a_later_one_fails_only_if_it_has_slipped() {
    let dir = tempfile::tempdir().unwrap();
    let words = "bench writes --rounds 2 --duration 1s --clients 4";
    let mut saved = result_of(chaos(words, dir.path()));
    assert!(is_positive(&saved["comparisons"][0]["spread"][0]), "{saved:#}");
    for (ratio, code) in [(1e-6, 0), (1e6, 1)] {
        saved["comparisons"][0]["spread"] = json!([ratio, ratio]);
        fs::write(dir.path().join("saved.json"), saved.to_string()).unwrap();
        let output = chaos(&format!("{words} --compare saved.json"), dir.path());
        let has_slipped = String::from_utf8_lossy(&output.stderr).contains("slipped");
        assert_eq!((output.status.code(), has_slipped), (Some(code), code == 1), "{output:?}");
        assert_ratios(&serde_json::from_slice(&output.stdout).unwrap(), 1);
    }
    let output = common::chaos("bench plot --out plot.svg saved.json", dir.path(), "");
    assert!(output.status.success(), "{output:?}");
    assert!(fs::read_to_string(dir.path().join("plot.svg")).unwrap().contains("Synced writes"));
}

#[test]
fn soak_teleport_makes_verified_moves_under_load() {
    let words = "soak teleport --image busybox.tar --moves 2";
    let result = result_of(chaos(words, &folder_with_image("busybox")));
    assert!(
        result["samples"][1]["verified"] == true && is_positive(&result["echoed_bytes"]),
        "{result:#}"
    );
}

/// Any KVM runs the probe. Emulated guests are too slow for as many cycles.
#[test]
fn churn_leaves_every_node_as_large_as_it_was() {
    let has_kvm = fs::File::options().read(true).write(true).open("/dev/kvm").is_ok();
    if !has_kvm {
        // Past the harness, which shows nothing that a passing test prints.
        let note = b"note: with no usable /dev/kvm, churn runs 100 cycles of its 1,000\n";
        stderr().write_all(note).unwrap();
    }
    let many = if has_kvm { "--engine kvm --cycles 1000" } else { "--engine qemu --cycles 100" };
    for words in [&format!("--probe {many}"), "--engine qemu --cycles 12 --warm-up-writes 0"] {
        let result = result_of(common::chaos(&format!("soak churn {words}"), Path::new("/"), ""));
        assert_eq!(result["devices"]["before"], result["devices"]["after"]);
        assert!(is_positive(&result["memory_kib"]["after"][2]), "{result:#}");
    }
}

#[test]
fn a_run_that_fails_says_why_and_leaves_nothing() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("image.tar"), "not an archive").unwrap();
    let output = chaos("soak teleport --image image.tar", dir.path());
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    assert!(String::from_utf8_lossy(&output.stderr).contains("archive"), "{output:?}");
}

#[test]
fn the_control_planes_benchmarks_give_every_figure() {
    let root = Path::new("/");
    let failover = result_of(chaos("bench failover --rounds 1 --no-docker", root));
    assert!(is_positive(&failover["killed_to_replicas_ms"]["ignite"]["median"]), "{failover:#}");
    assert!(is_positive(&failover["cut_to_write_equal_ms"]["etcd"]["median"]), "{failover:#}");
    let schedule = result_of(common::chaos("bench schedule --rounds 1 --replicas 400", root, ""));
    for (result, count) in [(failover, 2), (schedule, 3)] {
        assert!(
            (0..count).all(|at| is_positive(&result["comparisons"][at]["ratio"])),
            "{result:#}"
        );
    }
    let idle = result_of(chaos("bench idle --duration 1s --no-docker", root));
    for figure in ["memory_mib", "sent_kib_per_second"] {
        assert!(is_positive(&idle["leader"][figure]) && is_positive(&idle["follower"][figure]));
    }
}
