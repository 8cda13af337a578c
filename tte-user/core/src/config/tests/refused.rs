use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::accepted::EVERY_KEY;
use super::parse;
use crate::config::{Config, MAX_BACKUPS, MAX_FILE_BYTES, MAX_LINKS, MAX_LIST_ENTRIES};
use crate::text::printable;

/// Each case is a file, the line of its fault, and a part of the message.
pub(super) fn assert_refused(cases: &[(&str, usize, &str)]) {
    for &(text, line, part) in cases {
        let error = parse(text).expect_err(text);
        assert!(error.place.line == Some(line) && error.message.contains(part), "{text}\n{error}");
    }
}

#[test]
fn unknown_key_gets_the_likeliest_remedy() {
    assert_refused(&[
        (
            "LINK high_samples = 3",
            3,
            "unknown key \"high_samples\" in [[link]]; did you mean \"high-samples\"?",
        ),
        ("[[links]]\ninterface = 'a'", 1, "did you mean \"link\"?"),
        ("[[link]]\nInterface = 'a'", 2, "did you mean \"interface\"?"),
        ("LINK mode = 'observe'", 3, "it belongs in the top of the file"),
        ("high = '90%'\nLINK ", 1, "it belongs in [control] or [[link]]"),
        ("[dataplane]\nzzz = 1\naaa = 2", 2, "\"zzz\" in [dataplane]; use one of hook, forward,"),
    ]);
}

#[test]
fn tunnel_beyond_its_limits_is_refused() {
    let cases = [
        ("labels = [1048576]", "1048575"),
        ("labels = [16002, 3]", "label 3 is reserved"),
        ("labels = []", "the list is empty"),
        (
            "labels = [16, 17, 18, 19, 20, 21, 22, 23, 24]",
            "9 entries are too many; use a path with at most 8",
        ),
        ("segments = ['a::1', 'a::2', 'a::3', 'a::4', 'a::5', 'a::6', 'a::7']", "at most 6"),
        ("segments = ['10.0.0.1']", "is not a global IPv6 address"),
        ("segments = ['fe80::1']", "is not a global IPv6 address"),
        ("segments = ['a::1']\nlabels = [16]", "both labels and segments"),
        ("reduced = true", "are for SRv6"),
        ("labelled = true\nsegments = ['a::1']", "cannot enter an SRv6 tunnel"),
    ];
    for (keys, part) in cases {
        assert_refused(&[(&format!("LINK BACKUP via = '10.3.0.2'\n{keys}"), 7, part)]);
    }
}

#[test]
fn probes_go_only_to_a_few_routed_hosts() {
    assert_refused(&[
        ("LINK probe = '192.0.2.53'", 3, "a list in brackets"),
        ("LINK probe = ['example.net']", 3, "is not a host's address"),
        ("LINK probe = ['224.0.0.1']", 3, "is not a host's address"),
        ("LINK probe = ['127.0.0.1']", 3, "127.0.0.1 is not routed"),
        ("LINK probe = ['fe80::1']", 3, "fe80::1 is not routed"),
        ("LINK probe = ['a::1', 'a::2', 'a::3', 'a::4', 'a::5']", 3, "name at most 4"),
    ]);
}

#[test]
fn forwarding_everything_needs_xdp() {
    assert_refused(&[("[dataplane]\nhook = 'tc'\nforward = 'all'\nLINK ", 3, "needs XDP")]);
}

#[test]
fn later_version_is_named_rather_than_its_new_keys() {
    assert_refused(&[
        ("novelty = 1\nversion = 2", 2, "upgrade tte"),
        ("version = 0", 1, "write version = 1"),
    ]);
}

#[test]
fn syntax_error_quotes_its_line() {
    assert_refused(&[
        ("LINK capacity = 100Mbit", 3, "cannot read \"capacity = 100Mbit\""),
        ("LINK capacity = “1G”", 3, "use straight quotes"),
        ("```toml\nLINK ```", 1, "remove the Markdown fence"),
        ("LINK interface = 'b'", 3, "give each key once"),
        ("[link]\n[link]", 2, "write each link as [[link]]"),
        ("LINK include = [\n\n", 3, "include = ["),
    ]);
}

