//! What ospfd and ospf6d print, and the packets that they get.

use tte_core::ospf::{self, Preference, Version};
use tte_core::units::Time;
use tte_proto::ospf::{AdjacencyLabels, Mirror, Query, Scope, Status, headers, read_listing, read_peers};

use super::isis::survey;
use crate::Target;

pub const DATABASE: Target = Target { name: "frr-ospf", run: database, seeds: listings };
pub const PACKET: Target = Target { name: "ospf-packet", run: packet, seeds: packets };

/// Separates the listings of the kinds.
const SEPARATOR: &str = "\n====\n";

fn database(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let read = |version| {
        let _ = (Status::read(version, &text), read_peers(version, &text));
        let status =
            Status { router_id: [10, 255, 0, 1].into(), preference: Preference::Cost, totals: [].into() };
        let (mut mirror, labels) = (Mirror::new(version, &status), AdjacencyLabels::read(&text));
        for (kind, listing) in Query::kinds(version).into_iter().zip(text.split(SEPARATOR)) {
            let listed = read_listing(version, kind, listing, &labels);
            mirror.take_answer(Query { kind, scope: Scope::All }, listed, Time::ZERO, Time::ZERO);
        }
        mirror.database().inspect(|database| survey(&ospf::learn(&[database], &[], Time::ZERO).0)).is_some()
    };
    read(Version::V2) | read(Version::V3)
}

fn listings() -> Vec<Vec<u8>> {
    let ospfd = include_bytes!("../../../proto/tests/ospf/ospfd-10.txt");
    vec![ospfd.to_vec(), include_bytes!("../../../proto/tests/ospf/ospf6d-10.txt").to_vec()]
}

fn packet(input: &[u8]) -> bool {
    headers(Version::V2, input).len() + headers(Version::V3, input).len() > 0
}

/// An update with one external LSA.
fn packets() -> Vec<Vec<u8>> {
    vec![[&[2, 4, 0, 64][..], &[0; 20], &[0, 0, 0, 1, 0, 1, 2, 5], &[1; 14], &[0, 36], &[0; 16]].concat()]
}
