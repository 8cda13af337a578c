//! Two daemons in one network namespace.

use anyhow::Result;
use tte_lab::{Family, Installation, Link, Outcome, Process, Signal, wait_for};

use crate::harness::{BINARY, Config, HOT, Lab, Tte, hold, is_relieved};

fn assert_names(first: &Tte, refused: &Outcome) {
    let words = [format!("as pid {}", first.id()), first.installation.socket().display().to_string()];
    assert!(refused.code == Some(1) && words.iter().all(|it| refused.stderr.contains(it)), "{refused}");
}

#[test]
fn a_second_daemon_with_another_socket_exits_and_names_the_first() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let config = lab.config();
    let mut scene = lab.divert(&config, HOT)?;
    let refused = scene.lab.tte(&["run"], &config)?;
    assert_names(&scene.tte, &refused);
    assert!(refused.stderr.starts_with("pri: tte is already running on this link"), "{refused}");

    scene.lab.router.ip("link property add dev bak altname uplink-b")?;
    let observer = Config::default().top("mode = 'observe'").link_with("interface = 'uplink-b'");
    let observer = Installation::new(BINARY, &observer.to_string())?;
    let mut with_other_mounts = scene.lab.router.command("unshare");
    with_other_mounts.args(["--mount", BINARY, "run", "--config"]).arg(observer.config());
    assert_names(&scene.tte, &Outcome::of(with_other_mounts)?);
    hold(&scene.traffic, "relief", is_relieved)?;

    scene.tte.end(Signal::SIGKILL)?;
    Tte::start(&scene.lab, &config).map(drop)
}

#[test]
fn daemons_share_a_router_until_a_reload_would_share_a_link() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let only = |link| Config::default().link(link);
    let first = Tte::start(&lab, &only(Link::PRIMARY))?;
    let second = Tte::start(&lab, &only(Link::BACKUP))?;
    second.configure(&only(Link::BACKUP).link(Link::PRIMARY))?;
    assert_names(&first, &second.ask(&["reload"])?);

    first.configure(&only(Link::INGRESS))?;
    first.ask(&["reload"])?.success()?;
    second.ask(&["reload"])?.success()?;
    second.link("pri").map(drop)
}

#[test]
fn a_user_without_privileges_does_not_keep_the_daemon_from_starting() -> Result<()> {
    const LISTEN: &str = r#"socket(S, AF_UNIX, SOCK_STREAM, 0); bind(S, pack_sockaddr_un("\0$ARGV[0]"));
        listen(S, 9); sleep 120"#;
    let lab = Lab::new(Family::V4)?;
    let name = format!("tte/link/{}/0", lab.router.sh("cat /sys/class/net/pri/ifindex")?.trim());
    let mut other = lab.router.command("setpriv");
    other.args(["--reuid=65534", "--pdeathsig=KILL", "perl", "-MSocket", "-e", LISTEN, &name]);
    let _other = Process::spawn(other)?;
    wait_for("the name to be taken", || lab.router.sh(&format!("ss -xl | grep -F @{name}")))?;

    let first = Tte::start(&lab, &lab.config())?;
    assert_names(&first, &lab.tte(&["run"], &lab.config())?);
    Ok(())
}
