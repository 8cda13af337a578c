//! What the daemon hands to its [`Monitor`](crate::monitor::Monitor).

use super::router::Router;
use crate::api::EventKind;
use crate::feeds::Distrust;

impl Router {
    pub(super) fn monitor_sample(&mut self) {
        if self.monitor.wants_samples() {
            let links: Vec<_> = self.link_statuses().collect();
            self.monitor.sample(&links, self.sampler.span(), self.config.mode);
        }
    }

    /// Due about once a second.
    pub(super) fn tidy_monitor(&mut self) {
        for (link, failure) in self.monitor.failures() {
            self.journal.note(EventKind::Warning, Some(link), &failure);
        }
        let warning = self.monitor.warning();
        self.monitor.configure(&self.config);
        if warning != self.monitor.warning() {
            self.note_conditions();
        }
        if self.config.metrics.is_some() {
            let distrust = &self.igp.snapshot.distrust;
            let trusted = (*distrust != Some(Distrust::Off)).then_some(distrust.is_none());
            self.monitor.publish(self.status(), self.journal.counts().clone(), trusted);
        }
    }
}
