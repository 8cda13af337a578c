//! Recognises tte's own sessions.

use bytemuck::must_cast;
use tte_ebpf::classifier::{Session, shape, words};
use tte_ebpf::trie::Entry;
use tte_ebpf::{Family, Settings};

use super::Work;
use crate::kernel::repeat;
use crate::lookup;

impl Work {
    /// Transit traffic with the same peer and port is not.
    #[inline(always)]
    pub(super) fn is_own_session(&mut self, settings: &Settings, leaving: bool) -> bool {
        if self.key.shape & shape::TCP == 0 {
            return false;
        }
        self.found = 0;
        if leaving {
            repeat(self, self.header.sessions.into(), |work, index| work.compare_session(index, true));
            return self.found != 0;
        }
        repeat(self, self.header.sessions.into(), |work, index| work.compare_session(index, false));
        self.found != 0 && self.leaf(settings).is_some_and(Entry::is_kept)
    }

    /// The leaf of the route to the destination.
    #[inline(always)]
    pub(super) fn leaf(&self, settings: &Settings) -> Option<Entry> {
        if self.key.shape & shape::IPV4 != 0 {
            lookup::longest_match(settings, Family::V4, &self.key.destination[..4]).ok()
        } else {
            lookup::longest_match(settings, Family::V6, &self.key.destination).ok()
        }
    }

    #[inline(always)]
    fn compare_session(&mut self, index: u32, leaving: bool) -> Option<()> {
        let (set, key) = (self.set, &self.key);
        let at = 1 + u32::from(self.header.dimensions) + index * words::<Session>();
        let session: Session = must_cast([set.word(at)?, set.word(at + 1)?, set.word(at + 2)?]);
        let peer: [u64; 2] = must_cast(if leaving { key.destination } else { key.source });
        let port = if leaving == (session.listening != 0) { key.source_port } else { key.destination_port };
        let is_anybody = session.peer[0] | session.peer[1] == 0;
        let is_peer = is_anybody || (session.peer[0] ^ peer[0]) | (session.peer[1] ^ peer[1]) == 0;
        self.found = (is_peer && session.port == port.into()).into();
        (self.found == 0).then_some(())
    }
}
