//! How often a move counts on a remote port, since other routers see the same room and move with this one.
//!
//! If it counts too seldom they overfill the port together, flee together, and never settle. Along a congested
//! route across a large network, dozens of routers have the same way round.

/// The least that a move counts.
const LEAST: f64 = 3.0;

/// The state of the network, which bounds every port's herd.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Contest {
    /// The remote ports that are above `high`, wherever they are. Each is a link that may move traffic.
    pub rivals: usize,
    /// Whether this router is dropping traffic, and so has something to lose by caution.
    pub dropping: bool,
}

/// What is known of the routers that move traffic on one port.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Herd {
    pub contest: Contest,
    /// The last change of the port's load, as a multiple of this router's part in it.
    observed: Option<f64>,
}

impl Herd {
    /// Notes that the load changed by `all` while this router moved `own`.
    pub fn observe(&mut self, all: f64, own: f64) {
        self.observed = Some((all / own).abs()).filter(|multiple| multiple.is_finite());
    }

    /// Until a move has shown the herd, every rival is taken to be in it. That is rare, and costs an advertisement's
    /// wait, so a router that is dropping traffic guesses their square root.
    pub fn size(&self) -> f64 {
        let all = (self.contest.rivals + 1) as f64;
        let guess = if self.contest.dropping { all.sqrt() } else { all };
        self.observed.unwrap_or(guess).min(all).max(LEAST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_herd_is_guessed_until_it_is_seen_and_is_never_more_than_the_rivals() {
        let mut herd = Herd { contest: Contest { rivals: 24, dropping: false }, observed: None };
        assert_eq!(herd.size(), 25.0);
        herd.contest.dropping = true;
        let sizes = [(7.0, 0.0), (-80.0, -10.0), (10.0, 10.0), (900.0, 1.0)].map(|(all, own)| {
            herd.observe(all, own);
            herd.size()
        });
        assert_eq!(sizes, [5.0, 8.0, 3.0, 25.0]);
    }
}
