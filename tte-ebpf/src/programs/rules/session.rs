//! Recognises tte's own sessions.

use bytemuck::must_cast;
use tte_ebpf::classifier::{Session, shape, words};
use tte_ebpf::trie::Entry;
use tte_ebpf::{Family, Settings};

use super::Work;
use crate::kernel::repeat;
use crate::lookup;

/// Whether the packet belongs to one of tte's sessions. Transit traffic with the same peer and port does not.
#[inline(always)]
pub(super) fn is_own_session(work: &mut Work, settings: &Settings, leaving: bool) -> bool {
    if work.key.shape & shape::TCP == 0 {
        return false;
    }
    work.found = 0;
    if leaving {
        repeat(work, work.header.sessions.into(), |work, index| compare_session(work, index, true));
        return work.found != 0;
    }
    repeat(work, work.header.sessions.into(), |work, index| compare_session(work, index, false));
    work.found != 0 && leaf(work, settings).is_some_and(Entry::is_kept)
}

/// The leaf of the route to the destination.
#[inline(always)]
pub(super) fn leaf(work: &Work, settings: &Settings) -> Option<Entry> {
    if work.key.shape & shape::IPV4 != 0 {
        lookup::longest_match(settings, Family::V4, &work.key.destination[..4]).ok()
    } else {
        lookup::longest_match(settings, Family::V6, &work.key.destination).ok()
    }
}

#[inline(always)]
fn compare_session(work: &mut Work, index: u32, leaving: bool) -> Option<()> {
    let (set, key) = (work.set, &work.key);
    let at = 1 + u32::from(work.header.dimensions) + index * words::<Session>();
    let session: Session = must_cast([set.word(at)?, set.word(at + 1)?, set.word(at + 2)?]);
    let peer: [u64; 2] = must_cast(if leaving { key.destination } else { key.source });
    let port = if leaving == (session.listening != 0) { key.source_port } else { key.destination_port };
    let is_anybody = session.peer[0] | session.peer[1] == 0;
    let is_peer = is_anybody || (session.peer[0] ^ peer[0]) | (session.peer[1] ^ peer[1]) == 0;
    work.found = (is_peer && session.port == port.into()).into();
    (work.found == 0).then_some(())
}
