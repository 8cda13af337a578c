//! The traces of one router.

use std::io::Write;
use std::sync::LazyLock;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use tte_core::config::Config;
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};
use tte_replay::{Overrides, Run, Scenario};

use crate::builders::pcap::{COOKED, COOKED_2, ETHERNET, IPV4, RAW, ipv4, ipv6, pcap, pcapng};
use crate::builders::{exporter, mrt};
use crate::{Target, accepted, parts, texts};

pub const CSV: Target = Target { name: "csv", run: trace, seeds: tables };
pub const MONITORING: Target = Target { name: "monitoring", run: trace, seeds: samples };
pub const EXPORTS: Target = Target { name: "exports", run: trace, seeds: exports };
pub const CAPTURE: Target = Target { name: "capture", run: capture, seeds: captures };
pub const RECORDING: Target = Target { name: "recording", run: recording, seeds: blocks };
pub const MRT: Target = Target { name: "mrt", run: dump, seeds: dumps };

/// A longer trace is only read, since its replay may rightly take long.
const LONGEST_REPLAY: Duration = Duration::from_secs(30);
const RECORDED: &[u8] = include_bytes!("../../../tests/replay/version-1.rec");
const RECORDING_HEADER_BYTES: usize = 16;

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = "[[link]]\ninterface = 'pri'\ncapacity = '10kbit'\n[[link]]\ninterface = 'bak'\ncapacity = '10kbit'\n\
                [[backup]]\nprotects = 'pri'\ninterface = 'bak'\nvia = '10.3.0.2'";
    Config::parse(text.as_bytes(), "tte.toml").unwrap()
});

/// Replays it as it is set, and with another setting, which makes a recording be simulated.
pub fn replay(scenario: &dyn Scenario) {
    if scenario.duration() > LONGEST_REPLAY {
        return;
    }
    for high_samples in [None, Some(1)] {
        let run = Run { control: Some(Overrides { high_samples, ..Overrides::default() }), ..Run::default() };
        if let Some(outcome) = accepted(scenario.run(&run)) {
            assert!(outcome.overload_bytes.is_finite() && outcome.overload_bytes >= 0.0, "{outcome:?}");
        }
    }
}

fn open(trace: &[u8], config: Option<&Config>, routes: Option<&[u8]>) -> bool {
    let routes = routes.map(|routes| InputFile::from_bytes("routes", routes));
    let setup = Setup { config, routes: routes.as_ref(), ..Setup::default() };
    let router = Router::open(&[InputFile::from_bytes("trace", trace)], setup, &Progress::default());
    accepted(router).inspect(|router| replay(router)).is_some()
}

fn trace(input: &[u8]) -> bool {
    open(input, Some(&CONFIG), None)
}

fn tables() -> Vec<Vec<u8>> {
    let plain =
        "time,flow,link,bps\n0,10.9.0.0/16,pri,9e3\n0,label:16,pri,4 kbit\n2,fd00::/8,bak,1\n1,web,,7000\n";
    let saved = "Title\r\n\r\n\"Prefix\";Bytes;Timestamp\r\n10.9.0.0/24;9000,5;2026-03-01 12:00:00\r\n# note\r\n\
                 \"a \"\"b\"\"\";1;2026-03-01T12:00:02Z\r\n";
    let mut packed = GzEncoder::new(Vec::new(), Compression::none());
    packed.write_all(plain.as_bytes()).unwrap();
    let wide =
        format!("\u{feff}{plain}").replace(',', "\t").encode_utf16().flat_map(u16::to_le_bytes).collect();
    [texts([plain, saved]), vec![wide, packed.finish().unwrap()]].concat()
}

fn samples() -> Vec<Vec<u8>> {
    texts([
        include_str!("../../../tests/replay/samples/nfdump.csv"),
        include_str!("../../../tests/replay/samples/nfdump.json"),
        include_str!("../../../tests/replay/samples/pmacct.csv"),
        include_str!("../../../tests/replay/samples/pmacct-bins.json"),
        include_str!("../../../tests/replay/samples/prometheus-counters.json"),
        include_str!("../../../tests/replay/samples/rrd-times.xml"),
        include_str!("../../../tests/replay/samples/rrd.json"),
        "Time,pri (kbit/s),\"{flow=\"\"a\"\"}\"\n0,12,\n1,,3 kB/s\n4,9,\n5,NaN,1\n",
        "Series;Time;Value\npri;0;1,5\npri;2;null\nbak;3;7\n",
        "start,duration,flow,link,bps\n0,2.5,10.9.0.0/24,pri,2e4\n1,0,a,,1\n",
    ])
}

