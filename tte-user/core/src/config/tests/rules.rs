//! `[[rule]]`.

use jiff::Timestamp;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::parse;
use crate::config::ConfiguredRule;
use crate::rules::{Rule, UnixTime};

const YEAR: u64 = 366 * 86_400;

fn rule(lines: &str) -> ConfiguredRule {
    ConfiguredRule::parse_all(format!("[[rule]]\n{lines}").as_bytes(), "tte.toml").unwrap().remove(0)
}

fn time(text: &str) -> UnixTime {
    UnixTime(format!("{text}Z").parse::<Timestamp>().unwrap().as_second() as u64)
}

fn scheduled(when: &str, from: UnixTime) -> Rule {
    rule(&format!("port = 1\ntime-zone = 'Europe/Berlin'\nwhen = {when}"))
        .during(from..UnixTime(from.0 + YEAR))
}

/// The next `count` starts and ends, in UTC.
fn edges(when: &str, from: &str, count: usize) -> String {
    let rule = scheduled(when, time(from));
    let edges =
        std::iter::successors(rule.next_toggle(time(from)), |&edge| rule.next_toggle(edge)).take(count);
    let show = |edge: UnixTime| Timestamp::from_second(edge.0 as i64).unwrap().strftime("%d %T").to_string();
    edges.map(show).collect::<Vec<_>>().join(", ")
}

#[test]
fn times_follow_the_clocks_of_their_zone() {
    // Friday. Berlin's clocks go forward at 01:00 UTC on Sunday the 31st.
    let friday = "2030-03-29T12:00:00";
    for (when, expected) in [
        ("'weekdays 18:00-23:00'", "29 17:00:00, 29 22:00:00, 01 16:00:00, 01 21:00:00"),
        ("'Mon–Fri 18:00 – 23:00'", "29 17:00:00, 29 22:00:00, 01 16:00:00, 01 21:00:00"),
        ("'every day 22:00 to 06:00'", "29 21:00:00, 30 05:00:00, 30 21:00:00, 31 04:00:00"),
        ("'Saturdays and Sundays'", "29 23:00:00, 31 22:00:00, 05 22:00:00, 07 22:00:00"),
        ("'fri-sat 9:00-24:00 UTC'", "30 00:00:00, 30 09:00:00, 31 00:00:00, 05 09:00:00"),
        ("'sun 02:30-04:00'", "31 01:30:00, 31 02:00:00, 07 00:30:00, 07 02:00:00"),
        (
            "['sat 10:00-11:00', 'sat 11:00-12:00 Europe/Berlin']",
            "30 09:00:00, 30 11:00:00, 06 08:00:00, 06 10:00:00",
        ),
        ("'2030-03-30 to 2030-03-31'", "29 23:00:00, 31 22:00:00"),
        ("'2030-03-30 23:00-01:00 Asia/Tokyo'", "30 14:00:00, 30 16:00:00"),
        (
            "'2030-03-30T10:00:05 for 3s every 1min 2 times'",
            "30 09:00:05, 30 09:00:08, 30 09:01:05, 30 09:01:08",
        ),
        ("'2020-01-01 10:00 to 2020-01-02 10:00'", ""),
    ] {
        assert_eq!(edges(when, friday, 4), expected, "{when}");
    }
    assert!(!scheduled("'2020-01-01'", time(friday)).is_active(time(friday)));
    assert_eq!(scheduled("'daily 18:00-23:00'", time(friday)).schedules.len(), 4, "one for each offset");
}

#[test]
fn a_rule_is_shown_as_it_is_written() {
    for (lines, filter, actions) in [
        (
            "destination = '10.9.0.0/16'\nprotocol = 'UDP'\nport = [53, '8000 - 8080', '> 60000 != 65535']\ndiscard = true",
            "destination 10.9.0.0/16 protocol udp port 53,8000-8080,>60000 !=65535",
            "discard",
        ),
        (
            "source = '::1234:0:0/64-96'\ntcp-flags = 'syn !ack, fin|rst'\nrate-limit = '10M'\nmark = 10\ncontinue = true",
            "source ::1234:0:0/64-96 tcp-flags syn !ack,fin|rst",
            "limit to 10 Mbit/s, mark af11, continue",
        ),
        ("protocol = 'icmpv6'\nicmp-type = 128", "ipv6 protocol icmpv6 icmp-type 128", "accept"),
        (
            "source-mac = '02-00-5E-00-00-00/24'\nfragment = 'not-first'\nredirect = '::ffff:10.3.0.2'",
            "source-mac 02:00:5e:00:00:00/24 fragment not-first",
            "redirect to 10.3.0.2",
        ),
    ] {
        let rule = rule(lines).timeless;
        assert_eq!((rule.filter.to_string().as_str(), rule.actions.to_string().as_str()), (filter, actions));
    }
}

