//! The metrics, the alert rules and the dashboard, before Prometheus's own tools.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tte_lab::{Family, Outcome, PATIENCE, Process, wait_for};

use crate::harness::{CAPACITY, Config, Lab, SURGE, Tte};

const ADDRESS: &str = "127.0.0.1:9464";
const PROMETHEUS: &str = "127.0.0.1:9090";
const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs");

fn listening(lab: &Lab, address: &str) -> Config {
    lab.config().in_last_backup(&format!("[metrics]\nlisten = '{address}'"))
}

fn get(lab: &Lab, address: &str, target: &str) -> Result<String> {
    let mut stream = lab.router.enter(|| TcpStream::connect(address))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    write!(stream, "GET {target} HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the response has no body")?;
    ensure!(head.contains(" 200 "), "{response}");
    Ok(body.to_owned())
}

fn promtool(arguments: &[&str], input: Stdio) -> Result<String> {
    let mut command = Command::new("promtool");
    command.args(arguments).stdin(input);
    Outcome::of(command)?.success()
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("tte_")).collect()
}

/// Waits for the first value of a query.
fn query(lab: &Lab, expression: &str) -> Result<f64> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    wait_for(expression, || {
        let answer: Value =
            serde_json::from_str(&get(lab, PROMETHEUS, &format!("/api/v1/query?query={encoded}"))?)?;
        Ok(answer["data"]["result"][0]["value"][1].as_str().with_context(|| answer.to_string())?.parse()?)
    })
}

#[test]
fn promtool_accepts_the_metrics_and_all_that_are_named_in_the_manual_exist() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let named = lab.config().in_last_backup(&format!("name = 'a\"}} 1\\'\n[metrics]\nlisten = '{ADDRESS}'"));
    let (_tte, file) = (Tte::start(&lab, &named)?, tempfile::NamedTempFile::new()?);
    let scrape = get(&lab, ADDRESS, "/metrics")?;
    fs::write(&file, &scrape)?;
    promtool(&["check", "metrics"], file.reopen()?.into())?;
    assert!(scrape.contains(r#"tte_backup_usable{link="pri",backup="a\"} 1\\"} "#), "{scrape}");

    let read = |name| fs::read_to_string(format!("{DOCS}/{name}"));
    assert_eq!(metrics_in(&read("monitoring.md")?), metrics_in(&scrape));
    assert!(metrics_in(&read("monitoring/alerts.yml")?).is_subset(&metrics_in(&scrape)));
    Ok(())
}

#[test]
fn each_alert_fires_for_its_fault_and_not_without() -> Result<()> {
    let tests = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab/operating/alerts-test.yml");
    promtool(&["check", "rules", &format!("{DOCS}/monitoring/alerts.yml")], Stdio::null())?;
    promtool(&["test", "rules", tests], Stdio::null()).map(drop)
}

#[test]
fn prometheus_sees_a_surge_relieved_and_fills_every_panel_of_the_dashboard() -> Result<()> {
    let (lab, directory) = (Lab::new(Family::V4)?, tempfile::tempdir()?);
    let job =
        format!("{{job_name: tte, scrape_interval: 500ms, static_configs: [{{targets: ['{ADDRESS}']}}]}}");
    let file = format!("scrape_configs: [{job}]\nrule_files: ['{DOCS}/monitoring/alerts.yml']");
    fs::write(directory.path().join("prometheus.yml"), file)?;
    let mut prometheus = lab.router.command("prometheus");
    prometheus.current_dir(&directory).args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    prometheus.args(["--log.level=error", "--web.listen-address", PROMETHEUS]);
    let _prometheus = Process::spawn(prometheus)?;
    let config = listening(&lab, ADDRESS);
    let scene = lab.divert(&config, SURGE)?;
    let lab = &scene.lab;

    let bps = |counter| format!("(8 * rate(tte_link_{counter}_bytes_total{{link='pri'}}[4s]))");
    query(lab, &format!("abs({} / {} - 1) < 0.1", bps("offered"), CAPACITY.0 * SURGE))?;
    query(lab, &format!("abs(({} + {}) / {} - 1) < 0.01", bps("carried"), bps("diverted"), bps("offered")))?;
    query(lab, "tte_link_utilisation_ratio{link='pri'} > 0.4 < 0.8")?;
    query(lab, "tte_link_overload_bytes_total{link='pri'} * tte_link_congested_seconds_total > 0")?;
    query(lab, "tte_events_total{kind='activate'} > 0")?;
    assert_eq!(query(lab, "8 * tte_link_high_bytes_per_second")?, 0.8 * CAPACITY.0);

    let dashboard: Value = serde_json::from_slice(&fs::read(format!("{DOCS}/monitoring/dashboard.json"))?)?;
    for panel in dashboard["panels"].as_array().context("there are no panels")? {
        for target in panel["targets"].as_array().context("a panel has no targets")? {
            let expression = target["expr"].as_str().context("a target has no query")?;
            query(
                lab,
                &expression
                    .replace("$__rate_interval", "1m")
                    .replace("$instance", ".*")
                    .replace("$link", ".*"),
            )?;
        }
    }
    Ok(())
}

#[test]
fn idle_clients_keep_neither_a_scrape_nor_relief_away() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = listening(&lab, ADDRESS);
    let scene = lab.start(&config, SURGE)?;
    let connect = || (0..100).map(|_| TcpStream::connect(ADDRESS)).collect::<Result<Vec<_>, _>>();
    let _idle = scene.lab.router.enter(connect)?;
    assert!(get(&scene.lab, ADDRESS, "/metrics")?.contains("tte_link_up{link=\"pri\"} 1"));
    scene.relieved().map(drop)
}

#[test]
fn a_taken_port_stops_a_start_and_a_reload_serves_the_old_one_until_it_is_free() -> Result<()> {
    const OTHER: &str = "127.0.0.1:9465";
    let lab = Lab::new(Family::V4)?;
    let holder = lab.router.enter(|| TcpListener::bind(OTHER))?;
    let refused = lab.tte(&["run"], &listening(&lab, OTHER))?;
    assert!(
        refused.code == Some(2) && refused.stderr.contains("cannot listen on 127.0.0.1:9465"),
        "{refused}"
    );

    let tte = Tte::start(&lab, &listening(&lab, ADDRESS))?;
    let reload = |config: Config| tte.configure(&config).and_then(|()| tte.ask(&["reload"])?.success());
    assert!(reload(listening(&lab, OTHER))?.contains("cannot listen"));
    get(&lab, ADDRESS, "/metrics")?;
    drop(holder);
    wait_for("the new port", || get(&lab, OTHER, "/metrics"))?;
    reload(listening(&lab, "0.0.0.0:9465"))?;
    wait_for("the wider address", || get(&lab, "10.1.0.1:9465", "/metrics"))?;
    reload(lab.config())?;
    assert!([ADDRESS, OTHER].iter().all(|address| get(&lab, address, "/metrics").is_err()));
    Ok(())
}
