//! Loads the eBPF object.

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, Map, ProgramArray};
use aya::programs::raw_trace_point::RawTracePointLink;
use aya::programs::{Program, ProgramType, RawTracePoint, SchedClassifier, Xdp};
use aya::sys::{BpfHelper, is_helper_supported};
use aya::{Ebpf, EbpfLoader};
use aya_log::EbpfLogger;

use super::counters::{self, Counters};
use super::link;
use super::losses::LossCounters;
use super::signals::Deferred;
use super::tables::{Sizes, Tables};
use crate::kernel;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("TTE_EBPF_OBJECT"));

pub const XDP_PROGRAM: &str = "tte_xdp";
pub const EGRESS_PROGRAM: &str = "tte_egress";
pub const INGRESS_PROGRAM: &str = "tte_ingress";
/// The name of the tc ingress program that enforces rules.
pub const RULES_PROGRAM: &str = "tte_rules_in";
/// The name of the program that tells the kernel's time.
pub(super) const CLOCK_PROGRAM: &str = "tte_clock";
/// What stands in front of the XDP program, and of the tc egress program, while there are rules.
pub(super) const RULES_XDP_PROGRAM: &str = "tte_rules_xdp";
pub(super) const RULES_EGRESS_PROGRAM: &str = "tte_rules_out";

/// The programs that see lost redirects, each with its tracepoint.
const LOSS_PROGRAMS: [(&str, &str); 2] =
    [("tte_refused", "xdp_redirect_err"), ("tte_unsent", "xdp_devmap_xmit")];

/// The programs that see what others' tc filters do with a diverted packet.
const FILTER_PROGRAMS: [(&str, &str); 2] = [("tte_passed", "net_dev_queue"), ("tte_dropped", "kfree_skb")];

/// The programs, verified by the kernel and bound to one set of maps.
pub struct Programs {
    object: Ebpf,
    logger: EbpfLogger<&'static dyn log::Log>,
    enforces: bool,
    tracepoints: Vec<RawTracePointLink>,
    filter_tracepoints: Vec<RawTracePointLink>,
    pub(super) losses: LossCounters,
}

impl Programs {
    pub(super) fn load(sizes: &Sizes) -> Result<(Self, Tables, Counters)> {
        let cpus =
            aya::util::nr_cpus().map_err(|(file, error)| anyhow!("cannot read {file}: {error}"))? as u32;
        let geometry = counters::geometry(cpus, sizes.slots);
        let _signals = Deferred::new()?;
        // Without these, `watch_losses` fails and XDP is not used.
        let may_read = is_helper_supported(ProgramType::Xdp, BpfHelper::BPF_FUNC_probe_read_kernel);
        let offsets = kernel::offsets().ok().filter(|_| !matches!(may_read, Ok(false))).unwrap_or_default();
        let namespace = kernel::namespace_inode().context("cannot find the network namespace")?;
        let linked = link::with_cast(OBJECT, offsets.cast_function);
        let mut loader = EbpfLoader::new();
        loader.override_global("OFFSETS", bytemuck::bytes_of(&offsets), true);
        loader.override_global("NAMESPACE", &namespace, true);
        // The kernel's BTF is for relocations, of which the programs have none.
        loader.btf(None).override_global("GEOMETRY", bytemuck::bytes_of(&geometry), true);
        for (name, entries) in sizes.maps().chain(counters::maps(cpus, &geometry)) {
            loader.map_max_entries(name, entries);
        }
        let mut object = loader.load(bytemuck::cast_slice(&linked)).context("cannot create the eBPF maps")?;
        let tables = Tables::of_object(&object, sizes)?;
        let counters = Counters::of_object(&object, cpus, &geometry)?;
        let logger = EbpfLogger::init(&mut object).context("cannot read the programs' log")?;
        let losses = LossCounters::of_object(&object)?;
        let mut programs = Self {
            object,
            logger,
            enforces: false,
            tracepoints: Vec::new(),
            filter_tracepoints: Vec::new(),
            losses,
        };
        [XDP_PROGRAM, EGRESS_PROGRAM, INGRESS_PROGRAM, CLOCK_PROGRAM]
            .into_iter()
            .try_for_each(|name| programs.verify(name))?;
        Ok((programs, tables, counters))
    }