#[test]
fn faulty_rules_are_refused_with_their_cause() {
    for (lines, cause) in [
        ("discard = true", "tests nothing"),
        ("port = 70000", "port: found \"70000\"; write a number up to 65535"),
        ("port = '90-80'", "is empty"),
        ("port = '80,'", "found \"\""),
        ("destination = '10.9.0.1/16'", "did you mean 10.9.0.0/16"),
        ("destination = '10.9.0.0/33'", "write one prefix or address"),
        ("destination = '10.0.0.0/8'\nsource = '::/0'", "a rule for each family"),
        ("icmp-type = 8", "add family"),
        ("ether-type = 0x806", "ARP"),
        ("ether-type = 'mpls'\nmark = 1", "matches no IP packet"),
        ("port = 1\nmark = 64", "up to 63"),
        ("port = 1\ndiscard = true\nmark = 1", "remove it or them"),
        ("port = 1\nredirect = 'nite'", "neither an address nor a backup"),
        ("port = 1\nredirect = '224.0.0.1'", "cannot be a next hop"),
        ("port = 1\npriority = 20", "add when"),
        ("port = 1\nwhen = 'wekdays'", "write days"),
        ("port = 1\nwhen = '6pm-11pm'", "a time of day"),
        ("port = 1\nwhen = '18:00-18:00'", "after the start"),
        ("port = 1\nwhen = 'daily Mars/Olympus'", "write a time zone"),
        ("port = 1\nwhen = '2030-02-30'", "write a date"),
        ("port = 1\nwhen = '2030-01-02 to 2029-01-01'", "not after its start"),
        ("port = 1\nwhen = '2030-01-02 for 1h every 0s'", "frequency is zero"),
        ("port = 1\nname = 'a'\n[[rule]]\nport = 2\nname = 'a'", "has it too"),
    ] {
        let message = parse(&format!("LINK [[rule]]\n{lines}")).unwrap_err().to_string();
        assert!(message.starts_with("tte.toml:") && message.contains(cause), "{lines}: {message}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn schedules_agree_with_the_clock_on_the_wall(
        day in 0..7usize,
        start in 4..24i8,
        offsets in prop::collection::vec(0..YEAR, 100),
    ) {
        let name = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"][day];
        let from = time("2030-01-01T00:00:00");
        let rule = scheduled(&format!("'{name} {start}:00-24:00'"), from);
        for now in offsets.into_iter().map(|offset| from.0 + offset) {
            let shown = Timestamp::from_second(now as i64).unwrap().in_tz("Europe/Berlin").unwrap();
            let inside = shown.weekday().to_monday_zero_offset() == day as i8 && shown.hour() >= start;
            prop_assert_eq!(rule.is_active(UnixTime(now)), inside, "{}", shown);
        }
    }

    #[test]
    fn any_words_give_a_rule_or_a_fault(
        key in prop::sample::select(vec!["when", "length", "tcp-flags", "source"]),
        words in prop::collection::vec(prop::sample::select(vec![
            "9999-12-31", "1970-01-01", " ", " to ", " for ", " every ", " times", "-", ",", "24:00", "0:00", "mon",
            "4294967295", "s", "é", "!", "<", "::", "/", "1",
        ]), 1..7),
    ) {
        let file = format!("[[rule]]\nport = 1\n{key} = '{}'", words.concat());
        for rule in ConfiguredRule::parse_all(file.as_bytes(), "tte.toml").unwrap_or_default() {
            for now in [UnixTime(0), UnixTime(u64::MAX)] {
                prop_assert_eq!(rule.during(now..now).schedules.is_empty(), rule.when.is_empty());
            }
        }
    }
}
