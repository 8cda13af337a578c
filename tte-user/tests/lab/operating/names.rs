//! Interfaces under any name that `ip` takes.

use anyhow::Result;
use tte_lab::{Family, Link, Outcome};

use crate::harness::{Config, HOT, Lab, Tte};

#[test]
fn alternative_names_serve_in_every_key_and_command() -> Result<()> {
    let (lab, long) = (Lab::new(Family::V4)?, "n".repeat(127));
    lab.router.ip(&format!(
        "link property add dev pri altname {long} altname pci:1
         link property add dev bak altname transit-b
         link property add dev in0 altname lan"
    ))?;
    let config = (Config::default().quick().dataplane("ingress = ['lan']").link(Link::BACKUP))
        .link_with(&format!("interface = '{long}'\ncapacity = '10Mbit'"))
        .in_last_backup("[[backup]]\nprotects = 'pci:1'\ninterface = 'transit-b'\nvia = '10.3.0.2%bak'")
        .in_last_backup("prefixes = ['default']");
    let scene = lab.divert(&config, HOT)?;
    scene.tte.until_xdp(true)?;
    for command in ["flows", "backups"] {
        let listed = scene.tte.ask(&["show", command, "--link", "pri", "--json"])?.json()?;
        assert_eq!(listed["flows"][0]["link"], long.as_str());
    }
    assert_eq!(scene.tte.ask(&["explain", "10.9/24", "--json"])?.json()?["route"], "10.9.0.0/24");
    let said = scene.tte.ask(&["drain", "transit-b"])?.success()?;
    assert!(said.contains("warning: bak has no usable backup"), "{said}");
    assert_eq!(scene.tte.until_backup(false)?["reason"], "bak is draining");
    scene.tte.ask(&["pause", "pci:1"])?.success()?;
    assert_eq!(scene.tte.link(&long)?["mode"], "paused");
    Ok(())
}

#[test]
fn a_name_with_quotes_and_control_characters_stays_text() -> Result<()> {
    const NAME: &str = "é\"$(x)\\\u{1b}[2J";
    let lab = Lab::new(Family::V4)?;
    let mut add = lab.router.command("ip");
    add.args(["link", "add", NAME, "up", "type", "bridge"]);
    Outcome::of(add)?.success()?;
    let config = lab.config().link_with("interface = \"é\\\"$(x)\\\\\\u001b[2J\"\ncapacity = '1Gbit'");
    let tte = Tte::start(&lab, &config)?;
    let said = tte.ask(&["pause", NAME])?.success()? + &tte.ask(&["status"])?.success()? + &tte.log();
    assert!(said.contains("é\"$(x)\\\u{fffd}[2J is paused") && !said.contains('\u{1b}'), "{said}");
    Ok(())
}
