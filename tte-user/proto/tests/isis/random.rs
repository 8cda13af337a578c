//! Seeded properties of the codec, and of all that stands on it.

use rand::Rng;
use rand::seq::IndexedRandom;
use strum::VariantArray;
use tte_core::config::Algorithm;
use tte_proto::isis::packet::*;
use tte_proto::isis::{Capture, View, frame};

use crate::build::{keyed, node};
use crate::dice::Dice;

#[test]
fn every_pdu_comes_back_as_it_was_written_and_no_part_of_one_is_accepted() {
    for seed in 0..2000 {
        let mut dice = Dice::new(seed);
        let codec = dice
            .some(|dice| keyed(*Algorithm::VARIANTS.choose(&mut dice.0).unwrap(), "key"))
            .unwrap_or_default();
        let pdu = dice.pdu();
        let bytes = codec.encode(&pdu).unwrap();
        let mut read = codec.decode(&[&bytes[..], &[0; 3]].concat()).unwrap();
        if let Pdu::Lsp(lsp) = &mut read {
            lsp.entry.checksum = 0;
        }
        assert_eq!(read, pdu, "seed {seed}");
        assert!(codec.decode(&bytes[..dice.0.random_range(0..bytes.len())]).is_err(), "seed {seed}");
    }
}

#[test]
fn a_flipped_bit_fails_the_checksum_or_the_digest() {
    const AFTER_LIFETIME: usize = 12;
    for seed in 0..2000 {
        let mut dice = Dice::new(seed);
        let pdu = dice.pdu();
        let (codec, first) = match pdu {
            Pdu::Lsp(_) => (Codec::default(), AFTER_LIFETIME),
            _ => (keyed(Algorithm::HmacMd5, "key"), 0),
        };
        let mut bytes = codec.encode(&pdu).unwrap();
        let at = dice.0.random_range(first..bytes.len());
        bytes[at] ^= 1 << dice.bits(3);
        assert!(codec.decode(&bytes).is_err(), "seed {seed}");
    }
}

/// The damage is done before the checksum is computed, so that it reaches the TLVs' readers and the topology.
#[test]
fn whatever_lsps_hold_the_topology_is_sound() {
    const LSP_HEADER_BYTES: usize = 27;
    let mut links = 0;
    for seed in 0..300 {
        let (mut dice, mut capture) = (Dice::new(seed), Capture::new(Codec::default(), 100));
        for _ in 0..30 {
            let tlvs = dice.list(8, |dice| {
                let tlv = dice.tlv();
                let mut raw =
                    crate::build::bytes(crate::build::lsp(node(1), vec![tlv])).split_off(LSP_HEADER_BYTES);
                if dice.bits(3) == 0 {
                    let at = dice.0.random_range(0..raw.len());
                    raw[at] = dice.0.random();
                }
                Tlv::Unknown { code: raw[0], value: raw.split_off(2) }
            });
            let pdu = Codec::default().encode(&dice.lsp(tlvs));
            let _ = capture.add(1, &frame::ethernet([2; 6], &pdu.unwrap()));
        }
        let learnt = View { router: dice.some(|dice| dice.node().system), ..View::default() }
            .learn(capture.databases());
        for topology in [&learnt.topology].into_iter().chain(&learnt.ipv6) {
            for (_, edge) in topology.edges() {
                assert!(
                    topology.edges_from(edge.to).any(|back| topology.edge(back).to == edge.from),
                    "seed {seed}"
                );
                assert!(edge.port.is_none_or(|port| topology.port(port).router == edge.from), "seed {seed}");
                links += 1;
            }
        }
    }
    assert!(links > 100, "the networks had only {links} links");
}