    fn verify(&mut self, name: &str) -> Result<()> {
        let verified = match self.program(name)? {
            program if program.fd().is_ok() => Ok(()),
            Program::Xdp(program) => program.load(),
            Program::SchedClassifier(program) => program.load(),
            Program::RawTracePoint(program) => program.load(),
            _ => Ok(()),
        };
        verified.with_context(|| format!("the kernel refused the eBPF program {name}"))
    }

    /// Attaches the programs that see lost redirects, unless they are attached.
    pub(super) fn watch_losses(&mut self) -> Result<()> {
        if !self.watches_losses() {
            self.tracepoints = self.trace(LOSS_PROGRAMS)?;
        }
        Ok(())
    }

    /// Attaches or detaches the programs that see what others' tc filters do. They run for every packet of the machine.
    pub(super) fn watch_filters(&mut self, watch: bool) -> Result<()> {
        if watch == self.filter_tracepoints.is_empty() {
            let links = if watch { self.trace(FILTER_PROGRAMS)? } else { Vec::new() };
            Array::try_from(self.map("WATCHES_FILTERS")?)?.set(0, u32::from(watch), 0)?;
            self.filter_tracepoints = links;
        }
        Ok(())
    }

    fn trace(&mut self, programs: [(&str, &str); 2]) -> Result<Vec<RawTracePointLink>> {
        kernel::offsets()?;
        let _signals = Deferred::new()?;
        let mut links = Vec::new();
        for (name, tracepoint) in programs {
            self.verify(name)?;
            let program: &mut RawTracePoint = self.program(name)?.try_into()?;
            let link =
                program.attach(tracepoint).with_context(|| format!("cannot attach to {tracepoint}"))?;
            links.push(program.take_link(link)?);
        }
        Ok(links)
    }

    pub(super) fn watches_losses(&self) -> bool {
        !self.tracepoints.is_empty()
    }

    /// Whether the programs for rules stand in front.
    pub fn enforces(&self) -> bool {
        self.enforces
    }

    /// The programs for rules are verified only when they are first needed.
    pub(super) fn enforce(&mut self, enforce: bool) -> Result<()> {
        if enforce {
            let _signals = Deferred::new()?;
            [RULES_XDP_PROGRAM, RULES_EGRESS_PROGRAM, RULES_PROGRAM]
                .into_iter()
                .try_for_each(|name| self.verify(name))?;
            for (map, next) in [("NEXT_XDP", XDP_PROGRAM), ("NEXT_EGRESS", EGRESS_PROGRAM)] {
                let next = self.program(next)?.fd()?.try_clone()?;
                ProgramArray::try_from(self.map(map)?)?.set(0, &next, 0)?;
            }
        }
        self.enforces = enforce;
        Ok(())
    }

    /// The XDP program that a packet meets first.
    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        Ok(self.program(if self.enforces { RULES_XDP_PROGRAM } else { XDP_PROGRAM })?.try_into()?)
    }

    /// The tc program called `name`, or the one that stands in front of it.
    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let name = if self.enforces && name == EGRESS_PROGRAM { RULES_EGRESS_PROGRAM } else { name };
        Ok(self.program(name)?.try_into()?)
    }

    pub fn flush_log(&mut self) {
        self.logger.flush();
    }

    pub(super) fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.object.map_mut(name).with_context(|| format!("the eBPF object has no map {name}"))
    }

    fn program(&mut self, name: &str) -> Result<&mut Program> {
        self.object.program_mut(name).with_context(|| format!("the eBPF object has no program {name}"))
    }
}