#[test]
fn bad_value_names_its_key_and_how_to_write_it() {
    assert_refused(&[
        ("mode = 'obsrve'", 1, "mode: \"obsrve\" is unknown (did you mean \"observe\"?); use one of active,"),
        ("seed = -1", 1, "seed: found the number -1; write a whole number from 0"),
        ("socket = ''", 1, "socket: found the text \"\""),
        ("[link]\ninterface = 'a'", 1, "write [[link]], with double brackets"),
        ("[[control]]", 1, "control: found a list; write [control]"),
        ("[dataplane]\nmax-routes = 0", 2, "[dataplane]: max-routes: found the number 0"),
        ("[dataplane]\ningress = 'in0'", 2, "write a list in brackets"),
        ("[dataplane]\ningress = []", 2, "the list is empty"),
        ("[dataplane]\ningress = ['a',\n'a']", 3, "listed twice"),
        ("[[link]]\ninterface = 'eth 0'", 2, "cannot name an interface"),
        (&format!("[[link]]\ninterface = '{}'", "n".repeat(128)), 2, "at most 127 bytes"),
        ("[[link]]\ninterface = \"a/\\u001b[2J\"", 2, r"a/\u{1b}[2J"),
        ("state-directory = 'state'\nLINK ", 1, "begins with /"),
        ("LINK capacity = 1000", 3, "link \"eth1\": capacity: 1000 has no unit"),
        ("LINK capacity = '0Mbit'", 3, "it is zero"),
        ("LINK capacity = '100MB'", 3, "bytes"),
        ("LINK high = 80", 3, "high: 80 has no unit; write it like \"80%\""),
        ("LINK high = 0.8", 3, "such as \"80%\""),
        ("LINK interval = 250", 3, "a time with its unit, from \"1ms\" to \"60s\""),
        ("LINK interval = '999us'", 3, "interval"),
        ("LINK interval = '61s'", 3, "interval"),
        ("LINK low-samples = 0", 3, "low-samples"),
        ("LINK headroom = 'yes'", 3, "true or false"),
        ("LINK exclude = [\n'10.0.0.0/8',\n'10.1.2.3/16']", 5, "10.1.0.0/16"),
        ("LINK exclude = [\n'10.0.0.0/8',\n'10.1.2.3/33']", 5, "is not a flow"),
        ("LINK BACKUP via = '10.3.0.2/30'", 6, "not an IP address"),
        ("LINK BACKUP via = '224.0.0.5'", 6, "cannot be a next hop"),
        ("LINK BACKUP via = '::ffff:127.0.0.1'", 6, "cannot be a next hop"),
        ("LINK BACKUP via = 'fe80::1%eth3'", 6, "another interface"),
        ("LINK BACKUP via = 'fe80::1'\nprefixes = ['10']", 7, "not a prefix"),
    ]);
}

#[test]
fn keys_that_disagree_are_refused() {
    assert_refused(&[
        ("[control]\nhigh = '40%'\nLINK ", 2, "[control]: low (50%) must be below high (40%)"),
        ("LINK capacity = '1G'\nlow = '800Mbit'", 4, "must be below high"),
        ("[control]\nhigh = '2G'\nLINK capacity = '1G'", 5, "above the capacity"),
        ("LINK LINK ", 4, "already a link at tte.toml:2"),
        ("LINK BACKUP labels = [100]", 6, "a tunnel needs its first hop; add via"),
        ("LINK BACKUP labelled = true", 6, "plain IP only"),
        ("LINK BACKUP \nBACKUP ", 9, "already has this path at tte.toml:5"),
        ("LINK BACKUP from = 'routes'", 5, "finds the path; remove one"),
        ("LINK [[backup]]\nprotects = 'eth1'\nfrom = 'routes'\nhold-down = '1s'", 6, "from an IGP"),
        ("LINK BACKUP from = 'igp'", 5, "finds the path; remove one"),
        ("LINK BACKUP via = '10.0.0.1'\ntunnels = 'none'", 7, "is for learnt backups"),
        ("LINK [[backup]]\nprotects = 'eth1'\nfrom = 'rip'", 5, "igp"),
        ("LINK [[backup]]\nprotects = 'eth1'\nfrom = 'frr'\nhold-down = '2min'", 6, "to \"60s\""),
        ("LINK [[backup]]\nprotects = 'eth1'\nfrom = 'pce'\nhold-down = '1s'", 6, "is for from = \"igp\""),
        (
            "LINK [[backup]]\nprotects = 'eth1'\nfrom = 'frr'\n[[backup]]\nprotects = 'eth1'\nfrom = 'frr'\ntunnels = 'none'",
            8,
            "merge the two",
        ),
        ("LINK [[backup]]\nprotects = 'eht1'", 4, "is not a link (did you mean \"eth1\"?)"),
        ("LINK [[backup]]\nprotects = 'eth1'\ninterface = 'eth1'", 5, "is the link that it protects"),
        ("LINK BACKUP via = '10.0.0.1'\nBACKUP via = '10.0.0.1'", 9, "already has this path at tte.toml:5"),
        (
            "LINK BACKUP via = '10.0.0.1'\nname = 'b'\nBACKUP via = '10.0.0.2'\nname = 'b'",
            10,
            "choose another",
        ),
    ]);
}

