//! Asking whether there is memory, and giving freed memory back to the system.

#![allow(unsafe_code, reason = "nix does not wrap mallopt and malloc_trim")]

use anyhow::{Context, Result};
use memmap2::MmapMut;

/// Above what a sample of a full table allocates, since mapping that afresh each time is slow.
#[cfg(target_env = "gnu")]
const LARGE_BLOCK_BYTES: i32 = 4 << 20;

/// Fails if a limit on the address space or on committed memory leaves less than `bytes`. It touches none of them.
pub fn check_room(bytes: usize) -> Result<()> {
    MmapMut::map_anon(bytes).map(drop).with_context(|| format!("{} MiB are not to be had", bytes >> 20))
}

/// Has glibc map each large block by itself, and so return it when it is freed.
///
/// By default its threshold rises to the largest block that was freed, such as the kernel's BTF. A thread's arena then
/// keeps twice that much, which [`trim`] does not reach.
pub fn map_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: take no pointers.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE_BLOCK_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, LARGE_BLOCK_BYTES);
    }
}

/// glibc keeps what was freed below anything that is still in use, unless it is asked.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes no pointers, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
