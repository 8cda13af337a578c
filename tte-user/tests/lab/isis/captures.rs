//! Captures: tte reads from them what tshark does, and makes a topology of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::json;
use strum::VariantArray;
use tempfile::NamedTempFile;
use tte::api::Topology;
use tte_core::config::{Algorithm, Key, KeyUse, Secret};
use tte_core::topology::{LabelRange, Sid};
use tte_core::units::Rate;
use tte_lab::{Outcome, shared_data};
use tte_proto::isis::packet::*;
use tte_proto::isis::{Level, LspId, NodeId, SystemId, frame};
use tte_replay::capture::read_frames;
use tte_replay::input::{InputFile, Notes, Progress};

use super::site::{D, links};
use super::{fields, tshark};
use crate::harness::BINARY;

fn tte(arguments: &[&str], file: &Path) -> Result<Outcome> {
    let mut command = Command::new(BINARY);
    command.args(arguments).arg(file);
    Outcome::of(command)
}

fn topology(file: &Path) -> Result<Topology> {
    Ok(serde_json::from_value(tte(&["topology", "--json", "--capture"], file)?.json()?)?)
}

/// Holds every PDU of a file against tshark, and returns how many there were.
fn compare(file: &Path) -> Result<usize> {
    let mut ours = Vec::new();
    read_frames(&InputFile::open(file)?, &Progress::default(), &mut Notes::default(), |frame| {
        let pdu = frame::captured_pdu(frame.link_type.into(), frame.data);
        ours.extend(pdu.map(|pdu| fields::of(&Codec::default().decode(pdu).unwrap())));
        Ok(())
    })?;
    let names: Vec<_> = fields::COMPARED.iter().map(|name| format!("isis.{name}")).collect();
    let theirs = tshark::fields(file, "isis", &names.iter().map(String::as_str).collect::<Vec<_>>())?;
    assert_eq!(ours.len(), theirs.len(), "{}", file.display());
    for (ours, theirs) in ours.iter().zip(&theirs) {
        let theirs = fields::COMPARED.iter().copied().zip(theirs.iter().cloned());
        let theirs: BTreeMap<_, _> = theirs.filter(|(_, values)| !values.is_empty()).collect();
        assert_eq!(*ours, theirs, "{}", file.display());
    }
    Ok(ours.len())
}

#[test]
fn every_shared_capture_decodes_to_what_tshark_reads() -> Result<()> {
    let Some(directory) = shared_data("isis") else { return Ok(()) };
    let mut pdus = 0;
    for entry in fs::read_dir(directory)? {
        let file = entry?.path();
        pdus += compare(&file)?;
        let live = tshark::fields(&file, "isis.lsp.remaining_life > 0", &["isis.lsp.lsp_id"])?;
        let theirs: BTreeSet<_> = live.iter().map(|row| &row[0][..D.len()]).collect();
        let topology = topology(&file)?;
        assert_eq!(topology.routers.iter().map(|router| router.id.as_str()).collect::<BTreeSet<_>>(), theirs);
    }
    assert_eq!(pdus, 151);
    Ok(())
}

fn node(number: u8) -> NodeId {
    NodeId::router(SystemId([0, 0, 0, 0, 0, number]))
}

fn lsp(number: u8, tlvs: Vec<Tlv>) -> Pdu {
    let entry = LspEntry { lifetime: 1200, id: node(number).fragment(0), sequence: 1, checksum: 0 };
    Pdu::Lsp(Lsp { level: Level::Two, entry, overload: false, attached: false, level_two_router: true, tlvs })
}

fn framed(codec: &Codec, pdu: &Pdu) -> Vec<u8> {
    frame::ethernet([2, 0, 0, 0, 0, 1], &codec.encode(pdu).unwrap())
}

fn gbit(gbit: u64) -> Option<Rate> {
    Some(Rate::from_mbps(1000 * gbit))
}

