//! Watches what others' tc filters do, while a measured interface has any.

use tte_engine::Wiring;

use super::programs::Programs;

#[derive(Default)]
pub struct FilterWatch {
    has_warned: bool,
}

impl FilterWatch {
    /// After a failure the programs divert nothing to a backup with filters.
    pub fn follow(&mut self, programs: &mut Programs, wiring: &Wiring) {
        let mut measured = wiring.roles.iter().filter(|(_, role)| role.meter != 0);
        let outcome =
            programs.watch_filters(measured.any(|(&ifindex, _)| wiring.kernel.is_filtered(ifindex)));
        if let (Err(error), false) = (&outcome, self.has_warned) {
            tracing::warn!(
                "backups with others' tc filters get no traffic, since tte cannot see what those do: {error:#}"
            );
        }
        self.has_warned = outcome.is_err();
    }
}
