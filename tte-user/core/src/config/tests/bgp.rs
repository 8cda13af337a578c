//! `[bgp]` and the sections in it.

use super::parse;
use super::refused::assert_refused;
use crate::config::{BgpFamily, Neighbor, RouteTarget};

/// Five lines.
const SPEAKER: &str = "LINK [bgp]\nasn = 4200000000\nrouter-id = '10.255.0.1'\n";
/// Two more.
const NEIGHBOR: &str = "[[bgp.neighbor]]\naddress = '192.0.2.2'\n";

#[test]
fn a_neighbour_needs_only_an_address_and_validation_asks_for_routes() {
    let neighbor =
        |lines| parse(&format!("{SPEAKER}{NEIGHBOR}{lines}")).unwrap().bgp.unwrap().neighbors.remove(0);
    assert_eq!(neighbor(""), Neighbor::new("192.0.2.2:179".parse().unwrap(), 4_200_000_000));
    let offered = neighbor("families = ['Link-State', 'ipv6-flowspec', 'link-state']").offered();
    assert_eq!(offered, [BgpFamily::Ipv6Flowspec, BgpFamily::LinkState, BgpFamily::Ipv6Unicast]);
    assert_eq!(neighbor("validate = false").offered(), [BgpFamily::Ipv4Flowspec, BgpFamily::Ipv6Flowspec]);
}

#[test]
fn route_targets_are_shown_as_they_are_written() {
    for text in ["65001:70000", "70000:1", "192.0.2.1:0", "[2001:db8::1]:100"] {
        assert_eq!(text.parse::<RouteTarget>().unwrap().to_string(), text);
    }
    assert!(
        ["70000:70000", "65001", "192.0.2.1:70000"].iter().all(|text| text.parse::<RouteTarget>().is_err())
    );
}

#[test]
fn faults_name_their_line_and_remedy() {
    let with = |lines: &str| format!("{SPEAKER}{NEIGHBOR}{lines}");
    let redirect = "[[bgp.redirect]]\ntarget = '1:1'\n";
    assert_refused(&[
        (SPEAKER, 3, "add a [[bgp.neighbor]]"),
        (&with("").replace("10.255.0.1", "0.0.0.0"), 5, "cannot identify a speaker"),
        (&with("").replace("192.0.2.2", "192.0.2.2/24"), 7, "write it alone"),
        (&with("asn = 23456"), 8, "write the real one"),
        (&with("families = ['flowspec']"), 8, "use one of ipv4-flowspec"),
        (&with("hold-time = '2s'"), 8, "from \"3s\""),
        (&with("hold-time = '3.5s'"), 8, "write whole seconds"),
        (&with("passive = true"), 8, "add listen"),
        (&with("local-address = '::1'"), 8, "differ in family"),
        (&with(&format!("password = '{}'", "x".repeat(81))), 8, "1 to 80 bytes"),
        (&with(NEIGHBOR), 9, "is a neighbour already"),
        (&with(redirect), 8, "give either backup"),
        (&with(&format!("{redirect}next-hop = '192.0.2.3'\n{redirect}")), 12, "is given twice"),
        (
            &with(&format!("{redirect}backup = 'spar'\nBACKUP via = '192.0.2.3'\nname = 'spare'")),
            10,
            "mean \"spare\"",
        ),
    ]);
}
