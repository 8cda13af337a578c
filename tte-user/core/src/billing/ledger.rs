//! The mean rate of each window of one link. The state directory holds it, so its fields are fixed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::Rate;

/// How long windows are kept: the longest month, and a day for the clocks.
const KEPT: Duration = Duration::from_secs(32 * 24 * 3600);

/// By the names of the links.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledgers {
    pub links: BTreeMap<String, Ledger>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    window_s: u32,
    /// The window in which counting first began.
    pub(super) first_window: u32,
    /// The window that is being counted.
    open_window: u32,
    /// What it has carried, and in how much of its time.
    pub(super) open_bits: f64,
    pub(super) open_s: f64,
    /// The windows just before it, oldest first. One that was not measured has no rate.
    rates_bps: VecDeque<Option<Rate>>,
    /// The windows from before the clock jumped, which are taken up again if it jumps back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    set_aside: Option<Box<Self>>,
}

impl Ledger {
    pub(super) fn new(length: Duration, window: u64) -> Self {
        let window = window.try_into().unwrap_or(u32::MAX);
        let (open_bits, open_s, rates_bps) = Default::default();
        Self {
            window_s: length.as_secs() as u32,
            first_window: window,
            open_window: window,
            open_bits,
            open_s,
            rates_bps,
            set_aside: None,
        }
    }

    /// Whether it can go on at `window`. After a longer pause, or with a clock that is far off, nothing in it is of use.
    pub(super) fn leads_to(&self, length: Duration, window: u64) -> bool {
        u64::from(self.window_s) == length.as_secs() && window.abs_diff(self.open()) <= self.kept()
    }

    /// Becomes one that can go on at `window`, and sets aside the fullest of the others.
    pub(super) fn jump_to(&mut self, length: Duration, window: u64) {
        let mut aside = self.set_aside.take();
        let next = aside
            .take_if(|it| it.leads_to(length, window))
            .map_or_else(|| Self::new(length, window), |it| *it);
        let left = Box::new(std::mem::replace(self, next));
        self.set_aside = aside.into_iter().chain([left]).max_by_key(|it| it.windows());
    }

    pub(super) fn open(&self) -> u64 {
        self.open_window.into()
    }

    pub(super) fn windows(&self) -> usize {
        self.rates_bps.len()
    }

    pub(super) fn rate(&self, window: u64) -> Option<Rate> {
        let age = usize::try_from(self.open().checked_sub(window)?).ok()?;
        *self.rates_bps.get(self.rates_bps.len().checked_sub(age)?)?
    }

    /// The rates of those that were measured.
    pub(super) fn rates(&self, windows: Range<u64>) -> impl Iterator<Item = Rate> {
        windows.filter_map(|window| self.rate(window))
    }

    /// The mean rate of the open window so far.
    pub(super) fn open_rate(&self) -> Rate {
        Rate::from_f64(self.open_bits / self.open_s.max(f64::MIN_POSITIVE))
    }

    /// Ends the open window with `rate`, and those up to `next` without any. Windows from `needed` on are kept.
    pub(super) fn close(&mut self, rate: Option<Rate>, next: u64, needed: u64) {
        self.rates_bps.push_back(rate);
        self.rates_bps.extend((self.open() + 1..next).map(|_| None));
        let kept = self.kept().max(next.saturating_sub(needed)) as usize;
        self.rates_bps.drain(..self.rates_bps.len().saturating_sub(kept));
        (self.open_window, self.open_bits, self.open_s) = (next.try_into().unwrap_or(u32::MAX), 0.0, 0.0);
    }

    fn kept(&self) -> u64 {
        KEPT.as_secs() / u64::from(self.window_s.max(1))
    }
}
