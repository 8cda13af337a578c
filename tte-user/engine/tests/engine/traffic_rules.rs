//! Traffic rules.

use std::sync::Arc;
use std::time::Duration;

use tte_core::config::Config;
use tte_engine::{Action, Event};

use crate::router::{Router, STATIC, gateway};

fn with_rule(keys: &str) -> String {
    format!("{STATIC}[[rule]]\nname = 'one'\ndestination = '172.16.1.0/24'\n{keys}")
}

#[test]
fn a_redirect_has_a_path_only_while_its_backup_is_usable() {
    let mut router = Router::new(&with_rule("redirect = 'second'"));
    let path = router.tables.rules.entries()[0].path.unwrap();
    assert_eq!(router.tables.paths[&path].via, gateway(2));
    router.change_kernel(|kernel| kernel.interfaces.get_mut(&2).unwrap().carrier = false);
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

#[test]
fn a_reload_replaces_the_rules_before_it_touches_their_paths_or_any_flow() {
    let mut router = Router::new(&with_rule("redirect = 'second'"));
    let path = router.tables.rules.entries()[0].path.unwrap();
    let config = with_rule("redirect = 'second'").replace("'second'", "'other'").replace("eth3", "eth4");
    let event = Event::Configured(Arc::new(Config::parse(config.as_bytes(), "tte.toml").unwrap()));
    let actions = router.engine.handle(event, &router.routes, router.now).unwrap();
    let place = |is_it: &dyn Fn(&Action) -> bool| actions.iter().position(is_it).unwrap();
    let installed = place(&|it| matches!(it, Action::InstallRules(..)));
    assert!(installed < place(&|it| matches!(it, Action::SetPath(id, None) if *id == path)));
    assert!(installed < place(&|it| matches!(it, Action::Wire(..))));
    assert!(installed < place(&|it| matches!(it, Action::Continue)));
}