#[test]
fn tshark_reads_what_tte_writes_under_every_kind_of_authentication() -> Result<()> {
    let end = EndSid { sid: "fc00:4::1".parse()?, behavior: 1 };
    let attributes = LinkAttributes {
        ids: Some(LinkIds { local: 1, remote: 2 }),
        local_addresses: vec!["10.0.0.4".parse()?, "2001:db8::4".parse()?],
        remote_addresses: vec!["10.0.0.3".parse()?],
        te_metric: Some(70_000),
        max_bandwidth: gbit(10),
        adjacency_sids: vec![AdjacencySid {
            sid: Sid::Label(15_001),
            neighbor: None,
            ipv6: false,
            set: false,
        }],
        end_x_sids: vec![EndXSid { end: EndSid { behavior: 5, ..end }, neighbor: None, algorithm: 0 }],
        ..LinkAttributes::default()
    };
    let [readvertised, no_php, explicit_null] = [false; 3];
    let sids =
        vec![PrefixSid { sid: Sid::Index(4), algorithm: 0, readvertised, node: true, no_php, explicit_null }];
    let prefix = Prefix { prefix: "2001:db8:80::/41".parse()?, metric: 9, sids, ..Prefix::default() };
    let locator = Locator { prefix: "fc00:4::/32".parse()?, sids: vec![end], ..Locator::default() };
    let global_block = vec![LabelRange { first: 16_000, size: 8000 }];
    let tlvs = vec![
        Tlv::Neighbors {
            topology: IPV6_TOPOLOGY,
            entries: vec![Neighbor { id: node(3), metric: 9, attributes }],
        },
        Tlv::Ipv6Prefixes { topology: IPV6_TOPOLOGY, entries: vec![prefix] },
        Tlv::Locators { topology: IPV6_TOPOLOGY, entries: vec![locator] },
        Tlv::Capability(Capability { router_id: [10, 0, 0, 4].into(), leaked: false, global_block }),
    ];
    let entries = vec![Tlv::LspEntries(vec![LspEntry { sequence: 7, ..LspEntry::default() }])];
    let complete =
        Snp { level: Level::One, source: node(4), range: Some(LspId::FIRST..=LspId::LAST), tlvs: entries };
    let pdus = [lsp(4, tlvs), Pdu::Snp(complete)];
    let signed = Algorithm::VARIANTS.iter().map(|&algorithm| {
        let keys = vec![Key { algorithm, secret: Secret::new("key"), id: 1, uses: KeyUse::VARIANTS.into() }];
        let codec = Codec { keys, ..Codec::default() };
        pdus.each_ref().map(|pdu| framed(&codec, pdu))
    });
    let signed: Vec<_> = signed.collect();
    tshark::types_without_fault(signed.as_flattened())?;
    assert_eq!(compare(tshark::pcap(signed.as_flattened())?.path())?, 14);
    let mut damaged = signed[0][0].clone();
    damaged.last_mut().map(|last| *last ^= 1).expect("a frame is not empty");
    assert!(tshark::types_without_fault(&[damaged]).is_err());
    Ok(())
}

/// Routers 3 and 4 with two links, which at router 4 share the draft's port d.
fn shared_port() -> Vec<Vec<u8>> {
    let link = |to, local| {
        let attributes =
            LinkAttributes { ids: Some(LinkIds { local, remote: 0 }), ..LinkAttributes::default() };
        Tlv::Neighbors { topology: 0, entries: vec![Neighbor { id: node(to), metric: 10, attributes }] }
    };
    let port = Tlv::Port(PortRelationship {
        neighbor: node(3),
        port: LinkIds { local: 13, remote: 0 },
        members: vec![1, 2],
        load: PortLoad { max_bandwidth: gbit(50), utilized_bandwidth: gbit(20) },
    });
    let lsps = [lsp(3, vec![link(4, 1), link(4, 2)]), lsp(4, vec![link(3, 1), link(3, 2), port])];
    lsps.iter().map(|lsp| framed(&Codec::default(), lsp)).collect()
}

#[test]
fn a_capture_gives_the_ports_and_serves_as_the_topology_of_a_replay() -> Result<()> {
    let capture = tshark::pcap(&shared_port())?;
    let printed = tte(&["topology", "--json", "--capture"], capture.path())?.json()?;
    let (max_bps, utilized_bps) = (50_000_000_000_u64, 20_000_000_000_u64);
    let port = json!({"router": D, "id": 13, "max_bps": max_bps, "utilized_bps": utilized_bps, "members": [1, 2], "stale": false});
    assert_eq!(printed["ports"], json!([port]));
    assert_eq!(links(&topology(capture.path())?.links), ["3 4 10", "3 4 10", "4 3 10", "4 3 10"]);

    // 58 Gbit/s for a second: two ports of 50 would carry it, and one is a gigabyte short.
    let matrices = NamedTempFile::new()?;
    fs::write(&matrices, "0 0 58e9 0\n")?;
    let arguments =
        ["replay", "--json", "--step=1s", "--matrices", &matrices.path().to_string_lossy(), "--topology"];
    assert_eq!(tte(&arguments, capture.path())?.json()?["baseline_overload_bytes"].as_f64(), Some(1e9));
    Ok(())
}

#[test]
fn a_damaged_pdu_is_named_and_a_capture_without_isis_is_refused() -> Result<()> {
    let mut frames = shared_port();
    frames[1].last_mut().map(|last| *last ^= 1).expect("a frame is not empty");
    let damaged = topology(tshark::pcap(&frames)?.path())?;
    assert_eq!((damaged.routers.len(), damaged.ports.len(), damaged.feed.dropped["bad-checksum"]), (1, 0, 1));
    assert!(damaged.feed.warnings[0].ends_with("packet 2 was dropped: its checksum is wrong"), "{damaged:?}");
    let refused = tte(&["topology", "--capture"], tshark::pcap(&[vec![0; 60]])?.path())?;
    assert!(
        refused.code == Some(2) && refused.stderr.contains("it holds no IS-IS; capture with"),
        "{refused}"
    );
    Ok(())
}
