//! The workload of `ignite doctor --deep`. On each vCPU it keeps a pattern in every vector register,
//! and in some memory, and checks them for ever. It prints a line for each tenth of a second.

use std::arch::asm;
use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

const REPORT_EVERY: Duration = Duration::from_millis(100);
/// Nearly all of its time goes on this many turns of a loop, so a pause finds the registers in use.
const SPINS: u64 = 200_000;
const MEMORY_WORDS: usize = 16 << 10;

/// Room for 32 registers of 512 bits.
type Registers = [u64; 256];

/// Loads each register from its own 64 bytes, wipes those, spins, and stores them again.
macro_rules! hold {
    ($values:expr, $move:literal, $name:literal, $bytes:literal, $numbers:literal) => {
        asm!(
            concat!(".irp n,", $numbers),
            concat!($move, " ", $name, r"\n, [rdi + 64 * \n]"),
            concat!(".set at, 0\n.rept ", $bytes, " / 8"),
            r"mov qword ptr [rdi + 64 * \n + at], 0",
            ".set at, at + 8\n.endr\n.endr",
            "2: dec rsi",
            "jnz 2b",
            concat!(".irp n,", $numbers),
            concat!($move, r" [rdi + 64 * \n], ", $name, r"\n"),
            ".endr",
            in("rdi") $values.as_mut_ptr(), inout("rsi") SPINS => _, clobber_abi("C"),
        )
    };
}

/// Passes `values` through the widest registers that there are, and names those.
fn hold_in_registers(values: &mut Registers) -> &'static str {
    // SAFETY: each runs only where the processor has its registers, which the C ABI lets it change.
    // It touches no memory but `values`.
    unsafe {
        if is_x86_feature_detected!("avx512f") {
            hold!(
                values,
                "vmovdqu64",
                "zmm",
                64,
                "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30,31"
            );
            "AVX-512"
        } else if is_x86_feature_detected!("avx") {
            hold!(values, "vmovdqu", "ymm", 32, "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15");
            "AVX"
        } else {
            hold!(values, "movdqu", "xmm", 16, "0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15");
            "SSE"
        }
    }
}

fn pattern(thread: usize, pass: u64, index: usize) -> u64 {
    (pass << 32 | (thread << 24 | index) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1
}

fn check(thread: usize, reports: &SyncSender<io::Result<&'static str>>) -> io::Result<()> {
    let mut memory: Vec<u64> = (0..MEMORY_WORDS).map(|index| pattern(thread, 0, index)).collect();
    let mut reported = Instant::now();
    for pass in 1.. {
        let expected: Registers = std::array::from_fn(|index| pattern(thread, pass, index));
        let mut values = expected;
        let name = hold_in_registers(&mut values);
        if values != expected {
            return Err(io::Error::other(format!("an {name} register has lost its value")));
        }
        for (index, word) in std::hint::black_box(&mut memory).iter_mut().enumerate() {
            if std::mem::replace(word, pattern(thread, pass, index))
                != pattern(thread, pass - 1, index)
            {
                return Err(io::Error::other("memory has lost its value"));
            }
        }
        if reported.elapsed() >= REPORT_EVERY {
            reports.send(Ok(name)).map_err(io::Error::other)?;
            reported = Instant::now();
        }
    }
    Ok(())
}

/// A line is printed only once every thread has reported, so a vCPU that is stuck shows as silence.
pub fn run(out: &mut impl Write) -> io::Result<()> {
    let start = |thread| {
        let (reports, heard) = sync_channel(0);
        thread::spawn(move || reports.send(check(thread, &reports).map(|()| "")));
        heard
    };
    let threads: Vec<_> = (0..thread::available_parallelism()?.get()).map(start).collect();
    loop {
        let mut name = "";
        for heard in &threads {
            name = heard.recv().map_err(io::Error::other)??;
        }
        writeln!(out, "{name}")?;
        out.flush()?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_from_the_registers() {
        let expected: Registers = std::array::from_fn(|index| pattern(1, 2, index));
        let mut values = expected;
        hold_in_registers(&mut values);
        assert_eq!(values, expected);
    }
}
