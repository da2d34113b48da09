//! What a static libstdc++ would otherwise take from a glibc newer than 2.34. See `build.rs`.

use rustix::rand::{GetRandomFlags, getrandom};

// SAFETY: it has the signature and the meaning of glibc's function, whose place it takes.
#[unsafe(no_mangle)]
extern "C" fn arc4random() -> u32 {
    let mut bytes = [0; 4];
    if rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty())).is_err() {
        std::process::abort();
    }
    u32::from_ne_bytes(bytes)
}