fn exports() -> Vec<Vec<u8>> {
    use exporter::{NOW, UPTIME, data, options, record, template};
    let (end, flow) =
        (u64::from(NOW) * 1000, [(12, 4, 0x0a09_0001), (1, 4, 9000), (14, 2, 7), (61, 1, 1), (48, 1, 1)]);
    let timed = [&flow[..], &[(22, 4, u64::from(UPTIME) - 2500), (21, 4, UPTIME.into())]].concat();
    let messages = [
        [options(&[(48, 1, 1), (50, 4, 9), (10, 4, 7), (82, 3, 0x70_72_69)]), record(&timed)].concat(),
        record(&[&flow[..], &[(152, 8, end - 2500), (153, 8, end), (70, 3, 0x100), (232, 4, 1)]].concat()),
        exporter::v9(&[data(256, &timed), template(0, 256, &[7], &timed)]),
        exporter::v5(9000, 1),
        [exporter::sflow_packet(3, 9), exporter::sflow_counters(7, 1)].concat(),
    ];
    messages.into_iter().flat_map(|message| [exporter::capture(&[(1, message.clone())]), message]).collect()
}

/// A capture, and perhaps its routes.
fn capture(input: &[u8]) -> bool {
    let parts = parts::split(input);
    open(parts[0], Some(&CONFIG), parts.get(1).copied())
}

fn captures() -> Vec<Vec<u8>> {
    const ROUTES: &[u8] =
        b"default via 10.2.0.2 dev pri\nblackhole 10.9.1.0/24\n10.9.0.0/16\n::/0 dev bak pref medium";
    let (ethernet, label) = (|rest: &[u8]| [&[2; 12], rest].concat(), [0x88, 0x47, 0, 1, 1, 64]);
    let (v4, v6) = (ipv4([10, 9, 0, 1], 9), ipv6("2001:db8::1"));
    let frames = [
        (ETHERNET, ethernet(&[0x81, 0, 0, 9, 8, 0]), &v4),
        (ETHERNET, ethernet(&label), &v4),
        (RAW, Vec::new(), &v6),
        (COOKED, [&[0; 14][..], &IPV4].concat(), &v4),
        (COOKED_2, [&IPV4[..], &[0; 18]].concat(), &v4),
    ];
    let files = frames.into_iter().flat_map(|(link_type, header, packet)| {
        let packets = [0, 900, 500].map(|millis| (millis, [&header[..], packet].concat()));
        [pcapng(link_type, &packets), parts::join([&pcap(link_type, &packets)[..], ROUTES])]
    });
    files.collect()
}

/// The routes of a fixed trace.
fn dump(input: &[u8]) -> bool {
    static EDGE: LazyLock<Config> =
        LazyLock::new(|| Config::parse(mrt::CONFIG.as_bytes(), "tte.toml").unwrap());
    let trace = InputFile::from_bytes("trace", "time,flow,bps\n0,10.9.0.0/24,2e8\n2,10.9.0.0/24,1\n");
    let (routes, next_hops) = (
        InputFile::from_bytes("routes", input),
        ["AS64501=pri", "0.0.0.0/0=bak"].map(|it| it.parse().unwrap()),
    );
    let setup =
        Setup { config: Some(&EDGE), routes: Some(&routes), next_hops: &next_hops, ..Setup::default() };
    accepted(Router::open(&[trace], setup, &Progress::default())).inspect(|router| replay(router)).is_some()
}

fn dumps() -> Vec<Vec<u8>> {
    let table = mrt::table(&[("10.9.0.0/24", &[(1, &[64501], ""), (2, &[64502, 9], "c00804 ffff0000")])]);
    vec![
        [table.clone(), mrt::withdrawal(2, "10.9.0.0/24")].concat(),
        [table.clone(), mrt::session_end(1)].concat(),
        table,
    ]
}

/// The input is a whole file, and then the entries of one block, which are given their checksum.
fn recording(input: &[u8]) -> bool {
    let header = &RECORDED[..RECORDING_HEADER_BYTES];
    let block = [input.len() as u32, crc32fast::hash(input)].map(u32::to_le_bytes);
    open(&[header, input].concat(), None, None)
        | open(&[header, block.as_flattened(), input].concat(), None, None)
}

/// The first blocks of a daemon's recording, with their headers and without.
fn blocks() -> Vec<Vec<u8>> {
    let (mut rest, mut entries, mut seeds) = (&RECORDED[RECORDING_HEADER_BYTES..], Vec::new(), Vec::new());
    while let Some((&[length @ .., _, _, _, _], after)) = rest.split_first_chunk::<8>()
        && entries.len() < 3000
    {
        let block;
        (block, rest) = after.split_at(u32::from_le_bytes(length) as usize);
        entries.extend(block);
        seeds.push(entries.clone());
    }
    seeds.push(RECORDED[RECORDING_HEADER_BYTES..RECORDED.len() - rest.len()].to_vec());
    seeds
}
