//! Traffic rules.

use std::time::Duration;

use crate::router::{Router, STATIC, gateway};

fn with_rule(keys: &str) -> String {
    format!("{STATIC}[[rule]]\nname = 'one'\ndestination = '172.16.1.0/24'\n{keys}")
}

#[test]
fn a_redirect_has_a_path_only_while_its_backup_is_usable() {
    let mut router = Router::new(&with_rule("redirect = 'second'"));
    let path = router.tables.rules.entries()[0].path.unwrap();
    assert_eq!(router.tables.paths[&path].via, gateway(2));
    router.change_kernel(|machine| machine.interfaces.get_mut(&2).unwrap().carrier = false);
    assert!(!router.tables.paths.contains_key(&path) && router.says("is forwarded normally"));
}

#[test]
fn rules_that_the_kernel_had_no_memory_for_are_tried_again() {
    let mut router = Router::new(STATIC);
    router.refuses_rules = true;
    router.configure(&with_rule("discard = true"));
    assert!(router.says("no rule is enforced: no memory"));
    router.refuses_rules = false;
    router.wait(Duration::from_secs(1));
    assert!(router.tables.rules.entries().len() == 1 && !router.says("no rule is enforced"));
}

#[test]
fn a_daily_slot_begins_every_day_for_months() {
    let mut router = Router::new(&with_rule("discard = true\nwhen = 'daily 09:00-10:00'"));
    let mut hours = 0;
    for _ in 0..100 * 24 {
        router.wait(Duration::from_secs(3600));
        hours += router.tables.timetable.before.len();
    }
    assert_eq!(hours, 100);
}
