//! Corrects the kernel's clocks after the TSC that they count by has changed its rate, as it does
//! when an emulated guest moves to another host.
//!
//! Linux has no other clock there, and measures this one only at boot. What it does have is NTP's
//! controls: a lasting correction of up to 10%, and a slew of up to 12.5% that must be renewed.

use std::io::{self, Write};
use std::time::Duration;
use std::{fs, mem, thread};

const MILLION: i64 = 1_000_000;
/// The kernel's `tick` is in microseconds for each hundredth of a second.
const PPM_PER_TICK_US: i64 = 100;
const MAX_LASTING_PPM: i64 = 100_000;
/// In each second the kernel works off a quarter of its offset, which is at most half a second.
const OFFSET_NS_PER_PPM: i64 = 4000;
const MAX_SLEW_PPM: i64 = 125_000;
const RENEWALS_PER_SECOND: u32 = 4;

/// How much faster the clocks must run, in parts per million.
#[derive(Debug, PartialEq, Eq)]
struct Correction {
    lasting: i64,
    slew: i64,
    /// What the kernel has no means to correct.
    rest: i64,
}

impl Correction {
    fn plan(boot_khz: u32, khz: u32) -> Self {
        let whole = i64::from(boot_khz) * MILLION / i64::from(khz.max(1)) - MILLION;
        let lasting = whole.clamp(-MAX_LASTING_PPM, MAX_LASTING_PPM);
        let slew = (whole - lasting).clamp(-MAX_SLEW_PPM, MAX_SLEW_PPM);
        Self { lasting, slew, rest: whole - lasting - slew }
    }

    fn apply(&self) -> io::Result<()> {
        // SAFETY: a `timex` holds only integers.
        let mut timex: libc::timex = unsafe { mem::zeroed() };
        timex.modes = libc::ADJ_TICK | libc::ADJ_FREQUENCY | libc::ADJ_OFFSET;
        timex.tick = (MILLION + self.lasting) / PPM_PER_TICK_US;
        timex.freq = ((MILLION + self.lasting) % PPM_PER_TICK_US) << 16;
        timex.offset = self.slew * OFFSET_NS_PER_PPM;
        // The quickest slew, from which the kernel is to learn nothing about the frequency.
        timex.modes |= libc::ADJ_NANO | libc::ADJ_TIMECONST | libc::ADJ_STATUS;
        timex.status = libc::STA_PLL | libc::STA_FREQHOLD | libc::STA_UNSYNC;
        // SAFETY: the call reads and writes only `timex`.
        if unsafe { libc::adjtimex(&mut timex) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }
}

/// Writes a byte whenever the host should set the wall clock: once, or every second if the rate
/// cannot be made right. Returns only if the correction needs no renewal.
pub fn run(khz: &str, out: &mut impl Write) -> io::Result<()> {
    let boot_khz = boot_khz(&fs::read_to_string("/proc/cmdline")?)
        .ok_or_else(|| io::Error::other("the kernel was not told its TSC's rate"))?;
    let correction = Correction::plan(boot_khz, khz.parse().map_err(io::Error::other)?);
    let mut ask_for_time = || out.write_all(b".").and_then(|()| out.flush());
    correction.apply()?;
    ask_for_time()?;
    if correction.slew == 0 {
        return Ok(());
    }
    loop {
        for _ in 0..RENEWALS_PER_SECOND {
            thread::sleep(Duration::from_secs(1) / RENEWALS_PER_SECOND);
            correction.apply()?;
        }
        if correction.rest != 0 {
            ask_for_time()?;
        }
    }
}

/// The kernel takes the last one before the arguments for its first process.
fn boot_khz(cmdline: &str) -> Option<u32> {
    let arguments = cmdline.split_whitespace().take_while(|word| *word != "--");
    arguments.filter_map(|word| word.strip_prefix("tsc_early_khz=")?.parse().ok()).last()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_boot_rate_is_the_one_that_the_kernel_took() {
        assert_eq!(boot_khz("tsc_early_khz=1 quiet tsc_early_khz=2 -- tsc_early_khz=3\n"), Some(2));
        assert_eq!(boot_khz("quiet tsc_early_khz=fast"), None);
    }

    proptest! {
        #[test]
        fn a_correction_adds_up_and_lasts_where_it_can(boot in 1u32.., khz in 1u32..) {
            let Correction { lasting, slew, rest } = Correction::plan(boot, khz);
            let corrected = i64::from(khz) * (MILLION + lasting + slew + rest) / MILLION;
            prop_assert!(corrected.abs_diff(boot.into()) <= u64::from(khz) / 1_000_000 + 1);
            prop_assert!(slew == 0 || lasting.abs() == MAX_LASTING_PPM);
            prop_assert!(rest == 0 || slew.abs() == MAX_SLEW_PPM);
        }
    }
}
