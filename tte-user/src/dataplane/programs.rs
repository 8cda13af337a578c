//! Loads the eBPF object.

use anyhow::{Context, Result, anyhow};
use aya::programs::{Program, SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;

use super::counters::{self, Counters};
use super::tables::{Sizes, Tables};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("TTE_EBPF_OBJECT"));

/// The name of the XDP program.
pub const XDP_PROGRAM: &str = "tte_xdp";
/// The name of the tc egress program.
pub const EGRESS_PROGRAM: &str = "tte_egress";
/// The name of the tc ingress program.
pub const INGRESS_PROGRAM: &str = "tte_ingress";

/// The programs, verified by the kernel and bound to one set of maps.
pub struct Programs {
    object: Ebpf,
    logger: EbpfLogger<&'static dyn log::Log>,
}

impl Programs {
    pub(super) fn load(sizes: &Sizes) -> Result<(Self, Tables, Counters)> {
        let cpus =
            aya::util::nr_cpus().map_err(|(file, error)| anyhow!("cannot read {file}: {error}"))? as u32;
        let geometry = counters::geometry(cpus, sizes.slots);
        let mut loader = EbpfLoader::new();
        // The kernel's BTF is for relocations, of which the programs have none.
        loader.btf(None).override_global("GEOMETRY", bytemuck::bytes_of(&geometry), true);
        for (name, entries) in sizes.maps().chain(counters::maps(cpus, &geometry)) {
            loader.map_max_entries(name, entries);
        }
        let mut object = loader.load(OBJECT).context("cannot create the eBPF maps")?;
        let tables = Tables::of_object(&object, sizes)?;
        let counters = Counters::of_object(&object, cpus, &geometry)?;
        for (name, program) in object.programs_mut() {
            let verified = match program {
                Program::Xdp(program) => program.load(),
                Program::SchedClassifier(program) => program.load(),
                _ => Ok(()),
            };
            verified.with_context(|| format!("the kernel refused the eBPF program {name}"))?;
        }
        let logger = EbpfLogger::init(&mut object).context("cannot read the programs' log")?;
        Ok((Self { object, logger }, tables, counters))
    }

    /// The XDP program.
    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        Ok(self.program(XDP_PROGRAM)?.try_into()?)
    }

    /// The tc program called `name`.
    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        Ok(self.program(name)?.try_into()?)
    }

    /// Passes on what the programs have logged.
    pub fn flush_log(&mut self) {
        self.logger.flush();
    }

    fn program(&mut self, name: &str) -> Result<&mut Program> {
        self.object.program_mut(name).with_context(|| format!("the eBPF object has no program {name}"))
    }
}
