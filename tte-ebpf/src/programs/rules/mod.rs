//! Traffic rules.
//!
//! These programs are loaded only once there is a rule. They then stand in front of the others and hand over by a
//! tail call, so a router without rules runs not one instruction for them.
//!
//! A rule acts on a packet once: where it arrives, or where it leaves if this machine made it. XDP is again only a
//! shortcut. It drops or redirects, or else leaves no trace, and the tc program starts afresh.

mod entry;
mod kernel;
mod parse;
mod search;
mod session;
mod settle;
mod shortcut;
mod tc;
mod xdp;

use aya_ebpf::EbpfContext;
use tte_ebpf::classifier::{Action, Effect, Header, Key, MAX_DIMENSIONS, MAX_ENTRIES, Root, words};
use tte_ebpf::{Count, Settings};

use self::kernel::CLASSIFIER;
use self::parse::Seen;
use crate::count::Cpu;
use crate::heartbeat;
use crate::kernel::Bytes;
use crate::maps::once;

/// What is known of the packet in hand. It lives in a map, whose contents the verifier does not follow: the paths
/// through one step then do not multiply with those through the next.
#[repr(C)]
pub struct Work {
    key: Key,
    /// Where the IP header begins, and where the transport header ends.
    ip_at: u32,
    payload_at: u32,
    set: Set,
    header: Header,
    now: u64,
    /// The row of the rules that act now, and that of each dimension.
    active: u32,
    rows: [search::Row; MAX_DIMENSIONS],
    /// The words of the rows that are yet to be examined, the one in hand, and its rules that are yet to be.
    words: u64,
    word: u32,
    rules: u64,
    /// The flags of all the rules that matched, with the first mark and the first redirect.
    effect: Effect,
    count: Count,
    /// The answer of a loop.
    found: u32,
    hit_count: u32,
    hits: [u16; MAX_ENTRIES],
}

/// Where a set begins.
#[derive(Clone, Copy)]
struct Set(u32);

impl Set {
    #[inline(always)]
    fn word(self, at: u32) -> Option<u64> {
        CLASSIFIER.get(self.0 + at).copied()
    }

    #[inline(always)]
    fn half_word(self, at: u32) -> Option<u32> {
        self.word(at / 2).map(|word| (word >> (at % 2 * 32)) as u32)
    }
}

impl Work {
    /// Finds the rules that match, and changes nothing. `None` if there are none.
    #[inline(always)]
    fn classify(
        context: &impl EbpfContext,
        packet: &impl Bytes,
        settings: &Settings,
        seen: Seen,
    ) -> Option<&'static mut Self> {
        let root: Root = bytemuck::must_cast(once(CLASSIFIER.get(0)?));
        if root.set == 0 {
            return None;
        }
        let work = kernel::work()?;
        work.set = Set(root.set);
        work.now = heartbeat::now(settings);
        parse::parse(work, packet, seen)?;
        search::search(work, root.timetable)?;
        heartbeat::check(context, Cpu::current()?, settings).ok()?;
        (!session::is_own_session(work, settings, seen.leaving)).then_some(work)
    }

    #[inline(always)]
    fn action_at(&self, entry: u32) -> u32 {
        self.header.actions + entry * words::<Action>()
    }
}
