//! The probe: a guest that keeps rewriting and checking its memory. `ignite_guest::PROBE` describes
//! its arguments and output.
//!
//! Nothing is linked in, not even `memcpy`, so the code keeps to plain loops.

#![no_std]
#![no_main]

use core::arch::x86_64::_rdtsc;
use core::arch::{asm, global_asm};

global_asm!(include_str!("boot.s"), main = sym main, options(att_syntax));

const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;
const TEST_START: u64 = 2 * MIB;
const MAPPED_END: u64 = 3072 * MIB;
const SERIAL_PORT: u16 = 0x3f8;
const VECTOR_PATTERN: u64 = 0x1697_17e5_0fad_ec0d;

// Offsets in `hvm_start_info`.
const CMDLINE: u64 = 24;
const MEMORY_MAP: u64 = 40;
const MEMORY_MAP_ENTRIES: u64 = 48;

extern "C" fn main(start_info: u32, has_avx: u32) -> ! {
    let start_info = u64::from(start_info);
    let cmdline = read(start_info + CMDLINE);
    let hot = argument(cmdline, b"probe.hot_mib=").unwrap_or(1).saturating_mul(MIB);
    let cold = argument(cmdline, b"probe.cold_mib=").unwrap_or(4).saturating_mul(MIB);
    let cycles = argument(cmdline, b"probe.cycles=").unwrap_or(400_000);
    let passes = argument(cmdline, b"probe.passes=").unwrap_or(u64::MAX);
    let count_from = argument(cmdline, b"probe.count_from=").unwrap_or(0);
    let rewrites = argument(cmdline, b"probe.rewrite=") != Some(0);
    let has_avx = if argument(cmdline, b"probe.vector=") == Some(0) { 0 } else { has_avx };

    let room = test_end(start_info) - TEST_START;
    if hot == 0 || hot.saturating_add(cold) > room {
        print(b"probe: hot_mib must be positive, and with cold_mib at most ", room / MIB);
        reset();
    }
    let cold_start = TEST_START + hot;
    for page in 0..(hot + cold) / PAGE {
        fill(TEST_START + page * PAGE, 0);
    }
    if has_avx != 0 {
        set_vector();
    }

    let mut cold_offset = 0;
    for pass in 1..=passes {
        for page in 0..hot / PAGE {
            let started = now();
            check(TEST_START + page * PAGE, if rewrites { pass - 1 } else { 0 });
            if rewrites {
                fill(TEST_START + page * PAGE, pass);
            }
            if cold != 0 {
                check(cold_start + cold_offset, 0);
                cold_offset = (cold_offset + PAGE) % cold;
            }
            while now().wrapping_sub(started) < cycles {}
        }
        if has_avx != 0 && vector() != VECTOR_PATTERN {
            print(b"probe: CORRUPT vector register in pass ", pass);
            reset();
        }
        print(b"probe: pass ", count_from.wrapping_add(pass));
    }
    reset()
}

/// Differs for every word and pass, so a stale, missing or misplaced page cannot match.
fn pattern(address: u64, pass: u64) -> u64 {
    (address ^ (pass << 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

fn fill(page: u64, pass: u64) {
    for word in 0..PAGE / 8 {
        let address = page + word * 8;
        // SAFETY: `main` keeps test pages within mapped RAM, above the probe itself.
        unsafe { (address as *mut u64).write_volatile(pattern(address, pass)) };
    }
}

fn check(page: u64, pass: u64) {
    for word in 0..PAGE / 8 {
        let address = page + word * 8;
        if read::<u64>(address) != pattern(address, pass) {
            print(b"probe: CORRUPT memory at byte ", address);
            reset();
        }
    }
}

/// Where the RAM that holds [`TEST_START`] ends.
fn test_end(start_info: u64) -> u64 {
    let map: u64 = read(start_info + MEMORY_MAP);
    (0..u64::from(read::<u32>(start_info + MEMORY_MAP_ENTRIES)))
        .map(|index| map + index * 24)
        .filter(|entry| read::<u32>(entry + 16) == 1)
        .map(|entry| read::<u64>(entry)..read::<u64>(entry) + read::<u64>(entry + 8))
        .find(|ram| ram.contains(&TEST_START))
        .map_or(TEST_START, |ram| ram.end.min(MAPPED_END))
}

/// The number after `name` in the C string at `at`.
fn argument(mut at: u64, name: &[u8]) -> Option<u64> {
    while at != 0 && read::<u8>(at) != 0 {
        if name.iter().zip(at..).all(|(&byte, address)| read::<u8>(address) == byte) {
            let digits = (at + name.len() as u64..).map(read::<u8>).take_while(u8::is_ascii_digit);
            let append = |n: u64, digit: u8| n.saturating_mul(10).saturating_add(digit.into());
            return Some(digits.map(|digit| digit - b'0').fold(0, append));
        }
        at += 1;
    }
    None
}

fn read<T>(address: u64) -> T {
    // SAFETY: callers read integers, from test pages or the loader's tables, which are all mapped.
    unsafe { (address as *const T).read_volatile() }
}

fn now() -> u64 {
    // SAFETY: CR4.TSD is clear, so ring 3 may read the TSC.
    unsafe { _rdtsc() }
}

/// Parks a pattern in the upper half of YMM15, which the compiler's SSE code never touches.
fn set_vector() {
    // SAFETY: `main` calls this only with AVX on.
    unsafe {
        asm!("vinsertf128 ymm15, ymm15, {}, 1", in(xmm_reg) VECTOR_PATTERN, out("xmm15") _);
    }
}

fn vector() -> u64 {
    let value;
    // SAFETY: `main` calls this only with AVX on.
    unsafe { asm!("vextractf128 xmm0, ymm15, 1", out("xmm0") value) };
    value
}

fn print(text: &[u8], number: u64) {
    for &byte in text {
        out(SERIAL_PORT, byte);
    }
    print_number(number);
    out(SERIAL_PORT, b'\n');
}

fn print_number(number: u64) {
    if number >= 10 {
        print_number(number / 10);
    }
    out(SERIAL_PORT, b'0' + (number % 10) as u8);
}

fn out(port: u16, byte: u8) {
    // SAFETY: the TSS opens the port to ring 3, and the devices behind it touch no memory.
    unsafe { asm!("out dx, al", in("dx") port, in("al") byte) };
}

/// Asks the keyboard controller for a reset, and triple-faults where there is none.
fn reset() -> ! {
    out(0x64, 0xfe);
    // SAFETY: with no IDT, the exception ends the machine.
    unsafe { asm!("ud2", options(noreturn)) }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    reset()
}
