//! The metrics of links that have commits.

use super::exposition::{Exposition, bytes};
use crate::api::{Billing, LinkBilling};

type Value = fn(&LinkBilling) -> f64;

#[rustfmt::skip]
const METRICS: [(&str, &str, Value); 4] = [
    ("tte_link_commit_bytes_per_second", "The link's commit.", |it| bytes(it.commit_bps)),
    ("tte_link_percentile_bytes_per_second", "The billed percentile of the period's windows so far.", |it| bytes(it.p95_bps)),
    ("tte_link_free_windows_left", "Windows of the period that may still be above the commit.", |it| it.free_windows_left as f64),
    ("tte_link_unmeasured_windows", "Windows of the period in which tte did not run.", |it| it.unmeasured_windows as f64),
];

pub fn write(text: &mut Exposition, billing: &Billing) {
    for (name, help, value) in METRICS {
        text.family(
            name,
            help,
            billing.links.iter().map(|it| (vec![("link", it.interface.clone())], value(it))),
        );
    }
}
