//! How fast a capture of IPFIX is read and replayed, and whether its length shows in memory.

use std::io::{BufWriter, Write};

use anyhow::Result;
use etherparse::PacketBuilder;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::NamedTempFile;
use tte_bench::{Benchmark, Figure, Series, Target, interleave, peak_memory_bytes, seconds};
use tte_core::config::Config;
use tte_replay::input::{InputFile, Progress};
use tte_replay::router::{Router, Setup};
use tte_replay::{Outcome, Overrides, Run, Scenario};

use super::trace::CONFIG;

pub const BENCHMARK: Benchmark = Benchmark {
    name: "exports",
    about: "reading and replaying a capture of IPFIX on one core, against a tenth of it",
    needs_root: false,
    run,
};

const ROUNDS: usize = 3;
const RECORDS: u32 = 1_000_000;
const RECORDS_A_SECOND: u32 = 2000;
const RECORDS_A_MESSAGE: u32 = 20;
/// With their lengths: those that tte reads, and then others that routers send.
const FIELDS: [(u16, u16); 18] = [
    (12, 4),
    (8, 4),
    (1, 8),
    (152, 8),
    (153, 8),
    (7, 2),
    (11, 2),
    (10, 4),
    (14, 4),
    (61, 1),
    (2, 8),
    (4, 1),
    (5, 1),
    (6, 1),
    (9, 1),
    (13, 1),
    (16, 4),
    (17, 4),
];

fn run() -> Result<Vec<Figure>> {
    let (long, short) = (capture(10 * RECORDS)?, capture(RECORDS)?);
    let memory = |capture| move || Ok(peak_memory_bytes(|| replay(&open(capture)?))? / 1e6);
    let memory = Figure::compare(
        "peak memory",
        "MB",
        1,
        ("ten million records", memory(&long)),
        ("a million", memory(&short)),
    )?;
    let time = |capture| move || seconds(|| replay(&open(capture)?));
    let [read, whole, tenfold] = interleave(
        ROUNDS,
        [
            ("a million records", &mut || seconds(|| open(&short))),
            ("a million records", &mut time(&short)),
            ("ten million", &mut time(&long)),
        ],
    )?;
    let second = || Series::exact("a second", 1.0);
    Ok(vec![
        Figure::new("reading", "s", read, second()).target(Target::AtMost(1.0)),
        Figure::new("reading and replaying", "s", whole.clone(), second()).target(Target::AtMost(1.0)),
        Figure::new("at ten times the length", "s", tenfold, whole).target(Target::AtMost(11.0)),
        memory.target(Target::AtMost(1.1)),
    ])
}

/// Flows to 1,000 prefixes, which load the link to 110%. A tenth of them last up to a minute.
fn capture(records: u32) -> Result<NamedTempFile> {
    const START: u32 = 1_772_366_400;
    const RAW_IP: u32 = 101;
    let (file, mut rng) = (NamedTempFile::new()?, SmallRng::seed_from_u64(1));
    let mut packets = BufWriter::new(file.reopen()?);
    packets
        .write_all([0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, RAW_IP].map(u32::to_le_bytes).as_flattened())?;
    let set =
        |id: u16, body: &[u8]| [&id.to_be_bytes()[..], &(body.len() as u16 + 4).to_be_bytes(), body].concat();
    let template = [(256, FIELDS.len() as u16)].into_iter().chain(FIELDS).flat_map(|(a, b)| [a, b]);
    let mut sets = set(2, &template.flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    for message in 0..records / RECORDS_A_MESSAGE {
        let (now, mut body) = (START + message * RECORDS_A_MESSAGE / RECORDS_A_SECOND, Vec::new());
        for _ in 0..RECORDS_A_MESSAGE {
            let end = u64::from(now) * 1000 - rng.random_range(0..15_000);
            let longest = if rng.random_ratio(1, 10) { 60_000 } else { 500 };
            let destination = 0x0a00_0001 + (rng.random_range(0..1000) << 8);
            let bytes = rng.random_range(1..2 * 1_100_000_000 / 8 / u64::from(RECORDS_A_SECOND));
            let values = [
                destination,
                rng.random(),
                bytes,
                end - rng.random_range(0..longest),
                end,
                rng.random(),
                443,
                1,
                2,
            ];
            for ((_, length), value) in FIELDS.into_iter().zip(values.into_iter().chain(std::iter::repeat(0)))
            {
                body.extend(&value.to_be_bytes()[8 - usize::from(length)..]);
            }
        }
        sets.extend(set(256, &body));
        let header =
            [0x000a_0010 + sets.len() as u32, now, message * RECORDS_A_MESSAGE, 0].map(u32::to_be_bytes);
        let mut packet = Vec::new();
        let udp = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).udp(4739, 4739);
        udp.write(&mut packet, &[header.as_flattened(), &std::mem::take(&mut sets)].concat())?;
        packets.write_all(
            [now, 0, packet.len() as u32, packet.len() as u32].map(u32::to_le_bytes).as_flattened(),
        )?;
        packets.write_all(&packet)?;
    }
    packets.flush()?;
    Ok(file)
}

fn open(capture: &NamedTempFile) -> Result<Router> {
    let config = Config::parse(CONFIG.as_bytes(), "trace.toml")?;
    let setup = Setup { config: Some(&config), ..Setup::default() };
    Ok(Router::open(&[InputFile::open(capture.path())?], setup, &Progress::default())?)
}

fn replay(router: &Router) -> Result<Outcome> {
    Ok(router.run(&Run { control: Some(Overrides::default()), ..Run::default() })?)
}
