//! Bytes whose meaning is known.

use tte_core::config::{Algorithm, CodePoints};
use tte_proto::isis::packet::{
    Codec, LinkAttributes, LinkIds, Pdu, PortInformation, PortLoad, PortRelationship, Snp, Tlv,
};
use tte_proto::isis::{Level, Rejection};

use crate::build::*;

const LSP_HEADER_BYTES: usize = 27;
/// Sub-TLVs 9 and 39 of [`PORT_D`].
const BANDWIDTHS: &str = "0904 4fba43b7 2704 4f1502f9";

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// Reads one whole TLV.
fn read(tlv: &str) -> Result<Tlv, Rejection> {
    let tlv = hex(tlv);
    assert_eq!(usize::from(tlv[1]), tlv.len() - 2);
    let raw = Tlv::Unknown { code: tlv[0], value: tlv[2..].to_vec() };
    Codec::default().decode(&bytes(lsp(node(4), vec![raw]))).map(|pdu| pdu.tlvs()[0].clone())
}

fn assert_both_ways(text: &str, tlv: Tlv) {
    assert_eq!(read(text), Ok(tlv.clone()));
    assert_eq!(bytes(lsp(node(4), vec![tlv]))[LSP_HEADER_BYTES..], hex(text));
}

fn relationship() -> Tlv {
    let port = LinkIds { local: 13, remote: 0 };
    Tlv::Port(PortRelationship { neighbor: node(3), port, members: vec![1, 2], load: PORT_D })
}

fn link_on_port(load: PortLoad) -> Tlv {
    described_link(
        node(3),
        10,
        LinkAttributes { port: Some(PortInformation { port: 13, load }), ..Default::default() },
    )
}

#[test]
fn the_drafts_tlv_is_read_and_written() {
    let text = format!("c828 00000000000300 00 0408 0000000d 00000000 09 02 00000001 00000002 {BANDWIDTHS}");
    assert_both_ways(&text, relationship());
}

#[test]
fn the_drafts_sub_tlv_is_written_with_16_bits_of_flags_and_read_with_8_too() {
    assert_both_ways(
        &format!("161f 00000000000300 00000a 14 c812 0000 0000000d {BANDWIDTHS}"),
        link_on_port(PORT_D),
    );
    let short = read(&format!("161e 00000000000300 00000a 13 c811 00 0000000d {BANDWIDTHS}"));
    assert_eq!(short, Ok(link_on_port(PORT_D)));
}

#[test]
fn code_points_are_the_configured_ones() {
    let code_points = CodePoints { isis_port_tlv: 99, isis_port_sub_tlv: 98, ..CodePoints::default() };
    let (codec, tlvs) =
        (Codec { code_points, ..Codec::default() }, vec![relationship(), link_on_port(PORT_D)]);
    let sent = codec.encode(&Pdu::Lsp(lsp(node(4), tlvs.clone()))).unwrap();
    assert_eq!(codec.decode(&sent).unwrap().tlvs(), tlvs);
    let by_default = Codec::default().decode(&sent).unwrap();
    assert!(
        matches!(by_default.tlvs(), [Tlv::Unknown { code: 99, .. }, plain] if *plain == link(node(3), 10))
    );
}

#[test]
fn bandwidths_that_are_negative_or_not_finite_are_ignored() {
    for bad in ["93312d00", "7f800000", "ff800000", "7fc00000"] {
        let tlv = read(&format!("161f 00000000000300 00000a 14 c812 0000 0000000d 0904 4fba43b7 2704 {bad}"));
        assert_eq!(tlv, Ok(link_on_port(PortLoad { utilized_bandwidth: None, ..PORT_D })), "{bad}");
        let plain = read(&format!("1617 00000000000300 00000a 0c 0904 {bad} 2704 {bad}"));
        assert_eq!(plain, Ok(link(node(3), 10)), "{bad}");
    }
}

