//! The rule sets of firewalld, ufw and Docker.

use std::path::Path;

use anyhow::{Result, ensure};
use tte_lab::{Family, Outcome, UdpLoad, UdpTraffic};

use super::outcomes::{expect_refusal, expect_relief, expect_to_stay};
use crate::harness::{CAPACITY, HOT, Lab, Tte, hold, is_home, is_relieved, settle_and_hold};

/// Runs a script in the router's network namespace, with firewalld, ufw and ipset at hand.
fn run(lab: &Lab, script: &str) -> Result<()> {
    let packages = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("firewalls");
    ensure!(packages.exists(), "{} is missing: run `cargo xtask setup`", packages.display());
    let mut command = lab.router.command("unshare");
    command.args([
        "--mount",
        "--pid",
        "--kill-child",
        "--mount-proc",
        "sh",
        "-c",
        include_str!("sandbox.sh"),
    ]);
    command.arg("sandbox.sh").arg(packages).arg(script);
    Outcome::of(command)?.success().map(drop)
}

/// Has firewalld load its rules. Both uplinks are in the zone `public`, to which the zone `internal` may send.
fn firewalld(lab: &Lab, settings: &[&str]) -> Result<()> {
    let routing = [
        "--zone=internal --add-interface=in0",
        "--zone=public --add-interface=pri --add-interface=bak",
        "--new-policy=out",
        "--policy=out --add-ingress-zone=internal",
        "--policy=out --add-egress-zone=public",
        "--policy=out --set-target=ACCEPT",
    ];
    let settings: String =
        routing.iter().chain(settings).map(|it| format!("firewall-offline-cmd {it}\n")).collect();
    let start = "dbus-daemon --session --fork --address=$DBUS_SYSTEM_BUS_ADDRESS
        firewalld --nofork --nopid &
        timeout 100 sh -c 'until firewall-cmd --state; do sleep 0.2; done'
        firewall-cmd --reload";
    run(lab, &format!("{settings}{start}"))
}

/// Has ufw load its rules. The files are those that its package would copy when it is installed.
fn ufw(lab: &Lab, rules: &[&str]) -> Result<()> {
    let rules: String = rules.iter().map(|rule| format!("ufw {rule}\n")).collect();
    let install = "cp /usr/share/ufw/iptables/*.rules /usr/share/ufw/ufw.conf /etc/ufw
        sed -i '/^IPT_SYSCTL=/d' /etc/default/ufw";
    run(lab, &format!("{install}\n{rules}ufw --force enable"))
}

/// What Docker adds for its default bridge and a published port, as its manual on packet filtering describes it.
const DOCKER: &str = "iptables-restore --noflush <<END
*filter
:FORWARD DROP
:DOCKER -
:DOCKER-ISOLATION-STAGE-1 -
:DOCKER-ISOLATION-STAGE-2 -
:DOCKER-USER -
-A FORWARD -j DOCKER-USER
-A FORWARD -j DOCKER-ISOLATION-STAGE-1
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -o docker0 -j DOCKER
-A FORWARD -i docker0 ! -o docker0 -j ACCEPT
-A FORWARD -i docker0 -o docker0 -j ACCEPT
-A DOCKER -d 172.17.0.2 ! -i docker0 -o docker0 -p tcp --dport 80 -j ACCEPT
-A DOCKER-ISOLATION-STAGE-1 -i docker0 ! -o docker0 -j DOCKER-ISOLATION-STAGE-2
-A DOCKER-ISOLATION-STAGE-1 -j RETURN
-A DOCKER-ISOLATION-STAGE-2 -o docker0 -j DROP
-A DOCKER-ISOLATION-STAGE-2 -j RETURN
-A DOCKER-USER -i in0 -j ACCEPT
-A DOCKER-USER -o in0 -j ACCEPT
-A DOCKER-USER -j RETURN
COMMIT
*nat
:DOCKER -
-A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
-A OUTPUT ! -d 127.0.0.0/8 -m addrtype --dst-type LOCAL -j DOCKER
-A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
-A POSTROUTING -s 172.17.0.2 -d 172.17.0.2 -p tcp --dport 80 -j MASQUERADE
-A DOCKER -i docker0 -j RETURN
-A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80
COMMIT
END";

