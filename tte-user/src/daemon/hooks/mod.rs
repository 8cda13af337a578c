//! Brings the attached programs into line with the layout.

mod report;
mod tc;
mod xdp;

pub use self::report::HookReport;
pub use self::xdp::{Attacher, FOREIGN_PROGRAM, unobservable};
use super::layout::Layout;
use crate::dataplane::Dataplane;
use crate::kernel::Machine;

impl Attacher {
    pub fn reconcile(&mut self, dataplane: &mut Dataplane, layout: &Layout, machine: &Machine) -> HookReport {
        let mut report = HookReport::default();
        tc::reconcile(dataplane, layout, machine, &mut report);
        self.reconcile_xdp(dataplane, layout, machine, &mut report);
        report
    }
}
