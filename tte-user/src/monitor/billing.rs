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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bill_is_given_in_bytes_and_in_windows() {
        let link = serde_json::json!({
            "interface": "wan1", "commit_bps": 800, "percentile": 95, "p95_bps": 720, "billed_bps": 880,
            "may_burst": false, "period_start": "2027-01-01T00:00:00Z", "period_end": "2027-02-01T00:00:00Z",
            "window_s": 300, "measured_windows": 50, "unmeasured_windows": 3, "free_windows": 446, "free_windows_left": 440
        });
        let mut text = Exposition::default();
        write(&mut text, &Billing { links: vec![serde_json::from_value(link).unwrap()] });
        let expected = [
            r#"tte_link_commit_bytes_per_second{link="wan1"} 100"#,
            r#"tte_link_percentile_bytes_per_second{link="wan1"} 90"#,
            r#"tte_link_free_windows_left{link="wan1"} 440"#,
            r#"tte_link_unmeasured_windows{link="wan1"} 3"#,
        ];
        assert_eq!(text.0.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>(), expected);
    }
}
