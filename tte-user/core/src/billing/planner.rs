//! Decides which link bursts when the traffic fits under no commit.
//!
//! The sum of the bills is least if one link, the *payer*, takes every excess that the free windows of the others do
//! not. Its own free windows then hide the highest of what it took. So the others need only spend theirs somewhere
//! among the busiest windows of the period, which even a rough forecast finds.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::account::highest_after;
use super::{Account, Ledger, Ledgers, Terms};
use crate::control::Commit;
use crate::units::Rate;

/// How often in a window the limits are looked at. The first look chooses the link that bursts.
const CHECKS: u32 = 30;
const DAY: Duration = Duration::from_secs(24 * 3600);
/// The forecast is from whole weeks where there are any, since weekends differ.
const WEEK: Duration = DAY.saturating_mul(7);
const MOST_WEEKS: u32 = 4;
const FORECAST_PERIOD: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default)]
pub struct Planner {
    accounts: Vec<(String, Account)>,
    /// Those of links that have no commit at present.
    idle: BTreeMap<String, Ledger>,
    /// The total rate from which a window is one of the busiest, and when to work that out again.
    forecast: (Option<Rate>, Duration),
    /// Places in `accounts`, in the order in which they burst.
    order: Vec<usize>,
    /// The end of the window for which that was chosen.
    chosen_until: Duration,
    next_check: Duration,
}

impl Planner {
    /// Goes on with saved windows, once their links are [configured](Self::configure).
    pub fn restored(ledgers: Ledgers) -> Self {
        Self { idle: ledgers.links, ..Self::default() }
    }

    /// Takes the links that have commits, each with its capacity. A link goes on with the windows of any name that `is_same`
    /// as its own.
    pub fn configure(
        &mut self,
        links: &[(&str, &Terms, Rate)],
        is_same: impl Fn(&str, &str) -> bool,
        now: Duration,
    ) {
        let known = self.accounts.iter().map(|(name, it)| (name.as_str(), &it.terms, it.capacity));
        if known.eq(links.iter().copied()) {
            return;
        }
        let mut idle = std::mem::take(&mut self.idle);
        idle.extend(self.accounts.drain(..).map(|(name, account)| (name, account.ledger)));
        let open = |&(name, terms, capacity): &(&str, &Terms, Rate)| {
            let ledger = idle
                .remove(name)
                .or_else(|| Some(idle.extract_if(.., |old, _| is_same(old, name)).next()?.1));
            (name.to_owned(), Account::new(terms.clone(), capacity, ledger, now))
        };
        *self = Self { accounts: links.iter().map(open).collect(), idle, ..Self::default() };
        self.choose(now);
    }

    pub fn accounts(&self) -> impl Iterator<Item = (&str, &Account)> {
        self.accounts.iter().map(|(name, account)| (name.as_str(), account))
    }

    pub fn ledgers(&self) -> Ledgers {
        let open = self.accounts.iter().map(|(name, account)| (name.clone(), account.ledger.clone()));
        Ledgers { links: self.idle.clone().into_iter().chain(open).collect() }
    }

    /// Takes what each link carried throughout `span`, if that is known. Returns whether a window has ended.
    pub fn measure(&mut self, span: Range<Duration>, load_of: impl Fn(&str) -> Option<Rate>) -> bool {
        let (now, mut has_ended) = (span.end, false);
        for (name, account) in &mut self.accounts {
            let open = account.ledger.open();
            let (span, load) = load_of(name).map_or((now..now, Rate::ZERO), |load| (span.clone(), load));
            account.measure(span, load);
            has_ended |= account.ledger.open() != open;
        }
        let Some(Range { start, end }) = self.shortest_window() else { return false };
        let pause = (end - start) / CHECKS;
        if has_ended {
            self.next_check = start + pause;
        }
        if now >= self.next_check {
            self.accounts.iter_mut().for_each(|(_, account)| account.make_up(now));
            if std::mem::replace(&mut self.chosen_until, end) != end {
                self.choose(now);
            }
            self.next_check = end.min(now + pause);
        }
        has_ended
    }

    /// The limits change no sooner.
    pub fn next_check(&self) -> Option<Duration> {
        (!self.accounts.is_empty()).then_some(self.next_check)
    }

    /// What each link is to stay under now. One whose window is spent already takes the excess first.
    pub fn limits(&self) -> impl Iterator<Item = (&str, Commit)> {
        (0..).zip(&self.order).map(|(rank, &at)| {
            let (name, Account { limit, level, .. }) = &self.accounts[at];
            let held = limit.map(|limit| Commit { limit, rank });
            (name.as_str(), held.unwrap_or(Commit { limit: *level, rank: 0 }))
        })
    }

    fn shortest_window(&self) -> Option<Range<Duration>> {
        self.accounts.iter().map(|(_, it)| it).min_by_key(|it| it.terms.window).map(Account::open_span)
    }

    fn choose(&mut self, now: Duration) {
        let account = |at: usize| &self.accounts[at].1;
        // A link that is billed above its commit already goes on paying. Otherwise it is the one that can take most.
        let fitness = |it: &Account| (it.level - it.terms.commit, it.capacity - it.terms.commit);
        let Some(payer) = (0..self.accounts.len()).rev().max_by_key(|&at| fitness(account(at))) else {
            return;
        };
        let mut others: Vec<_> = (0..self.accounts.len()).filter(|&at| at != payer).collect();
        // A link goes on with its burst, which spares moves.
        let is_bursting = |at: usize| self.order.first() == Some(&at) && account(at).spare() > 0;
        others.sort_by_key(|&at| Reverse((is_bursting(at), account(at).free_left())));
        if now >= self.forecast.1 {
            let covered: f64 = others.iter().map(|&at| account(at).burst_share()).sum();
            // Any windows will do that the others and the payer can cover, so aim at the middle of the payer's.
            let share = covered + f64::from(100 - account(payer).terms.percentile) / 200.0;
            self.forecast = (self.busy_rate(account(payer), share), now + FORECAST_PERIOD);
        }
        let total: Rate = self.accounts.iter().map(|(_, it)| it.ledger.open_rate()).sum();
        let is_busy = self.forecast.0.map_or(account(payer).free_left() == 0, |busy| total >= busy);
        let has_free = others.first().is_some_and(|&at| account(at).spare() > 0);
        others.insert(usize::from(is_busy && has_free), payer);
        self.order = others;
    }

    /// The total rate that this `share` of the past windows reached. `None` until a day has been measured.
    fn busy_rate(&self, Account { terms, ledger, .. }: &Account, share: f64) -> Option<Rate> {
        let total = |window: u64| -> Option<Rate> {
            let time = terms.start_of(window);
            self.accounts.iter().map(|(_, it)| it.ledger.rate(it.terms.window_at(time))).sum()
        };
        let [day, week] = [DAY, WEEK].map(|span| terms.window_at(span) as usize);
        let past = (0..ledger.open()).rev().take(ledger.windows().min(MOST_WEEKS as usize * week));
        let mut totals: Vec<Rate> = past.filter_map(total).collect();
        let whole = [week, day].into_iter().find(|&span| totals.len() >= span)?;
        totals.truncate(totals.len() / whole * whole);
        let busier = (share * totals.len() as f64) as u64;
        Some(highest_after(&mut totals, busier).unwrap_or_default())
    }
}
