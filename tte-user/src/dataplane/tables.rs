//! The maps that the daemon writes and the programs read.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::maps::Map;
use bytemuck::Pod;
use tte_ebpf::classifier::RuleState;
use tte_ebpf::trie::{Node, ROOT_NODES};
use tte_ebpf::{
    Adjacency, BANK_RULES, CONNECTIONS, Diverted, Hop, Interface, Limits, MAX_METERS, MAX_PATHS, NEIGHBOURS,
    Needs, Neighbour, Plan, RULE_BANKS, Rule, Settings, Slot, TRACKED, Tracked, VLANS,
};
use tte_engine::pool::Interner;

use super::mapped::Mapped;

/// Declares each table once: its field, its map, its entries, and its size, which is fixed or grows.
macro_rules! tables {
    (
        fixed { $($fixed:ident = $fixed_map:literal: [$fixed_entry:ty; $len:expr],)* }
        growing { $($field:ident = $map:literal: [$entry:ty; $smallest:expr],)* }
    ) => {
        #[derive(Clone, Copy, Debug)]
        pub struct Sizes {
            $(pub $field: u32,)*
        }

        impl Sizes {
            pub const SMALLEST: Self = Self { $($field: $smallest,)* };

            pub fn fits_in(&self, other: &Self) -> bool {
                $(self.$field <= other.$field)&&*
            }

            /// Applies `grow` to each size and its smallest value.
            fn map(&self, grow: impl Fn(u32, u32) -> u32) -> Self {
                Self { $($field: grow(self.$field, $smallest),)* }
            }

            pub fn maps(&self) -> impl Iterator<Item = (&'static str, u32)> {
                [$(($fixed_map, $len),)* $(($map, self.$field),)*].into_iter()
            }
        }

        pub struct Tables {
            $(pub $fixed: Mapped<$fixed_entry>,)*
            $(pub $field: Mapped<$entry>,)*
        }

        impl Tables {
            pub fn in_memory(sizes: &Sizes) -> io::Result<Self> {
                Ok(Self { $($fixed: Mapped::in_memory($len)?,)* $($field: Mapped::in_memory(sizes.$field)?,)* })
            }

            pub fn of_object(object: &Ebpf, sizes: &Sizes) -> Result<Self> {
                Ok(Self {
                    $($fixed: map_array(object, $fixed_map, $len)?,)*
                    $($field: map_array(object, $map, sizes.$field)?,)*
                })
            }

            pub fn sizes(&self) -> Sizes {
                Sizes { $($field: self.$field.len(),)* }
            }

            pub fn copy_from(&self, other: &Self) {
                $(self.$fixed.copy_from(&other.$fixed);)*
                $(self.$field.copy_from(&other.$field);)*
            }

            pub fn bytes(&self) -> usize {
                $(self.$fixed.bytes() +)* $(self.$field.bytes() +)* 0
            }
        }
    };
}

tables! {
    fixed {
        settings = "SETTINGS": [Settings; 1],
        rules = "RULES": [Rule; RULE_BANKS * BANK_RULES],
        limits = "LIMITS": [Limits; MAX_METERS],
        needs = "NEEDS": [Needs; CONNECTIONS],
        diverted = "DIVERTED": [Diverted; CONNECTIONS],
        tracked = "TRACKED": [Tracked; TRACKED],
        vlans = "VLANS": [u64; VLANS],
        neighbours = "NEIGHBOURS": [Neighbour; NEIGHBOURS],
        paths = "PATHS": [Hop; MAX_PATHS],
    }
    growing {
        interfaces = "INTERFACES": [Interface; 4096],
        nodes = "NODES": [Node; ROOT_NODES + 1024],
        slots = "SLOTS": [Slot; 16_384],
        plans = "PLANS": [Plan; 1024],
        hops = "HOPS": [Hop; 4096],
        adjacencies = "ADJACENCIES": [Adjacency; 4096],
        classifier = "CLASSIFIER": [u64; 1],
        rule_states = "RULE_STATES": [RuleState; 1],
    }
}

impl Sizes {
    /// For maps, whose memory is committed in full: a fifth more, which the Internet takes years to add.
    pub fn with_headroom(&self) -> Self {
        self.map(|size, smallest| size.saturating_add(size / 5).saturating_add(smallest))
    }

    /// For ordinary memory, where unused room costs nothing.
    pub fn with_ample_headroom(&self) -> Self {
        self.map(|size, smallest| size.max(smallest).saturating_mul(8))
    }
}

impl Tables {
    /// The index of an adjacency, or 0, which means unresolved, if the table is full.
    pub fn acquire_adjacency(&self, in_use: &mut Interner<Adjacency>, adjacency: &Adjacency) -> u32 {
        if in_use.end_after(1) > self.adjacencies.len() && in_use.id(adjacency).is_none() {
            return 0;
        }
        in_use.acquire(adjacency, |index| self.adjacencies.set(index, adjacency))
    }

    pub fn change_settings(&self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.settings.get(0);
        change(&mut settings);
        self.settings.set(0, &settings);
    }
}

/// Maps the first `len` times `size_of::<T>()` bytes of an array.
pub fn map_array<T: Pod>(object: &Ebpf, name: &str, len: u32) -> Result<Mapped<T>> {
    let Some(Map::Array(array)) = object.map(name) else { bail!("the eBPF object has no array {name}") };
    Mapped::of_map(array.fd().as_fd(), len).with_context(|| format!("cannot map {name} into memory"))
}
