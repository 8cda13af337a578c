//! Where the bills stand.

use std::time::Duration;

use jiff::Timestamp;
use tte_core::billing::Account;

use super::view::View;
use crate::api::{Billing, LinkBilling};

pub fn billing(view: &View<'_>) -> Billing {
    let planner = &view.billing.planner;
    let date = |time: Duration| Timestamp::UNIX_EPOCH.checked_add(time).unwrap_or(Timestamp::MAX);
    let link = |(name, account): (&str, &Account)| {
        let (terms, statement) = (account.terms(), account.statement());
        LinkBilling {
            interface: name.to_owned(),
            commit_bps: terms.commit.bps(),
            percentile: terms.percentile,
            p95_bps: statement.percentile.bps(),
            billed_bps: statement.level.bps(),
            may_burst: planner.limits().any(|(link, commit)| link == name && commit.rank == 0),
            period_start: date(statement.period.start),
            period_end: date(statement.period.end),
            window_s: terms.window.as_secs(),
            measured_windows: statement.measured_windows,
            unmeasured_windows: statement.unmeasured_windows,
            free_windows: statement.free_windows,
            free_windows_left: statement.free_windows_left,
        }
    };
    Billing { links: planner.accounts().map(link).collect() }
}

/// The links that spend free windows because none of their backups can be used.
pub(super) fn unkept_commits(view: &View<'_>) -> impl Iterator<Item = String> {
    let is_protected = |link: &str| view.config.backups_of(link).next().is_some();
    let above =
        view.billing.planner.accounts().filter(move |(link, it)| it.was_above_level() && is_protected(link));
    above.filter_map(|(link, _)| {
        Some(format!("{link} stays above its commit: {}", view.why_none_is_usable(link)?))
    })
}
