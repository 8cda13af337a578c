//! The baseline programs.

use anyhow::{Context, Result};
use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, Map, MapError, PerCpuArray};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use ipnet::IpNet;
use tte_lab::{Link, Namespace};

use super::Table;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("TTE_EBPF_OBJECT"));

/// The programs, with maps of their own.
pub struct Baselines(Ebpf);

impl Baselines {
    /// Loads them, with counters for `flows` prefixes.
    pub fn load(flows: usize) -> Result<Self> {
        let mut object = EbpfLoader::new().btf(None).map_max_entries("FLOWS", flows as u32).load(OBJECT)?;
        for (_, program) in object.programs_mut() {
            <&mut Xdp>::try_from(program)?.load()?;
        }
        Ok(Self(object))
    }

    /// One of `empty`, `fib`, `lpm`, `sink` and `generate`.
    ///
    /// # Errors
    /// There is no such program.
    pub fn program(&mut self, name: &str) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(name).context("no such baseline")?.try_into()?)
    }

    /// Has `name` attached to an interface while `work` runs.
    ///
    /// # Errors
    /// It cannot be attached, or `work` fails.
    pub fn attached<T>(
        &mut self,
        name: &str,
        namespace: &Namespace,
        link: Link,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let program = self.program(name)?;
        let id = namespace.enter(|| program.attach(link.name, XdpMode::Driver))?;
        let result = work();
        program.detach(id)?;
        result
    }

    /// Fills the tries of `lpm`.
    pub fn fill_tries(&mut self, table: &Table) -> Result<()> {
        for (flow, prefix) in (0u32..).zip(&table.0) {
            let len = prefix.prefix_len().into();
            match prefix {
                IpNet::V4(net) => self.map::<LpmTrie<_, _, u32>>("TRIE_V4")?.insert(
                    &Key::new(len, net.addr().octets()),
                    flow,
                    0,
                )?,
                IpNet::V6(net) => self.map::<LpmTrie<_, _, u32>>("TRIE_V6")?.insert(
                    &Key::new(len, net.addr().octets()),
                    flow,
                    0,
                )?,
            }
        }
        Ok(())
    }

    /// Reads a per-CPU counter for each prefix, with a system call each, and returns their sum.
    pub fn read_key_by_key(&self) -> Result<u64> {
        Ok(self.counters("FLOWS")?.iter().sum())
    }

    /// The packets that `sink` has taken, by the last byte of their destination MAC.
    pub fn arrived(&self) -> Result<Vec<u64>> {
        self.counters("ARRIVED")
    }

    fn counters(&self, name: &str) -> Result<Vec<u64>> {
        let counters = PerCpuArray::<_, u64>::try_from(self.0.map(name).context("no such map")?)?;
        counters.iter().map(|values| Ok(values?.iter().sum())).collect()
    }

    pub(super) fn map<'a, M: TryFrom<&'a mut Map, Error = MapError>>(&'a mut self, name: &str) -> Result<M> {
        Ok(self.0.map_mut(name).context("no such map")?.try_into()?)
    }
}
