//! Holds docs/configuration.md to the parser.

use std::collections::BTreeSet;

use super::parse;
use crate::config::table::Section;
use crate::config::{MAX_BACKUPS, MAX_FILE_BYTES, MAX_LINKS, MAX_LIST_ENTRIES, SECTIONS, TOP, control, link};
use crate::control::Strategy;

const MANUAL: &str = include_str!("../../../../../docs/configuration.md");

fn blocks(language: &str) -> Vec<&'static str> {
    MANUAL.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)).collect()
}

/// The keys in the table of `section`, each with its default where that is a literal value.
fn documented(section: &Section) -> Vec<(&'static str, Option<&'static str>)> {
    let chapter = MANUAL.split("\n## ").find(|chapter| {
        let heading = chapter.lines().next().unwrap_or_default().trim_matches('`').to_lowercase();
        section.title.trim_start_matches("the ") == heading
    });
    let code =
        |cell: &'static str| cell.trim().strip_prefix('`')?.strip_suffix('`').filter(|it| !it.contains('`'));
    let rows = chapter.expect(section.title).lines().skip_while(|line| !line.starts_with("| Key"));
    let row = |line: &'static str| {
        let mut cells = line.split('|').skip(1);
        Some((code(cells.next()?)?, cells.next().and_then(code)))
    };
    rows.take_while(|line| line.starts_with('|')).filter_map(row).collect()
}

#[test]
fn every_key_is_documented_in_its_section_and_no_other_key_is() {
    let has_title = |key: &str| SECTIONS.iter().any(|section| section.title.trim_matches(['[', ']']) == key);
    for section in SECTIONS {
        let is_section = |key| section.title == TOP.title && has_title(key);
        let is_inherited = |key| section.title == link::SECTION.title && control::KEYS.contains(&key);
        let keys: BTreeSet<_> = section.keys().filter(|key| !is_section(key) && !is_inherited(key)).collect();
        assert_eq!(documented(section).into_iter().map(|(key, _)| key).collect::<BTreeSet<_>>(), keys);
    }
}

#[test]
fn documented_defaults_change_nothing() {
    let file = |comment: &str| {
        let mut text = String::new();
        for section in SECTIONS {
            text += match section.title {
                title if title == TOP.title => "",
                "[[link]]" => "LINK commit = '1M'",
                "[[backup]]" => "BACKUP via = '192.0.2.1'",
                "[[rule]]" => "[[rule]]\nport = 53\nwhen = 'weekends'",
                "[pcep]" => "[pcep]\npeer = '192.0.2.9'",
                "[igp]" => "[igp]\ninterface = 'tte0'",
                "[[igp.key]]" => "[[igp.key]]\nalgorithm = 'hmac-md5'\nsecret = 's'",
                "[[remote-port]]" => "[[remote-port]]\nrouter = 'd'\ncapacity = '1G'\nlink-ids = [1]",
                "[bgp]" => "[bgp]\nasn = 1\nrouter-id = '192.0.2.1'",
                "[[bgp.neighbor]]" => "[[bgp.neighbor]]\naddress = '192.0.2.2'",
                "[[bgp.redirect]]" => "[[bgp.redirect]]\ntarget = '1:1'\nnext-hop = '192.0.2.1'",
                title => title,
            };
            for (key, default) in documented(section) {
                text.extend(default.map(|default| format!("\n{comment}{key} = {default}")));
            }
            text += "\n";
        }
        text
    };
    assert!(file("").contains("low-samples = 40"));
    assert_eq!(parse(&file("")).unwrap(), parse(&file("# ")).unwrap());
}

#[test]
fn examples_are_valid() {
    let examples = blocks("toml");
    assert!(!examples.is_empty());
    for example in examples {
        parse(example).unwrap();
    }
}

#[test]
fn quoted_messages_are_real() {
    let messages =
        ["LINK capacty = '1G'", "LINK low = '85%'"].map(|text| parse(text).unwrap_err().to_string());
    assert_eq!(blocks("text")[0].trim(), messages.join("\n"));
}

#[test]
fn limits_and_strategies_are_listed() {
    let limits = [
        format!("| The file | {} MiB |", MAX_FILE_BYTES >> 20),
        format!("| Links | {MAX_LINKS} |"),
        format!("| Backups | {MAX_BACKUPS} |"),
        format!("| Entries in a list | {MAX_LIST_ENTRIES} |"),
    ];
    for row in
        limits.into_iter().chain(Strategy::ALL.iter().map(|strategy| format!("\n| `\"{strategy}\"` |")))
    {
        assert!(MANUAL.contains(&row), "{row}");
    }
}