#[test]
fn empty_file_is_refused_so_that_a_truncated_one_cannot_be_reloaded() {
    assert!(parse("").unwrap_err().to_string().starts_with("tte.toml: there is no link"));
}

#[test]
fn limits_are_exact() {
    fn repeat(count: usize, entry: fn(usize) -> String) -> String {
        (0..count).map(entry).collect()
    }
    let check = |limit: usize, file: fn(usize) -> String| {
        parse(&file(limit)).unwrap();
        assert!(parse(&file(limit + 1)).unwrap_err().message.contains(&limit.to_string()));
    };
    check(MAX_LINKS, |n| repeat(n, |i| format!("[[link]]\ninterface = 'e{i}'\n")));
    check(MAX_BACKUPS, |n| format!("LINK {}", repeat(n, |i| format!("BACKUP via = 'fe80::{i}'\n"))));
    check(MAX_LIST_ENTRIES, |n| format!("LINK include = [{}]", repeat(n, |i| format!("'fc00::{i}',"))));
    check(MAX_FILE_BYTES, |n| format!("LINK {}", " ".repeat(n - super::LINK.len())));
}

#[test]
fn deep_nesting_and_long_values_get_a_short_message() {
    const MANY: usize = 20_000;
    let deep = ["[", "{a="].map(|opening| format!("x = {}", opening.repeat(MANY)));
    let long = [format!("{}a = 1", "a.".repeat(MANY)), format!("LINK high = '{}'", "x".repeat(MANY))];
    for text in deep.iter().chain(&long) {
        assert!(parse(text).unwrap_err().message.len() < 500);
    }
}

const ODD_VALUES: &[&str] = &[
    "0",
    "-1",
    "1e999",
    "nan",
    "''",
    "'é'",
    "'1e308s'",
    "'-1ms'",
    "'nan%'",
    "'1e30G'",
    "'::/0'",
    "[]",
    "[[]]",
    "{}",
    "true",
    "1979-05-27",
    "99999999999999999999999999999999999999999",
    r#""\u001b\n\u0000""#,
];

fn assert_read_or_refused_cleanly(bytes: &[u8]) {
    match Config::parse(bytes, "tte.toml") {
        Ok(config) => assert!(config.links.iter().all(|link| link.settings.validate(link.capacity).is_ok())),
        Err(error) => assert_eq!(printable(&error.to_string()), error.to_string()),
    }
}

#[test]
fn no_key_panics_on_a_value_of_any_type() {
    for (line, key) in EVERY_KEY.lines().filter_map(|line| Some((line, line.split_once('=')?.0))) {
        for value in ODD_VALUES {
            assert_read_or_refused_cleanly(
                EVERY_KEY.replacen(line, &format!("{key}= {value}"), 1).as_bytes(),
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn mutated_file_is_read_or_refused_cleanly(
        edits in prop::collection::vec(
            (any::<Index>(), 0..8_usize, prop_oneof![any::<u8>(), select(&b"[]{}\"'=.,#\\\n\r 09e-"[..])]),
            1..4,
        ),
    ) {
        let mut bytes = EVERY_KEY.as_bytes().to_vec();
        for (at, removed, inserted) in edits {
            let start = at.index(bytes.len());
            bytes.splice(start..bytes.len().min(start + removed), [inserted]);
        }
        assert_read_or_refused_cleanly(&bytes);
    }
}

#[test]
fn a_commit_or_a_backup_from_bgp_that_cannot_work_is_refused() {
    assert_refused(&[
        ("LINK capacity = '1G'\ncommit = '2G'", 4, "is above the capacity"),
        ("LINK billing = { percentile = 90 }", 3, "there is no commit to bill"),
        ("LINK commit = '1G'\nheadroom = false", 3, "remove headroom = false"),
        ("LINK commit = '1G'\nbilling.first-day = 32", 4, "31"),
        ("LINK commit = '1G'\nbilling.time-zone = 'Mars/Base'", 4, "Mars/Base"),
        (
            "[[link]]\ninterface = 'a'\n[[backup]]\nprotects = 'a'\nfrom = 'bgp'",
            5,
            "a session with this router's BGP daemon",
        ),
        (
            "[[link]]\ninterface = 'a'\n[[backup]]\nprotects = 'a'\nfrom = 'routes'\nexclude-as = [1]",
            6,
            "it is for from = \"bgp\"",
        ),
    ]);
}