#[test]
fn tlvs_that_are_unknown_or_do_not_parse_are_skipped() {
    assert_eq!(read("fa02 0102"), Ok(Tlv::Unknown { code: 250, value: vec![1, 2] }));
    assert_eq!(read("160f 00000000000300 00000a 04 fa02 0102"), Ok(link(node(3), 10)));
    assert_eq!(read("160f 00000000000300 00000a 04 fa03 0102"), Ok(link(node(3), 10)));
    for (bad, code) in [("870a 0000000a 21 0a00000000", 135), ("1801 00", 24)] {
        assert!(matches!(read(bad), Ok(Tlv::Unknown { code: read, .. }) if read == code), "{bad}");
    }
}

fn bare_snp() -> Pdu {
    Pdu::Snp(Snp { level: Level::Two, source: node(1), range: None, tlvs: Vec::new() })
}

/// The digests begin as Python's `hmac` module gives them for the steps of RFC 5304 and RFC 5310.
#[test]
fn each_algorithm_signs_as_its_rfc_says() {
    let cases = [
        (Algorithm::Cleartext, "secret", "0a07 01 736563726574"),
        (Algorithm::HmacMd5, "secret", "0a11 36 422263229ad5b3a95ff2045ff3dcc587"),
        (Algorithm::HmacSha1, "secret", "0a17 03 0007 37d7abef1f4e4f42000eba5821a4a0d7"),
        (Algorithm::HmacSha224, "secret", "0a1f 03 0007 30474d028d0c2e2050b2bb936e1c69d3"),
        (Algorithm::HmacSha256, "secret", "0a23 03 0007 6386fbc3d8db35bec58c614c2194ebce"),
        (Algorithm::HmacSha384, "secret", "0a33 03 0007 c2ee2fe540c5aac8e9d0af7de9bca0c3"),
        (Algorithm::HmacSha512, "secret", "0a43 03 0007 85e10fd288f127582807e9475088ba91"),
        (
            Algorithm::HmacSha256,
            "a key that is longer than a digest",
            "0a23 03 0007 c068ff501472fc31b2a4095f5e4d61eb",
        ),
    ];
    for (algorithm, secret, expected) in cases {
        let signed = keyed(algorithm, secret).encode(&bare_snp()).unwrap();
        assert!(signed[17..].starts_with(&hex(expected)), "{algorithm}: {signed:02x?}");
        assert_eq!(keyed(algorithm, secret).decode(&signed), Ok(bare_snp()));
        assert_eq!(keyed(algorithm, "secreT").decode(&signed), Err(Rejection::WrongKey));
    }
}

#[test]
fn with_a_key_nothing_bare_is_accepted_unless_snps_are_excused() {
    let (mut codec, snp) =
        (keyed(Algorithm::HmacMd5, "secret"), Codec::default().encode(&bare_snp()).unwrap());
    assert_eq!(codec.decode(&snp), Err(Rejection::UnauthenticatedSnp));
    codec.accept_bare_snp = true;
    assert_eq!(codec.decode(&snp), Ok(bare_snp()));
    assert_eq!(codec.decode(&bytes(lsp(node(1), Vec::new()))), Err(Rejection::Unauthenticated));
}

#[test]
fn a_signed_lsp_may_age_but_not_become_a_purge() {
    const LIFETIME: std::ops::Range<usize> = 10..12;
    let mut codec = keyed(Algorithm::HmacSha256, "old");
    let mut signed = codec.encode(&Pdu::Lsp(lsp(node(1), vec![link(node(2), 10)]))).unwrap();
    codec.keys.splice(..0, keyed(Algorithm::HmacSha256, "new").keys);
    signed[LIFETIME].copy_from_slice(&[0, 9]);
    assert!(codec.decode(&signed).is_ok());
    signed[LIFETIME].fill(0);
    assert_eq!(codec.decode(&signed), Err(Rejection::PurgeWithBody));
}
