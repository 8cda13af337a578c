//! The choice between two feeds.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::snapshot::{Distrust, Snapshot, Snapshots};

/// Reads IS-IS and BGP-LS as one feed. IS-IS knows more, such as shared ports, so it counts while it is trusted.
#[derive(Debug)]
pub struct Sources {
    pub isis: Snapshots,
    pub link_state: Snapshots,
}

impl Sources {
    /// Waits until either has news, and returns the snapshot to act on. It loses nothing if it is cancelled.
    ///
    /// # Errors
    /// A feed's thread has ended.
    pub async fn next(&mut self) -> Result<Arc<Snapshot>> {
        tokio::select! {
            changed = self.isis.changed() => changed.context("the feed from IS-IS has stopped")?,
            changed = self.link_state.changed() => changed.context("the feed from BGP has stopped")?,
        }
        Ok(choose(&self.isis.borrow_and_update(), &self.link_state.borrow_and_update()))
    }
}

fn choose(isis: &Arc<Snapshot>, link_state: &Arc<Snapshot>) -> Arc<Snapshot> {
    match &isis.distrust {
        Some(Distrust::Off) => Arc::clone(link_state),
        Some(cause) if link_state.is_trusted() => {
            let mut snapshot = Snapshot::clone(link_state);
            let warning = format!("it stands in for {}, where {cause}", isis.health.title());
            snapshot.health.warnings.push(warning);
            Arc::new(snapshot)
        }
        _ => Arc::clone(isis),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_state_stands_in_only_while_it_is_the_better_feed() {
        let feed = |generation, distrust| {
            Arc::new(Snapshot { generation, distrust, ..Snapshot::empty(Distrust::Off) })
        };
        let (off, down) = (Some(Distrust::Off), Some(Distrust::NoAdjacency));
        for (isis, link_state, chosen, warnings) in [
            (&None, &None, 1, 0),
            (&down, &None, 2, 1),
            (&down, &down, 1, 0),
            (&down, &off, 1, 0),
            (&off, &down, 2, 0),
        ] {
            let snapshot = choose(&feed(1, isis.clone()), &feed(2, link_state.clone()));
            assert_eq!((snapshot.generation, snapshot.health.warnings.len()), (chosen, warnings));
        }
    }
}
