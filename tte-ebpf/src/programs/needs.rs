//! Keeps all packets of a connection at home once one of them does not fit a backup.

use tte_ebpf::hash::Hash;
use tte_ebpf::{CONNECTIONS, Limits, Needs, Reason, Settings, offload};

use crate::headers::protocol;
use crate::kernel::{self, Bytes};
use crate::maps::{self, NEEDS, SETTINGS, once};
use crate::transport::Transport;

/// What a packet needs of a path, with the earlier packets of its connection.
#[derive(Clone, Copy)]
pub struct Demand {
    longest: u32,
    offloads: u8,
    /// Its entry in the table. One beyond the table stands for a packet that belongs to no connection.
    entry: u32,
}

impl Demand {
    #[inline(always)]
    pub fn of_packet(hash: Hash, longest: u32, offloads: u8) -> Self {
        Self { longest, offloads, entry: hash.0 % CONNECTIONS }
    }

    /// Takes in what the packet's transport header says of its connection, on a link whose MTU is `mtu`.
    #[inline(always)]
    pub fn with_transport(self, packet: &impl Bytes, ip_at: u32, mtu: u16) -> Self {
        match Transport::find(packet, ip_at) {
            Some(Transport { protocol: protocol::ICMP | protocol::ICMPV6, .. }) => {
                Self { entry: CONNECTIONS, ..self }
            }
            // A handshake is short, and would take the backup ahead of the segments that it announces.
            Some(transport) => {
                let announced = transport.announced_end(packet).map_or(0, |end| end - ip_at);
                Self { longest: self.longest.max(announced.min(mtu.into())), ..self }
            }
            None => self,
        }
    }

    /// Remembers the packet if some backup of its link cannot take it.
    #[inline(always)]
    pub fn remember_beyond(self, limits: &Limits) {
        if self.longest > limits.narrowest.into() || self.offloads & limits.refused_by_any != 0 {
            self.remember();
        }
    }

    #[inline(always)]
    pub fn with_offload(self, offload: u8) -> Self {
        Self { offloads: self.offloads | offload, ..self }
    }

    #[inline(always)]
    pub fn remember(self) {
        let Self { longest, offloads, entry } = self.with_recent();
        let needs = Needs { seen: now(), longest: longest.min(u16::MAX.into()) as u16, offloads, padding: 0 };
        let word = bytemuck::must_cast(needs);
        // Writing only what is new spares the caches of other CPUs.
        if NEEDS.get(entry).is_some_and(|old| once(old) != word) {
            maps::update(&NEEDS, entry, |old| *old = word);
            maps::update(&SETTINGS, 0, |settings| settings.remembers = 1);
        }
    }

    /// Adds what its connection has needed.
    #[inline(always)]
    pub fn with_connection(self, settings: &Settings) -> Self {
        if settings.remembers == 0 { self } else { self.with_recent() }
    }

    #[inline(always)]
    fn with_recent(self) -> Self {
        let Some(word) = NEEDS.get(self.entry) else { return self };
        let known: Needs = bytemuck::must_cast(once(word));
        if now().wrapping_sub(known.seen) > Needs::LIFETIME {
            return self;
        }
        Self { longest: self.longest.max(known.longest.into()), ..self.with_offload(known.offloads) }
    }

    /// Refuses a path that takes packets up to `mtu`, and not the offloads in `refused`.
    #[inline(always)]
    pub fn check(self, mtu: u16, refused: u8) -> Result<(), Reason> {
        match self.offloads & refused {
            _ if self.longest > mtu.into() => Err(Reason::Mtu),
            0 => Ok(()),
            lacking if lacking & offload::FILTER != 0 => Err(Reason::TcFilter),
            offload::CHECKSUM => Err(Reason::UnfinishedChecksum),
            offload::TUNNEL => Err(Reason::RewriteFailed),
            _ => Err(Reason::Gso),
        }
    }
}

#[inline(always)]
pub fn now() -> u32 {
    (kernel::coarse_now() >> 30) as u32
}
