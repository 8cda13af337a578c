//! Policy rules that look up other tables, or lead to the main one.

use std::sync::Arc;

use tte::kernel::{Family, Mark, PolicyRule, RuleAction, RuleTable};
use tte_ebpf::Reason;

use crate::frames::Udp;
use crate::rig::Hook::Tc;
use crate::rig::Rig;

fn rule(family: Family, action: RuleAction) -> PolicyRule {
    PolicyRule { action, ..PolicyRule::match_all(family, Some(100)) }
}

fn lookup(family: Family, routes: &[(&str, bool)]) -> PolicyRule {
    let routes = routes.iter().map(|&(prefix, ends)| (prefix.parse().unwrap(), ends)).collect();
    rule(family, RuleAction::Lookup(Arc::new(RuleTable { id: 52, routes, default_route: None })))
}

fn kept<const N: usize>(rig: &mut Rig, destinations: [&str; N]) -> [bool; N] {
    destinations.map(|destination| match rig.run(&Udp::to(Tc, destination).frame()).reason {
        Reason::Policy => true,
        Reason::TcRedirected => false,
        other => panic!("{destination}: {other:?}"),
    })
}

#[test]
fn what_falls_through_another_table_is_diverted() {
    let mut rig = Rig::diverting(Tc);
    let destinations = ["10.9.1.1", "10.9.1.200", "10.9.2.1", "2001:db8:9::1", "2001:db8:9:1::1"];
    let ipv6 = lookup(Family::Ipv6, &[("2001:db8:9::/64", true)]);
    let ipv4 = lookup(Family::Ipv4, &[("10.9.1.0/24", true), ("10.9.1.128/25", false)]);
    rig.rewire(|kernel| kernel.rules = vec![ipv4, ipv6.clone()]);
    assert_eq!(kept(&mut rig, destinations), [true, false, false, true, false]);

    // The programs that come with larger tables need the routes too.
    rig.dataplane.load().unwrap();
    assert_eq!(kept(&mut rig, destinations), [true, false, false, true, false]);

    let wider = lookup(Family::Ipv4, &[("10.0.0.0/8", true), ("10.9.1.0/24", false)]);
    rig.rewire(|kernel| kernel.rules = vec![wider]);
    assert_eq!(kept(&mut rig, destinations), [false, false, true, false, false]);
}

#[test]
fn rule_that_leads_to_the_main_table_ends_the_search() {
    let mut rig = Rig::diverting(Tc);
    let default = rig.route_by_primary("0.0.0.0/0");
    rig.divert(default);
    let destinations = ["10.9.1.1", "10.9.2.1", "192.0.2.1"];
    let (vpn, main) =
        (rule(Family::Ipv4, RuleAction::Keep), |except_default| RuleAction::Main { except_default });
    rig.rewire(|kernel| kernel.rules = vec![rule(Family::Ipv4, main(true)), vpn.clone()]);
    assert_eq!(kept(&mut rig, destinations), [false, false, true]);
    let exempt = PolicyRule { destination: "10.9.1.0/24".parse().ok(), ..rule(Family::Ipv4, main(false)) };
    rig.rewire(|kernel| kernel.rules = vec![exempt, vpn.clone()]);
    assert_eq!(kept(&mut rig, destinations), [false, true, true]);
}

#[test]
fn rule_for_a_type_of_service_keeps_only_that() {
    let mut rig = Rig::diverting(Tc);
    let tos = Some(Mark { value: 0x10, mask: 0xfc });
    rig.rewire(|kernel| kernel.rules = vec![PolicyRule { tos, ..rule(Family::Ipv4, RuleAction::Keep) }]);
    let frame = |dscp: u8| Udp::to(Tc, "10.9.1.1").frame_with(|ip| ip.dscp = dscp.try_into().unwrap());
    assert_eq!([4, 0].map(|dscp| rig.run(&frame(dscp)).reason), [Reason::Policy, Reason::TcRedirected]);
}
