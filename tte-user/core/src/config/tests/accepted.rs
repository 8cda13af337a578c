use std::time::Duration;

use super::parse;
use crate::config::{BackupSource, Bypass, Config, Hook, Mode};
use crate::control::{Settings, SplitMode, Strategy};
use crate::path::Path;
use crate::units::{Level, Rate, Share};

pub const EVERY_KEY: &str = r#"version = 1
socket = "/run/other.sock"
socket-group = "netops"
mode = "Observe"
seed = 0xff

[dataplane]
hook = "tc"
ingress = ["in0", "in1"]
max-routes = 1_000
xdp-may-skip = ["shaper"]

[control]
interval = "1.5 s"
high = "90%"
low = "10Mbit"
high-samples = 2
low-samples = 9
strategy = "min-fit"
split = "ecmp"
headroom = false
include = ["10.0.0.0/8"]
exclude = ["10.9.0.0/24"]

[[link]]
interface = "pri"
capacity = "100Mbit"

[[link]]
interface = "bak"
capacity = 1_000_000_000
interval = "1ms"
exclude = []

[[backup]]
protects = "pri"
name = "Zürich"
interface = "bak"
via = "FE80::1%bak"
prefixes = ["10.9.0.0/16"]
ignore-firewall = true
"#;

#[test]
fn every_key_reaches_its_field() {
    let config = parse(EVERY_KEY).unwrap();
    assert_eq!(
        (config.socket.to_str(), config.socket_group.as_ref().map(|group| &*group.name)),
        (Some("/run/other.sock"), Some("netops"))
    );
    assert_eq!((config.mode, config.seed), (Mode::Observe, Some(255)));

    let dataplane = &config.dataplane;
    assert_eq!((dataplane.hook, dataplane.max_routes), (Hook::Tc, 1000));
    assert_eq!(dataplane.xdp_may_skip, [Bypass::Shaper]);
    assert!(dataplane.ingress.iter().flatten().map(|ingress| &ingress.interface).eq(["in0", "in1"]));

    let control = Settings {
        interval: Duration::from_millis(1500),
        high: Level::Share(Share::from_percent(90)),
        low: Level::Rate(Rate::from_mbps(10)),
        high_samples: 2,
        low_samples: 9,
        strategy: Strategy::MinFit,
        split: SplitMode::Ecmp,
        headroom: false,
        include: vec!["10.0.0.0/8".parse().unwrap()],
        exclude: vec!["10.9.0.0/24".parse().unwrap()],
        in_order: false,
    };
    assert_eq!(config.control, control);
    assert!(config.links.iter().map(|link| link.capacity).eq([100, 1000].map(Rate::from_mbps).map(Some)));

    let backup = config.backups_of("pri").next().unwrap();
    let path = Path { interface: "bak".into(), via: "fe80::1".parse().unwrap(), tunnel: Default::default() };
    assert_eq!(
        (&*backup.name, &backup.source, backup.ignore_firewall),
        ("Zürich", &BackupSource::Static(path), true)
    );
}

#[test]
fn link_overrides_only_the_keys_that_it_has() {
    let config = parse(EVERY_KEY).unwrap();
    assert_eq!(config.link("pri").unwrap().settings, config.control);
    let overridden =
        Settings { interval: Duration::from_millis(1), exclude: vec![], ..config.control.clone() };
    assert_eq!(config.link("bak").unwrap().settings, overridden);
}

#[test]
fn backup_covers_its_own_family_unless_prefixes_say_otherwise() {
    let covered = |keys: &str| {
        let backup = parse(&format!("LINK BACKUP {keys}")).unwrap().backups.remove(0);
        ["0.0.0.0/0", "10.9.1.0/24", "2001:db8::/32"]
            .map(|prefix| backup.scope.covers(prefix.parse().unwrap(), false))
    };
    assert_eq!(covered("via = '10.3.0.2'"), [true, true, false]);
    assert_eq!(covered("via = 'fe80::1'"), [false, false, true]);
    assert_eq!(covered("via = 'fe80::1'\nprefixes = ['10.9.0.0/16']"), [false, true, false]);
}

#[test]
fn only_a_label_stack_takes_labelled_flows_unasked() {
    let covered = |keys: &str| {
        let scope = parse(&format!("LINK BACKUP via = '10.3.0.2'\n{keys}")).unwrap().backups.remove(0).scope;
        ["label:16002", "10.9.1.0/24"].map(|flow| scope.covers(flow.parse().unwrap(), true))
    };
    assert_eq!(covered(""), [false, false]);
    assert_eq!(covered("labelled = true"), [true, true]);
    assert_eq!(covered("labels = [100]"), [true, true]);
    assert_eq!(covered("labels = [100]\nprefixes = ['10.9.0.0/16']"), [false, true]);
    assert_eq!(covered("labels = [100]\nlabelled = false"), [false, false]);
}

#[test]
fn faults_that_depend_on_the_machine_name_their_line() {
    let config = parse("LINK low = '500Mbit'\nBACKUP via = '10.3.0.2'").unwrap();
    assert_eq!(config.links[0].check_thresholds(Rate::from_mbps(1000)), Ok(()));
    let error = config.links[0].check_thresholds(Rate::from_mbps(100)).unwrap_err().to_string();
    assert!(
        error.starts_with("tte.toml:2: link \"eth1\": low (500 Mbit/s) must be below high (80%) on"),
        "{error}"
    );
    assert_eq!(config.backups[0].error("gone").to_string(), "tte.toml:6: backup \"eth2 via 10.3.0.2\": gone");
}

#[test]
fn file_saved_on_windows_reads_the_same_down_to_its_lines() {
    let text = format!("\u{feff}{}", EVERY_KEY.replace('\n', "\r\n"));
    let bytes: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Config::parse(&bytes, "tte.toml").unwrap(), parse(EVERY_KEY).unwrap());
}
