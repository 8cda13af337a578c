//! Damping of moves onto a remote port, whose spare capacity other routers see and use at the same time.
//!
//! A move counts several times over. With too small a factor the routers overfill the port together, leave it
//! together, and never settle. Along a congested route across a large network, dozens have the same detour.

const LEAST: f64 = 3.0;

/// How many routers may compete for spare capacity. It bounds the damping of every port.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Competition {
    /// The remote ports that are above `high`, wherever they are. Each may make a router move traffic.
    pub congested_ports: usize,
    /// Whether this router is dropping traffic, and so has something to lose by caution.
    pub dropping: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Damping {
    pub competition: Competition,
    /// The last change of the port's load, as a multiple of this router's part in it.
    observed: Option<f64>,
}

impl Damping {
    /// Notes that the load changed by `all` while this router moved `own`.
    pub fn observe(&mut self, all: f64, own: f64) {
        self.observed = Some((all / own).abs()).filter(|multiple| multiple.is_finite());
    }

    /// Until we have measured how many routers shift traffic onto this port, assume one for each congested remote
    /// port. So many are rare, and overestimating costs the wait for an advertisement, so a router that is dropping
    /// traffic assumes the square root of that number.
    pub fn factor(&self) -> f64 {
        let all = (self.competition.congested_ports + 1) as f64;
        let guess = if self.competition.dropping { all.sqrt() } else { all };
        self.observed.unwrap_or(guess).min(all).max(LEAST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damping_is_guessed_until_measured_and_never_exceeds_the_competing_routers() {
        let mut damping =
            Damping { competition: Competition { congested_ports: 24, dropping: false }, observed: None };
        assert_eq!(damping.factor(), 25.0);
        damping.competition.dropping = true;
        let sizes = [(7.0, 0.0), (-80.0, -10.0), (10.0, 10.0), (900.0, 1.0)].map(|(all, own)| {
            damping.observe(all, own);
            damping.factor()
        });
        assert_eq!(sizes, [5.0, 8.0, 3.0, 25.0]);
    }
}
