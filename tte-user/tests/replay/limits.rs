//! Files past each limit are refused by a tte that has little memory and time.

use tte_lab::Outcome;

use crate::desk::{CONFIG, Desk, gzip};
use crate::exporter::{ipfix, template};
use crate::pcap::{RAW, ipv4, pcap};

const MIB: usize = 1 << 20;
const MAX_MEMORY_BYTES: usize = 256 * MIB;
/// Of CPU time, which a busy machine does not stretch, in a build that is not optimised.
const MAX_SECONDS: u32 = 15;

const CONFIGURED: &str = "--trace t.csv --config file";
const TRACE: &str = "--trace file --config tte.toml";
const TOPOLOGY: &str = "--topology file --matrices matrix";
const MATRICES: &str = "--topology graph --matrices file";

#[track_caller]
fn assert_refused(options: &str, file: impl AsRef<[u8]>, fault: &str) {
    let desk = Desk::new();
    desk.write("file", file).write("t.csv", "time,flow,bps\n0,a,1\n1,a,1").write("matrix", "0 1 0 0");
    desk.write("graph", "NODES 2\na\nb\nEDGES 1\ne 0 1 1 1").write("t.pcap", pcap(RAW, &[]));
    let mut command = desk.command("prlimit");
    command.arg(format!("--data={MAX_MEMORY_BYTES}")).arg(format!("--cpu={MAX_SECONDS}"));
    command.args([env!("CARGO_BIN_EXE_tte"), "replay"]).args(options.split(' '));
    let outcome = Outcome::of(command).unwrap();
    let is_clear = outcome.stderr.contains(fault) && outcome.stderr.len() < 600;
    assert!(outcome.code == Some(2) && is_clear, "expected {fault:?}: {:.1000}", outcome.to_string());
}

fn repeat(count: usize, entry: impl Fn(usize) -> String) -> String {
    (0..count).map(entry).collect()
}

/// Unpacks to `head` and then so many mebibytes of `filling`.
fn packed(head: &str, filling: &str, mebibytes: usize) -> Vec<u8> {
    [gzip(head), gzip(filling.repeat(MIB / filling.len())).repeat(mebibytes)].concat()
}

#[test]
fn a_configuration_past_a_limit_is_refused() {
    const IGP: &str = "[igp]\ninterface = 'tte0'\n";
    const KEY: &str = "[[igp.key]]\nalgorithm = 'hmac-md5'\n";
    const BGP: &str = "[bgp]\nasn = 1\nrouter-id = '10.0.0.1'\n";
    const PCEP: &str = "[pcep]\npeer = '10.0.0.9'\n";
    let ports = |count: usize| repeat(count, |n| format!("{n},")) + "9999";
    for (more, fault) in [
        ("#".repeat(MIB), "1048576 bytes"),
        (repeat(63, |n| format!("[[link]]\ninterface = 'e{n}'\n")), "64"),
        (repeat(4097, |n| format!("[[rule]]\nport = {n}\n")), "4096"),
        (format!("[[rule]]\nport = '{}'", ports(60_000)), "256 comparisons"),
        (repeat(129, |_| format!("[[rule]]\nport = '{}'\n", ports(255))), "32768 comparisons"),
        (repeat(256, |n| format!("[[rule]]\nport = 1\nredirect = 'fd00::{n}'\n")), "255 redirect targets"),
        (format!("[[rule]]\nport = 1\nwhen = [{}]", "'weekends',".repeat(9)), "at most 8"),
        (format!("[[rule]]\nport = 1\nname = '{}'", "n".repeat(65)), "64"),
        (format!("name = '{}'", "n".repeat(65)), "64"),
        (format!("labels = [{}]", "16,".repeat(9)), "8"),
        ("[dataplane]\nmax-routes = 16_000_001".into(), "16000000"),
        (format!("{IGP}max-lsps = 1_000_001"), "1000000"),
        (format!("{IGP}{}", format!("{KEY}secret = 's'\n").repeat(17)), "16"),
        (format!("{IGP}{KEY}secret = '{}'", "s".repeat(255)), "254"),
        (format!("{IGP}{}", "[[remote-port]]\n".repeat(4097)), "4096"),
        (format!("{BGP}{}", "[[bgp.neighbor]]\n".repeat(257)), "256"),
        (format!("{PCEP}max-initiated = 257"), "256"),
        (format!("{PCEP}password = '{}'", "s".repeat(81)), "80"),
        (format!("x = {}", "[".repeat(MIB / 2)), "file:"),
    ] {
        assert_refused(CONFIGURED, format!("{CONFIG}{more}"), fault);
    }
    assert_refused("--trace t.csv --config /dev/zero", "", "1048576 bytes");
}