#[test]
fn firewalld_with_both_uplinks_in_one_zone_is_relieved() -> Result<()> {
    let lab = Lab::new(Family::V6)?;
    firewalld(&lab, &[])?;
    expect_relief(lab)
}

#[test]
fn firewalld_that_masquerades_on_the_uplinks_is_refused() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    firewalld(&lab, &["--zone=public --add-masquerade"])?;
    expect_refusal(lab, &["masquerade", "inet firewalld", "source NAT"]).map(drop)
}

#[test]
fn firewalld_with_the_backup_in_a_closed_zone_keeps_transit_traffic_home() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    firewalld(&lab, &["--zone=block --change-interface=bak"])?;
    expect_refusal(lab, &["inet firewalld", "oifname"]).map(drop)
}

#[test]
fn ufw_with_a_route_for_each_uplink_keeps_only_what_the_backup_denies() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let denied = "10.9.0.0/21";
    let deny = format!("route deny out on bak to {denied}");
    ufw(
        &lab,
        &["limit 22/tcp", &deny, "route allow in on in0 out on pri", "route allow in on in0 out on bak"],
    )?;
    expect_to_stay(lab, denied.parse()?, "ufw-user-forward")
}

#[test]
fn an_ipset_tells_paths_apart_only_if_it_holds_interfaces() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let check = || lab.tte(&["check"], &lab.config())?.success();
    run(
        &lab,
        "ipset create services hash:ip,port; iptables -A FORWARD -m set --match-set services dst,dst -j DROP",
    )?;
    assert!(!check()?.contains("differently"));
    run(
        &lab,
        "ipset create exits hash:net,iface; iptables-legacy -A FORWARD -m set --match-set exits dst,dst -j DROP",
    )?;
    assert!(check()?.contains("--match-set exits"));
    run(
        &lab,
        "iptables-legacy -F FORWARD; ipset create marks hash:net,iface skbinfo
        iptables -t mangle -A FORWARD -j SET --map-set marks dst,dst --map-mark",
    )?;
    assert!(check()?.contains("-j SET"));
    Ok(())
}

#[test]
fn docker_keeps_its_containers_home_and_transit_traffic_is_relieved() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    let container = tte_lab::Namespace::new("container")?;
    let peer = format!(
        "link add docker0 type bridge\nlink add inner type veth peer name eth0 netns {}",
        container.path().display()
    );
    lab.router.ip(&format!(
        "{peer}\nlink set inner master docker0 up\nlink set docker0 up\naddress add 172.17.0.1/16 dev docker0"
    ))?;
    container.ip("link set eth0 up\naddress add 172.17.0.2/16 dev eth0\nroute add default via 172.17.0.1")?;
    lab.router.sh(DOCKER)?;
    let config = lab.config();
    let scene = lab.start(&config, HOT - 0.1)?;
    let load = UdpLoad::new(scene.lab.destinations(), CAPACITY * 0.15);
    let translated = UdpTraffic::start(&container, &scene.lab.receiver, load)?;

    settle_and_hold(&scene.traffic, "relief", is_relieved)?;
    hold(&translated, "the container's traffic to stay home", is_home)?;
    scene.tte.until_logged("MASQUERADE")?;
    assert!(!scene.tte.log().contains("ignore-firewall"));
    Ok(())
}

#[test]
fn docker_leaves_the_traffic_of_its_host_to_be_relieved() -> Result<()> {
    let lab = Lab::new(Family::V4)?;
    lab.router.sh(DOCKER)?;
    let _tte = Tte::start(&lab, &lab.config())?;
    let traffic = UdpTraffic::start(&lab.router, &lab.receiver, lab.load(HOT))?;
    settle_and_hold(&traffic, "relief", is_relieved).map(drop)
}
