//! Room for what is known of the packet in hand.
//!
//! It lives in a map, whose contents the verifier does not follow. The paths that lead to one step then do not multiply
//! with those through the next.

#![allow(unsafe_code, reason = "a map value is raw memory")]

use core::sync::atomic::{Ordering, compiler_fence};

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use tte_ebpf::Reason;

use super::Candidate;
use super::policy::Search;

#[map]
static CANDIDATE: PerCpuArray<Candidate> = PerCpuArray::with_max_entries(1, 0);
#[map]
static SEARCH: PerCpuArray<Search> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn set_candidate(candidate: Candidate) -> Result<(), Reason> {
    store(&CANDIDATE, candidate).map(drop)
}

#[inline(always)]
pub fn candidate() -> Result<&'static Candidate, Reason> {
    CANDIDATE.get(0).ok_or(Reason::BadIndex)
}

/// Call it once in a run of a program.
#[inline(always)]
pub fn search(search: Search) -> Result<&'static mut Search, Reason> {
    store(&SEARCH, search)
}

#[inline(always)]
fn store<T>(map: &PerCpuArray<T>, value: T) -> Result<&'static mut T, Reason> {
    let place = map.get_ptr_mut(0).ok_or(Reason::BadIndex)?;
    // SAFETY: the entry is this CPU's, the hook runs with bottom halves off, and nothing else refers to it yet.
    let place = unsafe {
        place.write(value);
        &mut *place
    };
    // Otherwise LLVM would go on with the values that it has in registers.
    compiler_fence(Ordering::SeqCst);
    Ok(place)
}
