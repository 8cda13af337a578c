//! The configuration, and the small languages of its values.

use std::fmt::{Debug, Display};
use std::fs;
use std::str::FromStr;

use tte_core::config::{Announcing, Config, Learning, PceConfig, SystemId};
use tte_core::flow::FlowKey;
use tte_core::rules::{Calendar, Field, UnixTime, parse_ip, parse_mac, parse_terms, time_zone};
use tte_core::units::{Level, Rate};
use tte_replay::input::{Timestamp, parse_duration};

use crate::{Target, accepted, texts};

pub const FILE: Target = Target { name: "config", run: file, seeds: files };
pub const VALUES: Target = Target { name: "values", run: value, seeds: values };
pub const CALENDAR: Target = Target { name: "calendar", run: calendar, seeds: calendars };

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs");
const LINK: &str = "[[link]]\ninterface = 'eth9'\n";

fn file(input: &[u8]) -> bool {
    let readers = [
        accepted(Config::parse(input, "f")).is_some(),
        accepted(Config::parse_control(input, "f")).is_some(),
        accepted(Learning::parse(input, "f")).is_some(),
        accepted(PceConfig::parse(input, "f")).is_some(),
        accepted(Announcing::parse(input, "f")).is_some(),
    ];
    readers.contains(&true)
}

/// The manual's examples, and each section of its reference with every default spelt out.
fn files() -> Vec<Vec<u8>> {
    let mut pages: Vec<_> = fs::read_dir(MANUAL).unwrap().map(|entry| entry.unwrap().path()).collect();
    pages.sort();
    let manual: String = pages.iter().filter_map(|path| fs::read_to_string(path).ok()).collect();
    let examples = manual.split("```").filter_map(|block| block.strip_prefix("toml\n")).map(String::from);
    let sections = manual.split("\n## `").skip(1).filter_map(|chapter| {
        let (heading, rest) = chapter.split_once('`')?;
        let rows =
            rest.split("\n## ").next()?.lines().filter_map(|row| row.strip_prefix("| `")?.split_once("` | "));
        let key = |(key, rest): (&str, &str)| match rest.split('`').collect::<Vec<_>>()[..] {
            ["", default, ..] => format!("{key} = {default}\n"),
            _ => format!("#{key} = '1'\n"),
        };
        Some(format!("{heading}\n{}", rows.map(key).collect::<String>()))
    });
    let mut files = texts(examples.chain(sections).map(|text| text + LINK));
    files.push(format!("\u{feff}{LINK}").encode_utf16().flat_map(u16::to_le_bytes).collect());
    files
}

fn value(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let terms =
        Field::ALL.iter().map(|field| accepted(parse_terms(*field, text)).is_some()).collect::<Vec<_>>();
    let others = [
        comes_back::<FlowKey>(text),
        comes_back::<SystemId>(text),
        accepted(text.parse::<Rate>()).map(|it| it.to_string()).is_some(),
        accepted(text.parse::<Level>()).map(|it| it.to_string()).is_some(),
        accepted(text.parse::<Timestamp>()).map(|it| it.to_string()).is_some(),
        accepted(parse_duration(text)).is_some(),
        accepted(parse_ip(text)).is_some(),
        accepted(parse_mac(text)).is_some(),
    ];
    terms.contains(&true) || others.contains(&true)
}

/// Whether it is read; if so, it must read the same after it is shown.
fn comes_back<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) -> bool {
    let Some(value) = accepted(text.parse::<T>()) else { return false };
    assert_eq!(accepted(value.to_string().parse()), Some(value));
    true
}

fn values() -> Vec<Vec<u8>> {
    let list = "1.5 Gbit/s|100Mbit|1e9|80%|10.0.0.0/8|2001:db8::/32|label:16002|0000.0000.0001|250ms|1h30m|\
                2026-03-01T12:00:00.5+02:00|1772366400250|02:00:00:00:00:01/24|::1:0/96-112|80, 8000-8080|\
                >=1024 !=0x1f90|syn !ack|af11, ef|not-first";
    texts(list.split('|'))
}

fn calendar(input: &[u8]) -> bool {
    const SPRING_2030: u64 = 1_900_900_000;
    const WEEK: u64 = 7 * 24 * 3600;
    let (Ok(text), zone) = (str::from_utf8(input), time_zone("UTC").unwrap()) else { return false };
    let Some(calendar) = accepted(Calendar::parse(text, &zone)) else { return false };
    let now = UnixTime(SPRING_2030);
    let schedules = calendar.schedules(10, now..UnixTime(SPRING_2030 + WEEK));
    assert!(!schedules.is_empty(), "a rule without a schedule would be in force for ever");
    for schedule in schedules {
        let Some(change) = schedule.next_change(now) else { continue };
        assert!(change > now, "the daemon would spin");
    }
    true
}

fn calendars() -> Vec<Vec<u8>> {
    texts([
        "weekdays 18:00-23:00",
        "Mon–Fri, sun 9:00 – 24:00 UTC",
        "every day 22:00 to 06:00",
        "sun 02:30-04:00 Europe/Berlin",
        "weekends",
        "2030-03-30 23:00-01:00 Asia/Tokyo",
        "2030-03-30T10:00:05 for 3s every 1min 2 times",
        "2030-01-01 10:00 to 2031-01-02 10:00",
    ])
}
