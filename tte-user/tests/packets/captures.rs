//! Real captures through both hooks and every kind of backup, with tshark as the judge.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use tte::kernel::{Encap, NextHop};
use tte_core::tunnel::Tunnel;
use tte_ebpf::Reason;
use tte_replay::capture::{DataLink, read_frames};
use tte_replay::input::{InputFile, Notes, Progress};

use crate::frames::{IP, patched};
use crate::rig::Hook::{self, Tc, Xdp};
use crate::rig::{PRIMARY_GATEWAY, Rig, forward, next_hop};

const MPLS: [u8; 2] = [0x88, 0x47];
/// As tshark numbers severities.
const WARNING: u32 = 0x60_0000;

/// What tshark makes of a frame.
#[derive(Debug)]
struct Reading {
    /// After the link header and any labels.
    protocols: String,
    /// Malformed parts, the verdicts on checksums, and the lengths and ports of the transport layer.
    health: String,
    /// Its warnings and errors. Mere notes come and go with the TTL and the padding.
    complaints: usize,
}

fn ethernet_frames(directory: &Path) -> Result<Vec<Vec<u8>>> {
    let mut frames = Vec::new();
    for entry in fs::read_dir(directory)? {
        read_frames(
            &InputFile::open(&entry?.path())?,
            &Progress::default(),
            &mut Notes::default(),
            |frame| {
                frames.extend((frame.link_type == DataLink::ETHERNET).then(|| frame.data.to_vec()));
                Ok(())
            },
        )?;
    }
    Ok(frames)
}

fn dissect(frames: &[Vec<u8>]) -> Result<Vec<Reading>> {
    const PCAP_HEADER: [u32; 6] = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1];
    let mut capture = bytemuck::bytes_of(&PCAP_HEADER).to_vec();
    for frame in frames {
        capture.extend(bytemuck::bytes_of(&[0, 0, frame.len() as u32, frame.len() as u32]));
        capture.extend(frame);
    }
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, capture)?;

    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-Tfields", "-eframe.protocols", "-e_ws.expert.severity", "-e_ws.malformed"]);
    for protocol in ["ip", "tcp", "udp"] {
        tshark.args([format!("-o{protocol}.check_checksum:true"), format!("-e{protocol}.checksum.status")]);
    }
    tshark.args(["-eicmpv6.checksum.status", "-etcp.port", "-etcp.len", "-eudp.port", "-eudp.length"]);
    let output = tshark.arg("-r").arg(file.path()).output()?;
    ensure!(output.status.success(), "tshark failed: {}", String::from_utf8_lossy(&output.stderr));
    let reading = |line: &str| {
        let (protocols, rest) = line.split_once('\t')?;
        let (severities, health) = rest.split_once('\t')?;
        let complaints =
            severities.split(',').filter(|text| text.parse().is_ok_and(|n: u32| n >= WARNING)).count();
        let protocols = protocols.trim_start_matches("eth:ethertype:").trim_start_matches("mpls:");
        Some(Reading { protocols: protocols.to_owned(), health: health.to_owned(), complaints })
    };
    let readings: Vec<_> = String::from_utf8(output.stdout)?.lines().filter_map(reading).collect();
    ensure!(readings.len() == frames.len(), "tshark read {} of {} frames", readings.len(), frames.len());
    Ok(readings)
}

/// Diverts every address, and every label that `frames` have.
fn diverting_all(hook: Hook, frames: &[Vec<u8>]) -> Rig {
    let mut rig = Rig::empty(hook);
    for prefix in ["0.0.0.0/0", "::/0"] {
        let flow = rig.route_by_primary(prefix);
        rig.divert(flow);
    }
    for frame in frames.iter().filter(|frame| frame[12..IP] == MPLS) {
        let label = u32::from_be_bytes([0, frame[IP], frame[IP + 1], frame[IP + 2]]) >> 4;
        let encap = Encap::Mpls { labels: vec![label], ttl: None };
        let route = forward(vec![NextHop { encap, ..next_hop(hook.primary(), PRIMARY_GATEWAY) }]);
        rig.route(&format!("label:{label}"), Some(route)).into_iter().for_each(|flow| rig.divert(flow));
    }
    rig
}

/// What becomes of each frame, once it has the MACs with which the hook takes it.
fn run_all(rig: &mut Rig, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (macs, mut diverted) = (rig.hook.macs(), 0);
    let run = |frame: &Vec<u8>| {
        let frame = patched(frame.clone(), 0, &[macs.destination, macs.source].concat());
        if rig.hook == Tc {
            rig.arrive(&frame);
        }
        let outcome = rig.run(&frame);
        match outcome.reason {
            Reason::XdpRedirected | Reason::TcRedirected => diverted += 1,
            reason => assert_eq!(outcome.frame, frame, "left as {reason:?}"),
        }
        outcome.frame
    };
    let outputs = frames.iter().map(run).collect();
    println!("{diverted} of {} frames were diverted", frames.len());
    assert!(diverted > frames.len() * 9 / 10, "only {diverted} of {} were diverted", frames.len());
    outputs
}

#[test]
fn every_captured_frame_passes_unchanged_or_leaves_as_well_formed_as_it_came() -> Result<()> {
    let Some(directory) = tte_lab::shared_data("packets") else { return Ok(()) };
    let frames = ethernet_frames(&directory)?;
    let before = dissect(&frames)?;
    let (segments, source) = (vec!["fc00:2::1".parse()?, "fc00:3::1".parse()?], Some("fc00:1::1".parse()?));
    let tunnels =
        [Tunnel::None, Tunnel::Mpls(vec![16002, 16004]), Tunnel::Srv6 { segments, reduced: false, source }];
    for hook in [Xdp, Tc] {
        let mut rig = diverting_all(hook, &frames);
        for tunnel in &tunnels {
            rig.set_tunnel(tunnel.clone());
            let outputs = run_all(&mut rig, &frames);
            for ((before, after), frame) in before.iter().zip(dissect(&outputs)?).zip(&outputs) {
                let tunnelled = after.protocols.strip_prefix("ipv6:ipv6.routing:");
                let is_same = after.protocols == before.protocols || tunnelled == Some(&before.protocols);
                ensure!(
                    is_same && after.health == before.health && after.complaints <= before.complaints,
                    "{before:?} became {after:?}: {frame:02x?}"
                );
            }
        }
    }
    Ok(())
}
