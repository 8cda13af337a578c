//! The running mirror under seeded random changes, held against fresh dumps.

use tte_lab::Churn;

use crate::mirrored::{Mirrored, router};

fn hold_against_dumps(seed: u64, compat_mode: &str, changes: fn(&mut Churn, usize) -> String) {
    let mut lab = Mirrored::start(router());
    lab.namespace.sysctl("net.ipv4.nexthop_compat_mode", compat_mode).unwrap();
    let mut churn = Churn::new(seed);
    for round in 0..150 {
        let batch = changes(&mut churn, 8);
        lab.namespace.ip_regardless(&batch).unwrap();
        lab.expect(|lab| Some(format!("{}, after round {round}: {batch}", lab.first_difference()?)), None);
    }
    assert!(lab.route_changes > 100, "only {} changes took effect", lab.route_changes);
}

#[test]
fn random_route_operations_leave_the_mirror_equal_to_a_dump() {
    hold_against_dumps(1, "0", Churn::routes);
    hold_against_dumps(2, "1", Churn::routes);
}

#[test]
fn random_link_failures_leave_the_mirror_equal_to_a_dump() {
    hold_against_dumps(3, "1", Churn::routes_and_links);
}
