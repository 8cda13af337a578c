//! What is asked of the daemon, and when.

use std::net::Ipv4Addr;
use std::time::Duration;

use tte_core::ospf::{Body, LsaKey, LsaKind, Version};
use tte_core::units::Time;
use tte_proto::ospf::*;

use crate::{OSPFD_10, mirror_of, router, status};

const KIND: LsaKind = LsaKind::AsbrSummary;
const ALL: Query = Query { kind: KIND, scope: Scope::All };

fn at(milliseconds: u64) -> Time {
    Time::ZERO + Duration::from_millis(milliseconds)
}

fn header(id: u32, sequence: i32) -> Header {
    let key = LsaKey {
        kind: KIND,
        id: Ipv4Addr::from_bits(id),
        router: router(2),
        area: Some(Ipv4Addr::UNSPECIFIED),
    };
    Header { key, sequence, checksum: sequence as u16, is_flushed: false }
}

fn listed(header: Header, metric: u32) -> Listed {
    Listed { header, body: (!header.is_flushed).then_some(Body::AsbrSummary { asbr: header.key.id, metric }) }
}

/// With one LSA of the kind, of sequence number 5.
fn mirror() -> Mirror {
    let mut mirror = mirror_of(Version::V2, OSPFD_10, &AdjacencyLabels::default());
    mirror.take_answer(ALL, vec![listed(header(1, 5), 10)], at(0), at(10));
    assert!(mirror.take_change() && mirror.deadline() == Time::MAX);
    mirror
}

/// Answers the one query that is due, and returns whether the database has changed.
fn answer(mirror: &mut Mirror, lsa: Listed, now: u64) -> bool {
    let [query] = mirror.queries(at(now))[..] else { panic!("{:?}", mirror.queries(at(now))) };
    assert_eq!(query.scope, Scope::Id(lsa.header.key.id));
    mirror.take_answer(query, vec![lsa], at(now), at(now));
    mirror.take_change()
}

#[test]
fn only_a_newer_lsa_is_asked_for_and_a_refresh_is_no_change() {
    let mut mirror = mirror();
    [header(1, 4), header(1, 5), Header { is_flushed: true, ..header(2, 9) }]
        .into_iter()
        .for_each(|it| mirror.hear(it, at(100)));
    assert_eq!(mirror.deadline(), Time::MAX);
    mirror.hear(header(1, 6), at(100));
    assert!(!answer(&mut mirror, listed(header(1, 6), 10), 100));
    mirror.hear(header(1, 7), at(200));
    assert!(answer(&mut mirror, listed(header(1, 7), 11), 200));
}

#[test]
fn a_flushed_lsa_may_return_with_a_lower_sequence_number() {
    let (mut mirror, flushed) = (mirror(), Header { is_flushed: true, ..header(1, 5) });
    mirror.hear(flushed, at(100));
    assert!(answer(&mut mirror, listed(flushed, 10), 100));
    mirror.hear(header(1, 1), at(200));
    assert!(answer(&mut mirror, listed(header(1, 1), 10), 200));
}

#[test]
fn an_lsa_that_the_daemon_refuses_changes_nothing_and_is_given_up() {
    let (mut mirror, mut tries) = (mirror(), 0);
    mirror.hear(header(1, 99), at(100));
    while mirror.deadline() < Time::MAX {
        let now = (mirror.deadline() - Time::ZERO).as_millis() as u64;
        assert!(!answer(&mut mirror, listed(header(1, 5), 10), now));
        tries += 1;
    }
    assert_eq!(tries, 6);
}

#[test]
fn a_flood_is_read_in_one_listing_after_a_rest() {
    let mut mirror = mirror();
    (2..200).for_each(|id| mirror.hear(header(id, 1), at(20)));
    assert_eq!(
        (mirror.queries(at(20)), mirror.deadline(), mirror.queries(at(50))),
        (vec![], at(50), vec![ALL])
    );
}

#[test]
fn totals_that_keep_differing_have_the_kind_read_again() {
    let total = |count, checksum| Status { totals: [(KIND, Total { count, checksum })].into(), ..status() };
    for (wrong, right) in [
        (total(1, Some(6)), total(1, Some(5))),
        (total(2, Some(5)), total(1, Some(5))),
        (total(4, None), total(3, None)),
    ] {
        let mut mirror = mirror();
        for (second, status) in (1..).zip([&right, &wrong, &wrong, &right, &wrong, &wrong, &wrong, &wrong]) {
            mirror.audit(status, at(1000 * second));
            assert_eq!(mirror.deadline(), Time::MAX);
        }
        mirror.audit(&wrong, at(9000));
        assert_eq!(mirror.queries(at(9000)), [ALL]);
    }
}

#[test]
fn updates_and_acknowledgments_of_both_versions_give_their_headers() {
    let lsa = |code: [u8; 2], length: u8| {
        [&[0, 1][..], &code, &[0, 0, 0, 1, 10, 255, 0, 2, 0, 0, 0, 5, 0, 5, 0, length]].concat()
    };
    let packet = |kind: u8, header_bytes: usize, body: &[u8]| {
        [&[2, kind, 0, (header_bytes + body.len()) as u8][..], &vec![0; header_bytes - 4], body, &[0xaa; 20]]
            .concat()
    };
    for (version, header_bytes, code, unknown) in
        [(Version::V2, 24, [0x42, 4], [2, 9]), (Version::V3, 16, [0x20, 4], [0, 8])]
    {
        let update = [vec![0, 0, 0, 2], lsa(unknown, 24), vec![0; 4], lsa(code, 28), vec![0; 8]].concat();
        assert_eq!(headers(version, &packet(4, header_bytes, &update)), [header(1, 5)]);
        assert_eq!(headers(version, &packet(5, header_bytes, &lsa(code, 28).repeat(2))), [header(1, 5); 2]);
        assert!(headers(version, &packet(1, header_bytes, &update)).is_empty());
    }
}
