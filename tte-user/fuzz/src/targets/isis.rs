//! IS-IS: the codec, the speaker, and the topology and backups that come of its database.

use tte_core::backups::{IgpBackups, Surroundings};
use tte_core::config::{Algorithm, CodePoints, Igp, Place};
use tte_core::topology::Learnt;
use tte_proto::isis::packet::{AdjacencyState, Circuit, Codec, Hello, Levels, Lsp, Pdu, ThreeWay, Tlv};
use tte_proto::isis::{Capture, Direction, Interface, Speaker, View, frame};

use crate::builders::isis::build::{at, keyed, link, lsp, node, prefixes, system};
use crate::builders::isis::dice::Dice;
use crate::{Target, parts};

pub const ISIS: Target = Target { name: "isis", run, seeds };

/// Each part is a PDU.
fn run(input: &[u8]) -> bool {
    let igp = Igp::new(Place { file: "f".into(), line: None }, "tte0".into());
    let mut speaker = Speaker::new(igp, CodePoints::default(), Interface::default());
    let (mut capture, mut is_whole) = (Capture::new(Codec::default(), 8), true);
    for (second, part) in (1..).zip(parts::split(input)) {
        let _ = keyed(Algorithm::HmacMd5, "key").decode(part);
        for link_type in [1, 104, 113, 178, 276] {
            frame::captured_pdu(link_type, part);
        }
        let pdu = with_checksum(part).unwrap_or_else(|| part.to_vec());
        is_whole &= capture.add(1, &frame::ethernet([2; 6], &pdu)).is_ok();
        let _ = speaker.receive(&pdu, Direction::Incoming, at(second));
        for sent in speaker.poll(at(second)) {
            Codec::default().decode(&sent).expect("tte reads what it sends");
        }
        assert!(speaker.deadline() > at(second), "the feed would spin");
    }
    survey(&View { router: speaker.router(), ..View::default() }.learn(capture.databases()));
    is_whole
}

/// Checks a topology, and searches it as the daemon would.
pub fn survey(learnt: &Learnt) {
    for topology in [&learnt.topology].into_iter().chain(&learnt.ipv6) {
        for (_, edge) in topology.edges() {
            assert!(edge.port.is_none_or(|port| topology.port(port).router == edge.from));
        }
    }
    if let Some((source, _)) = learnt.topology.routers().next() {
        IgpBackups::of(learnt, source).table(&Surroundings::default());
    }
}

/// Damage would rarely get past an LSP's length and checksum. A purge has no checksum, so it is read as one.
fn with_checksum(part: &[u8]) -> Option<Vec<u8>> {
    let mut purge = part.to_vec();
    let [length, lifetime] = purge.get_mut(8..12)?.as_chunks_mut().0 else { return None };
    *length = (part.len() as u16).to_be_bytes();
    let lifetime = u16::from_be_bytes(std::mem::take(lifetime));
    let Pdu::Lsp(mut lsp) = Codec::default().decode(&purge).ok()? else { return None };
    lsp.entry.lifetime = lifetime;
    Codec::default().encode(&Pdu::Lsp(lsp)).ok()
}

fn seeds() -> Vec<Vec<u8>> {
    let handshake = ThreeWay {
        state: AdjacencyState::Initializing,
        circuit: Some(5),
        neighbor: None,
        neighbor_circuit: None,
    };
    let hello = Pdu::Hello(Hello {
        circuit: Circuit::PointToPoint { local_id: 0 },
        levels: Levels::Two,
        source: system(1),
        holding_time: 30,
        tlvs: vec![Tlv::Areas(vec![vec![0x49]]), Tlv::ThreeWay(handshake)],
    });
    let seed = |seed| {
        let mut dice = Dice::new(seed);
        let mut router = |own, far| -> Lsp {
            lsp(node(own), vec![link(node(far), 10), prefixes("10.0.0.0/16"), dice.tlv(), dice.tlv()])
        };
        let pdus = [hello.clone(), Pdu::Lsp(router(1, 2)), Pdu::Lsp(router(2, 1)), dice.pdu()];
        let codec = if seed == 0 { keyed(Algorithm::HmacMd5, "key") } else { Codec::default() };
        parts::join(pdus.iter().map(|pdu| codec.encode(pdu).unwrap()))
    };
    (0..40).map(seed).collect()
}
