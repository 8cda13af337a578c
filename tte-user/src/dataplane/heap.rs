//! Giving freed memory back to the system.

#![allow(unsafe_code, reason = "nix does not wrap malloc_trim")]

/// glibc keeps what was freed below anything that is still in use, unless it is asked.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: takes no pointers, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
