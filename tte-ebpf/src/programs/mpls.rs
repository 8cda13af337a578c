//! Reading a label stack.

use tte_ebpf::hash::{Hash, Hasher};
use tte_ebpf::{MAX_LABELS, Reason};

use crate::headers::Label;
use crate::kernel::{Packet, any_offset};
use crate::transport;

const FIRST_UNRESERVED: u32 = 16;

/// RFC 6790 section 3: the label after this one is an entropy label.
const ENTROPY_INDICATOR: u32 = 7;

#[derive(Clone, Copy)]
pub struct Stack {
    pub top: Label,
    /// Where the payload begins.
    pub end: usize,
    /// The sum of the entropy labels, which are often equal (RFC 8662), or 0.
    entropy: u32,
    /// The bottom label, which names a pseudowire.
    bottom: u32,
}

impl Stack {
    #[inline(always)]
    pub fn read(packet: &impl Packet, offset: usize) -> Result<Self, Reason> {
        let entry = |at: usize| packet.header::<Label>(at).copied().map_err(|_| Reason::LabelStack);
        let mut stack = Self { top: entry(offset)?, end: offset, entropy: 0, bottom: 0 };
        for _ in 0..MAX_LABELS {
            let label = entry(stack.end)?;
            // All ones after an indicator, without a branch that would double the verifier's work at each entry.
            let indicated = (u64::from(stack.bottom ^ ENTROPY_INDICATOR).wrapping_sub(1) >> 32) as u32;
            stack.entropy += label.value() & indicated;
            stack.bottom = label.value();
            stack.end += Label::LEN;
            if label.is_bottom() {
                return Ok(Self { end: any_offset(stack.end), ..stack });
            }
        }
        Err(Reason::LabelStack)
    }

    /// Reads the stack of an arriving packet, whose top label names its flow.
    #[inline(always)]
    pub fn read_incoming(packet: &impl Packet, offset: usize) -> Result<Self, Reason> {
        Self::read(packet, offset).and_then(|stack| match stack.top.value() {
            FIRST_UNRESERVED.. => Ok(stack),
            _ => Err(Reason::LabelStack),
        })
    }

    /// Hashes the entropy label, or else the connection of an IP payload, or else the bottom label.
    #[inline(always)]
    pub fn hash(&self, packet: &impl Packet, salt: u64) -> Hash {
        let of_label = |label: u32| Hasher::new(salt).mix(0, label).finish();
        match self.entropy {
            0 => transport::hash_any(packet, self.end, salt).unwrap_or_else(|_| of_label(self.bottom)),
            entropy => of_label(entropy),
        }
    }
}