#[test]
fn a_trace_past_a_limit_is_refused() {
    const HEAD: &str = "time,flow,bps\n0,a,1\n";
    assert_refused(TRACE, packed("", ",", 4000), "file:1: the line is over the limit of 1 MiB");
    assert_refused(TRACE, packed(HEAD, ",", 4000), "file:3: the line is over the limit of 1 MiB");
    assert_refused(TRACE, ",".repeat(MIB), "more than 16384 columns");
    assert_refused(TRACE, packed("", "title\n", 4000), "there is no row of headings");
    assert_refused(TRACE, format!("{HEAD}1,{},1", "n".repeat(257)), "longer than 256 bytes");
    assert_refused(TRACE, format!("{HEAD}86400001,a,1"), "over 1000 days");
    assert_refused(
        "--trace t.pcap --config tte.toml --routes file",
        packed("", "a ", 4000),
        "limit of 1 MiB",
    );

    assert_refused(TRACE, packed("{\"status\":\"", "x", 4000), "limit of 64 MiB");
    assert_refused(TRACE, packed("[{\"x\":\"", "x", 4000), "at most 1 MiB");
    assert_refused(TRACE, format!("[{{\"x\":{}", "[".repeat(100_000)), "recursion limit");
    assert_refused(TRACE, format!("<xport>{}", "<a>".repeat(100_000)), "not what rrdtool xport writes");
    assert_refused(TRACE, format!("time,{}\n0,1", "n".repeat(4097)), "longer than 4096 bytes");
    let templates = (256..800).map(|id| ipfix(&[template(2, id, &[2000], &[(2, 1, 0); 2000])]));
    assert_refused(TRACE, templates.collect::<Vec<_>>().concat(), "more than 1048576 fields");

    let mut late = pcap(RAW, &[0, 1].map(|millis| (millis, ipv4([10, 9, 0, 1], 9))));
    let mut endless = late.clone();
    let second = late.len() - 44;
    late[second..][..4].fill(0x7f);
    assert_refused(TRACE, late, "over 1000 days");
    // The captured length of the first packet.
    endless[32..36].fill(0xff);
    assert_refused(TRACE, endless, "damaged");

    let header = &include_bytes!("version-1.rec")[..16];
    assert_refused(
        TRACE,
        [gzip([header, &[0xff; 8]].concat()), packed("", "x", 4000)].concat(),
        "first sample",
    );
}

#[test]
fn a_topology_past_a_limit_is_refused() {
    let (routers, links) = ("at most 1024 routers", "8192 directed links");
    assert_refused(TOPOLOGY, packed("", "a", 4000), "limit of 32 MiB");
    assert_refused(TOPOLOGY, format!("NODES 99999999999\n{}", "a\n".repeat(1025)), routers);
    assert_refused(TOPOLOGY, format!("NODES 2\na\nb\nEDGES 8193\n{}", "e 0 1 1 1\n".repeat(8193)), links);
    assert_refused(
        TOPOLOGY,
        format!("NODES 2\n{}\nb\nEDGES 1\ne 0 1 1 1", "n".repeat(MIB)),
        "2048 characters",
    );

    let graphml =
        |body: String| format!("<graphml><key id='k' attr.name='{}'/>{body}</graphml>", "n".repeat(MIB));
    let nodes = |count| repeat(count, |n| format!("<node id='{n}'><data key='k'>1</data></node>"));
    assert_refused(TOPOLOGY, graphml(nodes(1025)), routers);
    assert_refused(TOPOLOGY, graphml(nodes(2) + &"<edge source='0' target='1'/>".repeat(4097)), links);
    assert_refused(TOPOLOGY, graphml("<a>".repeat(100_000)), "not valid XML");
}

#[test]
fn matrices_past_a_limit_are_refused() {
    assert_refused(MATRICES, "1".repeat(64 * MIB + 1), "limit of 64 MiB");
    assert_refused(MATRICES, "1 ".repeat(10 * MIB), "there are over 100000 values");
    assert_refused(MATRICES, packed("DEMANDS 1\n", "1 ", 4000), "limit of 1 MiB");
    assert_refused(MATRICES, "0 2e16 0 0", "check its unit");
    assert_refused(MATRICES, "time,src,dst,bps\n0,a,b,1\n4000000000,a,b,1", "over 100 years");
}
