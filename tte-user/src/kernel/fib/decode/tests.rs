use proptest::prelude::*;
use tte_engine::system::{Encap, Seg6Mode};

use super::*;
use crate::kernel::fib::hop::*;
use crate::kernel::netlink::Request;

fn message(space: Space, prefix_length: u8, attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let header =
        [space.family(), prefix_length, 0, 0, libc::RT_TABLE_MAIN, 0, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
    with_attributes(&header, attributes)
}

fn with_attributes(header: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    attributes
        .iter()
        .fold(Request::new(0, header), |request, (kind, value)| request.attribute(*kind, value))
        .body
}

fn stack(labels: &[u32]) -> Vec<u8> {
    labels.iter().flat_map(|label| (label << LABEL_SHIFT).to_be_bytes()).collect()
}

fn via(family: i32, address: &[u8]) -> Vec<u8> {
    [&(family as u16).to_ne_bytes(), address].concat()
}

fn member(ifindex: u32, flags: u32, attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let rest = with_attributes(&ifindex.to_ne_bytes(), attributes);
    [&(rest.len() as u16 + 4).to_ne_bytes()[..], &[flags as u8, 0], &rest].concat()
}

fn decoded(body: &[u8]) -> (FlowKey, Entry) {
    let mut entry = Entry::default();
    (route(body, &mut entry).unwrap(), entry)
}

fn encap_of(kind: u16, attributes: &[(u16, &[u8])]) -> Encap {
    let encap = with_attributes(&[], attributes);
    let body = message(Space::Ipv4, 0, &[(RTA_ENCAP, &encap), (RTA_ENCAP_TYPE, &kind.to_ne_bytes())]);
    decoded(&body).1.hops[0].encap.clone()
}

#[test]
fn label_route_has_its_swap_and_pop_members() {
    let gateway = via(libc::AF_INET, &[10, 0, 0, 2]);
    let swap = member(3, 0, &[(RTA_NEWDST, &stack(&[200, 300])), (RTA_VIA, &gateway)]);
    let pop = member(4, RTNH_F_DEAD, &[(RTA_VIA, &via(libc::AF_INET6, &Ipv6Addr::LOCALHOST.octets()))]);
    let by_mac = member(5, 0, &[(RTA_VIA, &via(libc::AF_PACKET, &[2; 6]))]);
    let members = [swap, pop, by_mac].concat();
    let (key, entry) =
        decoded(&message(Space::Mpls, 20, &[(RTA_DST, &stack(&[100])), (RTA_MULTIPATH, &members)]));

    assert_eq!(key, FlowKey::Label(100));
    let hops: Vec<_> =
        entry.hops.into_iter().map(|hop| (hop.ifindex, hop.gateway, hop.encap, hop.dead)).collect();
    let expected = [
        (3, Some([10, 0, 0, 2].into()), Encap::Mpls { labels: vec![200, 300], ttl: None }, false),
        (4, Some(Ipv6Addr::LOCALHOST.into()), Encap::None, true),
        (5, None, Encap::Other, false),
    ];
    assert_eq!(hops, expected);
}

#[test]
fn reserved_labels_and_own_ttl_rules_are_not_unicast() {
    let kind = |attributes: &[(u16, &[u8])]| decoded(&message(Space::Mpls, 20, attributes)).1.kind;
    assert_eq!(kind(&[(RTA_DST, &stack(&[16]))]), libc::RTN_UNICAST);
    assert_eq!(kind(&[(RTA_DST, &stack(&[2]))]), libc::RTN_LOCAL);
    assert_eq!(kind(&[(RTA_DST, &stack(&[16])), (RTA_TTL_PROPAGATE, &[0])]), libc::RTN_UNSPEC);
}

#[test]
fn ip_route_keeps_its_labels_and_ttl() {
    let attributes = [(MPLS_IPTUNNEL_DST, &stack(&[16002, 16004])[..]), (MPLS_IPTUNNEL_TTL, &[9])];
    let expected = Encap::Mpls { labels: vec![16002, 16004], ttl: Some(9) };
    assert_eq!(encap_of(LWTUNNEL_ENCAP_MPLS, &attributes), expected);
    assert_eq!(encap_of(LWTUNNEL_ENCAP_MPLS + 1, &attributes), Encap::Other);
}

#[test]
fn segments_come_in_the_order_visited() {
    let [first, last]: [Ipv6Addr; 2] = ["fc00::1".parse().unwrap(), "fc00::2".parse().unwrap()];
    let decode = |mode: u32, flags: u8| {
        let value = [&mode.to_ne_bytes()[..], &[0, 4, 4, 1, 1, flags, 0, 0], &last.octets(), &first.octets()];
        encap_of(LWTUNNEL_ENCAP_SEG6, &[(SEG6_IPTUNNEL_SRH, &value.concat())])
    };
    assert_eq!(decode(1, 0), Encap::Seg6 { mode: Seg6Mode::Encap, segments: vec![first, last] });
    assert_eq!(decode(0, 0), Encap::Seg6 { mode: Seg6Mode::Inline, segments: vec![first] });
    assert_eq!(decode(1, 8), Encap::Other, "the HMAC flag");
    assert_eq!(decode(9, 0), Encap::Other);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn damaged_message_never_yields_more_hops_than_it_has_room_for(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6),
        cut in any::<prop::sample::Index>(),
    ) {
        let members = member(3, 0, &[(RTA_NEWDST, &stack(&[200])), (RTA_VIA, &via(2, &[1; 4]))]).repeat(3);
        let mut body = message(Space::Mpls, 20, &[(RTA_MULTIPATH, &members), (RTA_DST, &stack(&[100]))]);
        for (position, byte) in damage {
            *position.get_mut(&mut body) = byte;
        }
        for body in [&body[..], &body[..cut.index(body.len())]] {
            let mut entry = Entry::default();
            route(body, &mut entry);
            prop_assert!(entry.hops.len() <= body.len() / HOP_HEADER);
        }
    }
}
