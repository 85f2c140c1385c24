//! Decides how much address space a plugin's memory reserves.
//!
//! By default wasmtime reserves 4 GiB for each memory, which lets compiled code go without bounds
//! checks. An ARM kernel with 39-bit addresses has room for about 120 of those. Where addresses are
//! scarce, a memory reserves little, its code checks bounds, and it moves if it outgrows its reservation.
//! `limits.memory` does not depend on either: the sandbox counts what a memory grows to.

use crate::model::limits::{KIB, MIB};

/// An address space of this size has room for some 4,000 memories of wasmtime's default size.
const AMPLE_BYTES: u64 = 16 << 40;
/// This is twice the default `limits.memory`. A reload of 1,000 steps holds 2,000 of these, which is 250 GiB.
const SMALL_RESERVATION_BYTES: u64 = 128 * MIB as u64;
const SMALL_GUARD_BYTES: u64 = 64 * KIB as u64;

/// Makes the reservations small if this process has few addresses.
pub fn fit(config: &mut wasmtime::Config) {
    if usable_bytes() < AMPLE_BYTES {
        config
            .memory_reservation(SMALL_RESERVATION_BYTES)
            .memory_reservation_for_growth(SMALL_RESERVATION_BYTES)
            .memory_guard_size(SMALL_GUARD_BYTES);
    }
}

/// About how many addresses the kernel and `RLIMIT_AS` leave this process.
fn usable_bytes() -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: `getrlimit` gets a pointer to a live `rlimit`, which it leaves alone if it fails.
    unsafe { libc::getrlimit(libc::RLIMIT_AS, &raw mut limit) };
    // Linux puts stacks near the top of the address space.
    let stack_address = (&raw const limit).addr() as u64;
    limit.rlim_cur.min(stack_address)
}
