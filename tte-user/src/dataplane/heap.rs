//! Asking whether there is memory, and giving freed memory back to the system.

#![allow(unsafe_code, reason = "nix does not wrap malloc_trim")]

use anyhow::{Context, Result};
use memmap2::MmapMut;

/// Fails if a limit on the address space or on committed memory leaves less than `bytes`. It touches none of them.
pub fn check_room(bytes: usize) -> Result<()> {
    MmapMut::map_anon(bytes).map(drop).with_context(|| format!("{} MiB are not to be had", bytes >> 20))
}

/// glibc keeps what was freed below anything that is still in use, unless it is asked.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes no pointers, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
