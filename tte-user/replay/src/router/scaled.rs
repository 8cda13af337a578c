//! A trace whose traffic is multiplied.

use tte_core::control::Sample;

use super::trace::{Demand, Packets, Step, Trace, Traffic};
use crate::Result;
use crate::input::Progress;

pub struct Scaled<'a> {
    pub trace: &'a dyn Trace,
    pub factor: f64,
}

impl Trace for Scaled<'_> {
    fn play(&self, progress: &Progress, take: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        let factor = self.factor;
        self.trace.play(progress, &mut |step| match step {
            Step::Traffic(Traffic { span, demands, packets, measured }) if factor != 1.0 => {
                let demands: Vec<_> =
                    demands.iter().map(|&it| Demand { bps: it.bps * factor, ..it }).collect();
                let more = |&it: &Packets<'_>| it.per_second * factor;
                let packets: Option<Vec<_>> =
                    packets.map(|all| all.iter().map(|it| Packets { per_second: more(it), ..*it }).collect());
                let measured = measured.map(|sample| scaled(sample.clone(), factor));
                take(Step::Traffic(Traffic {
                    span,
                    demands: &demands,
                    packets: packets.as_deref(),
                    measured: measured.as_ref(),
                }))
            }
            other => take(other),
        })
    }
}

fn scaled(mut sample: Sample, factor: f64) -> Sample {
    let Sample { links, ports, paths, flows, .. } = &mut sample;
    let rates = (links.iter_mut().flat_map(|it| [&mut it.offered, &mut it.diverted]))
        .chain(flows.iter_mut().flat_map(|it| [&mut it.offered, &mut it.diverted]))
        .chain(ports.iter_mut().map(|it| &mut it.load))
        .chain(paths.iter_mut().map(|it| &mut it.carried));
    rates.for_each(|rate| *rate = *rate * factor);
    sample
}
