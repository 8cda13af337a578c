//! `tte flowspec announce`, to tte and to GoBGP.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use tte_lab::{Family, GoBgp, Installation, Link, Namespace, Outcome, Peering, Process, Signal, wait_for};

use super::{ASN, speaking, until_neighbor, until_rules};
use crate::harness::{BINARY, CALM, Lab, is_home, settle, turn};

const SPEAKER: &str = "[bgp]\nasn = 65002\nrouter-id = '10.1.0.2'\n[[bgp.neighbor]]\nasn = 65001";
const REDIRECT: &str = "[[bgp.redirect]]\ntarget = '65001:100'\nbackup = 'spare'";

fn announce(mut command: Command, file: &Installation) -> Command {
    command.args(["flowspec", "announce"]).arg(file.config());
    command
}

fn start(namespace: &Namespace, file: &Installation) -> Result<Process> {
    let mut command = announce(namespace.command(BINARY), file);
    command.stdout(Stdio::null()).stderr(Stdio::null());
    Process::spawn(command)
}

#[test]
fn schedules_reach_another_router_in_both_encodings() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let shared =
        "password = 'open sesame'\nfamilies = ['ipv4-flowspec', 'ipv4-flowspec-v2', 'l2-flowspec-v2']";
    let neighbor = "[[bgp.neighbor]]\naddress = '10.1.0.2'\nasn = 65002\npassive = true\nvalidate = false";
    let config = speaking(
        lab.config().in_last_backup("name = 'spare'"),
        &format!("listen = '::'\n{neighbor}\n{shared}\n{REDIRECT}"),
    );
    let scene = lab.start(&config, CALM)?;
    let [steered, dropped, later] = std::array::from_fn(|index| scene.lab.prefixes[index]);
    let head = format!("{SPEAKER}\naddress = '10.1.0.1'\n{shared}\n{REDIRECT}");
    let steering =
        format!("[[rule]]\ndestination = '{steered}'\nredirect = 'spare'\nwhen = 'daily'\ntime-zone = 'UTC'");
    let others = format!(
        "[[rule]]\ndestination = '{dropped}'\ndiscard = true\norder = 1\nwhen = '2020-01-01 to 2099-01-01'\n\
         [[rule]]\ndestination = '{later}'\nether-type = 2048\ndiscard = true\nwhen = '2099-01-01 18:00-23:00'"
    );
    let file = Installation::new(BINARY, &format!("{head}\n{steering}\n{others}"))?;
    let mut announcer = start(&scene.lab.sender, &file)?;
    until_rules(&scene.tte, 2, 1)?;
    settle(&scene.traffic, "the rules that are due to act", |report| {
        report.to(steered).share_on(Link::BACKUP) == 1.0
            && report.to(dropped).loss() == 1.0
            && is_home(&report.to(later))
    })?;

    file.configure(&format!("{head}\n{steering}"))?;
    announcer.signal(Signal::SIGHUP)?;
    until_rules(&scene.tte, 1, 0)?;
    file.configure("[bgp")?;
    announcer.signal(Signal::SIGHUP)?;
    settle(&scene.traffic, "the last good rules to stay", |report| {
        report.to(steered).share_on(Link::BACKUP) == 1.0 && report.loss() == 0.0
    })?;

    announcer.signal(Signal::SIGTERM)?;
    ensure!(announcer.wait()?.success());
    let neighbor = until_neighbor(&scene.tte, "its goodbye", |it| {
        it.last_error.as_ref().is_some_and(|it| it.contains("(6/2)"))
    })?;
    assert_eq!(neighbor.sessions, 1);
    settle(&scene.traffic, "its rules to go", is_home).map(drop)
}

#[test]
fn gobgp_reads_the_rules_as_they_were_written() -> Result<()> {
    let (_turn, namespace) = (turn(false), Namespace::new("speakers")?);
    let peering = Peering {
        address: [127, 0, 0, 2].into(),
        asn: ASN,
        neighbor: [127, 0, 0, 3].into(),
        neighbor_asn: 65002,
    };
    let gobgp = GoBgp::start(&namespace, peering, &["ipv4-flowspec", "ipv6-flowspec"], "")?;
    let rules = "[[rule]]\ndestination = '10.9.0.0/16'\nprotocol = 'tcp'\ndestination-port = '137-139, 8080'\n\
                 tcp-flags = 'syn'\nrate-limit = '8Mbit'\nmark = 46\nredirect = 'spare'\n\
                 [[rule]]\nsource = 'fd00:9::/32'\nflow-label = 7\ndiscard = true";
    let file = Installation::new(
        BINARY,
        &format!("{SPEAKER}\naddress = '127.0.0.2'\nlocal-address = '127.0.0.3'\n{REDIRECT}\n{rules}"),
    )?;
    let _announcer = start(&namespace, &file)?;
    let of_ipv4 =
        "[destination: 10.9.0.0/16][protocol: ==tcp][destination-port: >=137&<=139 ==8080][tcp-flags: =S]";
    for (family, parts) in [
        ("ipv4", &[of_ipv4, "65002", "[rate: 1000000.000000]", "[remark: 46]", "[redirect: 65001:100]"][..]),
        ("ipv6", &["[source: fd00:9::/32/0][label: ==7]", "[discard]"]),
    ] {
        wait_for("GoBGP to have the rule", || {
            let table = gobgp.run(&format!("global rib -a {family}-flowspec"))?;
            ensure!(parts.iter().all(|part| table.contains(part)), "{table}\n{}", gobgp.log());
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_dry_run_shows_the_bytes_or_why_a_rule_cannot_be_sent() -> Result<()> {
    let dry_run = |text: &str| {
        let file = Installation::new(BINARY, text)?;
        let mut command = announce(Command::new(BINARY), &file);
        command.args(["--dry-run", "--json"]);
        Outcome::of(command)
    };
    let rule = format!("{SPEAKER}\naddress = '127.0.0.1'\n[[rule]]\ndestination = '10.0.0.0/8'");
    let shown =
        dry_run(&format!("{rule}\ndiscard = true\nwhen = '2030-01-01 18:00 for 5h every 24h 7 times'"))?
            .json()?;
    let route = &shown["rules"][0]["routes"][0];
    assert_eq!(route["nlri"], "2101080ac81c010a00010000000070dcd5a000000000000046500001518000000007");
    assert_eq!(route["communities"][0], "8006000000000000");
    for (text, cause) in [
        ("[[rule]]\nport = 53".into(), "there is nobody to announce to"),
        (format!("{rule}\nredirect = 'spare'"), "it cannot be sent to 127.0.0.1: BGP cannot name the backup"),
        (format!("{rule}\norder = 1"), "add \"ipv4-flowspec-v2\""),
        (format!("{rule}\n[[rule]]\ndestination = '10.0.0.0/8'\nmark = 1"), "has the same packets and times"),
    ] {
        let outcome = dry_run(&text)?;
        ensure!(outcome.code == Some(2) && outcome.stderr.contains(cause), "{outcome}");
    }
    Ok(())
}
