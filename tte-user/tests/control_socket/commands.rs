//! What the commands print, and how they exit.

use std::fs::{self, File};
use std::io;
use std::process::Command;

use serde_json::{Value, json};

use crate::stand_in::{BUSY_FLOWS, EVENTS, StandIn, tte};

fn text(mut command: Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn object(mut command: Command) -> Value {
    command.arg("--json");
    let object: Value = serde_json::from_str(&text(command)).unwrap();
    assert_eq!(object["schema"], 1);
    object
}

/// Standard error of a command that must exit with `status`, with and without `--json`.
fn failure(mut command: Command, status: i32) -> String {
    let plain = command.output().unwrap();
    assert_eq!((plain.status.code(), plain.stdout.len()), (Some(status), 0), "{plain:?}");
    let json = command.arg("--json").output().unwrap();
    assert_eq!(json.status.code(), Some(status));
    let object: Value = serde_json::from_slice(&json.stdout).unwrap();
    assert_eq!((&object["schema"], &object["bad_input"]), (&json!(1), &json!(status == 2)));
    String::from_utf8(plain.stderr).unwrap()
}

fn column(object: &Value, list: &str, field: &str) -> Value {
    object[list].as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

#[test]
fn status_is_a_set_of_aligned_tables() {
    let expected = r"tte 1.2.3, active, up 1h 2m
48 routes, 1.5 MiB of tables
14900 samples (0 missed), 1 move
sampling: p50 5 us, p99 9 us, max 40 us; deciding: p50 0 us, p99 0 us, max 0 us

warning: bak is\u{7} missing

LINK  PORT  STATE                     CAPACITY     OFFERED  PACKETS/S   DIVERTED       LOAD  USE  RECEIVED  ACTIVE FLOWS
pri   eth1  diverting  80 Mbit/s of 100 Mbit/s  130 Mbit/s      11000  65 Mbit/s  65 Mbit/s  81%  2 Mbit/s            24
bak   -     missing                          -     0 bit/s          0    0 bit/s    0 bit/s    -   0 bit/s             0

BACKUP  PROTECTS  INTERFACE  VIA       CARRIES  STATE
b       pri       bak        10.3.0.2  0 bit/s  unusable: no carrier

EVIDENCE FOR  VERDICT   MEASURED  DELIVERED  LOSS  ANSWERING  SILENT  PROBES      RETRY IN
pri           limited  80 Mbit/s  64 Mbit/s  1.5%         12       0  -             1m 30s
b             failed           -    0 bit/s  0.0%          0       0  unanswered         -

INTERFACE  HOOK        REASON
in0        xdp-native  no firewall

SENT BY TTE     PACKETS
xdp-redirected        7

LEFT TO THE KERNEL  PACKETS
ttl-expired               3
";
    assert_eq!(text(StandIn::start().command("status")), expected);
}

#[test]
fn json_has_the_released_field_names() {
    let daemon = StandIn::start();
    let status = object(daemon.command("status"));
    assert_eq!(status["routes"], 48);
    assert_eq!(status["hooks"], json!([{"interface": "in0", "hook": "xdp-native", "reason": "no firewall"}]));
    let link = json!({
        "interface": "pri", "port": "eth1", "state": "diverting", "capacity_bps": 100_000_000,
        "offered_bps": 130_000_000, "offered_pps": 11_000, "diverted_bps": 65_000_000, "load_bps": 65_000_000,
        "active_flows": 24, "port_load_bps": 65_000_000, "high_bps": 80_000_000, "low_bps": 50_000_000,
        "mode": "running", "obstacle": null, "unmovable_bps": 0, "unrelieved": null,
        "measured_capacity_bps": 80_000_000, "received_bps": 2_000_000,
    });
    for (name, value) in link.as_object().unwrap() {
        assert_eq!(status["links"][0].get(name), Some(value), "{name}");
    }
    let flow = json!({
        "flow": "10.0.7.0/24", "link": "pri", "offered_bps": 7000, "offered_pps": 7, "diverted_share": 0.5,
        "diverted_bps": 3500, "backups": ["b"],
    });
    assert_eq!(object(daemon.command("show flows --active"))["flows"], json!([flow]));
    let event = json!({
        "sequence": EVENTS, "time": "2026-01-02T03:04:05.678Z", "link": "pri", "kind": "activate",
        "message": "moved\x1b[2J\nit", "moved_flows": 7, "moved_bps": 530_000_000,
    });
    assert_eq!(object(daemon.command("show events --limit 1"))["events"], json!([event]));
}

#[test]
fn global_options_stand_before_between_or_after_the_words_of_a_command() {
    let daemon = StandIn::start();
    let mut after = Command::new(env!("CARGO_BIN_EXE_tte"));
    after.args(["show", "events", "--json", "--socket"]).arg(daemon.socket());
    let expected = text(after);
    assert!(expected.starts_with(r#"{"schema":1,"#));
    assert_eq!(text(daemon.command("--json show events")), expected);
    assert_eq!(text(daemon.command("show --json --log-level ERROR events")), expected);
}

#[test]
fn people_get_the_fifty_largest_flows_and_scripts_get_all_that_carry_traffic() {
    let daemon = StandIn::start();
    let table = text(daemon.command("show flows"));
    let lines: Vec<_> = table.lines().collect();
    assert!(lines[1].starts_with("10.7.208.0/24  bak      2 Mbit/s"), "{table}");
    assert_eq!(lines[51..], ["... and 1950 more; --all lists them"]);
    assert_eq!(text(daemon.command("show flows --all")).lines().count() as u64, 1 + BUSY_FLOWS);
    assert_eq!(object(daemon.command("show flows"))["flows"].as_array().unwrap().len() as u64, BUSY_FLOWS);
}

#[test]
fn flows_are_filtered_before_they_are_limited() {
    let daemon = StandIn::start();
    let flows = object(daemon.command("show flows --link pri --limit 2"));
    assert_eq!(column(&flows, "flows", "offered_bps"), json!([1_999_000, 1_997_000]));
    assert_eq!(flows["omitted"], 998);
    assert_eq!(text(daemon.command("show flows --link bak --active")), "No flow is diverted.\n");
}

#[test]
fn misspelt_link_is_bad_input_rather_than_an_empty_list() {
    let message = failure(StandIn::start().command("show flows --link prj"), 2);
    assert_eq!(message, "--link: \"prj\" is not a link; use one of pri, bak\n");
}

#[test]
fn limit_keeps_the_newest_events_or_the_next_ones_after_since() {
    let daemon = StandIn::start();
    let sequences = |options| column(&object(daemon.command(options)), "events", "sequence");
    assert_eq!(sequences("show events --limit 2"), json!([59, 60]));
    assert_eq!(sequences("show events --limit 2 --since 10"), json!([11, 12]));
    assert_eq!(sequences("show events --since 60"), json!([]));
}

#[test]
fn control_characters_in_an_event_do_not_reach_the_terminal() {
    let expected = r"SEQ  TIME                         LINK  KIND      MESSAGE
 60  2026-01-02 03:04:05.678 UTC  pri   activate  moved\u{1b}[2J\nit
";
    assert_eq!(text(StandIn::start().command("show events --since 59")), expected);
}

#[test]
fn reload_shows_warnings_and_exits_2_for_a_bad_file() {
    let daemon = StandIn::start();
    assert!(failure(daemon.command("reload"), 2).contains("tte.toml: cannot read the configuration"));
    fs::write(daemon.config(), "[[link]]\ninterface = \"pri\"\nhihg = \"90%\"").unwrap();
    let message = failure(daemon.command("reload"), 2);
    assert!(
        message.ends_with("tte.toml:3: unknown key \"hihg\" in [[link]]; did you mean \"high\"?\n"),
        "{message}"
    );
    fs::write(daemon.config(), "[[link]]\ninterface = \"pri\"").unwrap();
    assert_eq!(text(daemon.command("reload")), "Reloaded tte.toml.\nwarning: no backup\n");
}

#[test]
fn reload_of_a_pipe_without_a_writer_is_refused_rather_than_waited_for() {
    let daemon = StandIn::start();
    nix::unistd::mkfifo(&daemon.config(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert!(failure(daemon.command("reload"), 2).contains("there is no link"));
}

#[test]
fn absent_daemon_exits_1_with_the_remedy() {
    let directory = tempfile::tempdir().unwrap();
    let message = failure(tte(&directory.path().join("tte.sock"), "status"), 1);
    assert!(message.contains("tte.sock: tte is not running there; start it"), "{message}");
}

#[test]
fn bad_usage_exits_2() {
    let daemon = StandIn::start();
    assert!(failure(daemon.command("show flow"), 2).contains("'flows'"));
    assert!(failure(daemon.command("show flows --limit many"), 2).contains("--limit"));
    assert!(failure(tte(&daemon.socket().with_file_name("x".repeat(200)), "status"), 2).contains("--socket"));
}

#[test]
fn closed_pipe_ends_the_output_quietly() {
    let daemon = StandIn::start();
    for arguments in ["show flows --all", "show flows --json", "--help"] {
        let (_, writer) = io::pipe().unwrap();
        let output = daemon.command(arguments).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{arguments}: {output:?}");
    }
    let (_, writer) = io::pipe().unwrap();
    assert_eq!(daemon.command("reload").stderr(writer).status().unwrap().code(), Some(2));
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let daemon = StandIn::start();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = daemon.command("status --json").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).starts_with("cannot write to standard output"));
}
