//! A proposal as a commented file.

use std::path::Path;

use tte_core::units::Rate;

use super::bgp::{Daemon, Edge};
use super::{Backup, Link, Proposal};

const HEAD: &str = "\
# Proposed by tte init. Try it with tte check and tte run, and watch with tte top.

# \"observe\" decides and reports, and moves nothing. Change it to \"active\" once you
# agree with each backup and with what tte would do.
mode = \"observe\"
";

const CONTROL: &str = "
[control]
high = \"80%\"    # congested above this
low = \"50%\"     # relaxed below this
";

const TAIL: &str = "
# With FRR's fast reroute for IS-IS, tte can take the backups from there:
# [[backup]]
# protects = \"LINK\"
# from = \"frr\"

# For Prometheus:
# [metrics]
# listen = \"127.0.0.1:9464\"
";

/// The AS that stands in for one that is not known.
const GUESSED_ASN: u32 = 65001;

/// What each daemon needs in order to send tte every path.
const DAEMON_LINES: [(Daemon, &str, &str); 2] =
    [(Daemon::Frr, "FRR", include_str!("frr.conf")), (Daemon::Bird, "BIRD", include_str!("bird.conf"))];

/// The file, for a daemon that listens at `socket` or else at the default.
pub fn render(proposal: &Proposal, socket: Option<&Path>) -> String {
    let mut text = HEAD.to_owned();
    text.extend(socket.map(|path| format!("socket = {}\n", string(&path.to_string_lossy()))));
    text += CONTROL;
    text.extend(proposal.links.iter().map(link));
    if proposal.omitted > 0 {
        text += &format!("\n# {} more interfaces, with fewer routes, are left out.\n", proposal.omitted);
    }
    text.extend(proposal.backups.iter().map(backup));
    text.extend(proposal.edge.as_ref().map(bgp));
    text + TAIL
}

fn link(Link { interface, speed, shaped, routes, is_translated }: &Link) -> String {
    let capacity = match speed {
        _ if let Some(rate) = shaped.filter(|&rate| speed.is_none_or(|speed| rate < speed)) => {
            format!("capacity = \"{}\"    # the rate of its shaper", exactly(rate))
        }
        Some(speed) => {
            format!("# capacity = \"{speed}\"    # the port's speed; set it if the real limit is lower")
        }
        None => "capacity = \"1Gbit\"    # A GUESS, since the port reports no speed: correct it".to_owned(),
    };
    let arriving = is_translated.then(|| {
        let speed = speed.map_or_else(|| "1Gbit".to_owned(), |speed| speed.to_string());
        format!("# capacity-in = \"{speed}\"    # behind NAT downloads spill over too; set it to your contract's rate\n")
    });
    let (name, arriving) = (string(interface), arriving.unwrap_or_default());
    format!("\n[[link]]    # routes: {routes}\ninterface = {name}\n{capacity}\n{arriving}")
}

fn backup(backup: &Backup) -> String {
    match backup {
        Backup::Bgp { protects } => format!(
            "\n# {protects} has a BGP neighbour. Its prefixes may take the paths that the other neighbours announce.\n\
             [[backup]]\nprotects = {}\nfrom = \"bgp\"\n",
            string(protects)
        ),
        Backup::Ospf { protects } => format!(
            "\n# {protects} has an OSPF neighbour. tte computes its backups from FRR's database.\n\
             [[backup]]\nprotects = {}\nfrom = \"ospf\"\n",
            string(protects)
        ),
        Backup::Routes { protects, interfaces } => format!(
            "\n# Prefixes of {protects} also have routes by {}. tte follows those as they change.\n\
             [[backup]]\nprotects = {}\nfrom = \"routes\"\n",
            interfaces.join(", "),
            string(protects)
        ),
        Backup::Suggested { protects, interface } => format!(
            "\n# No prefix of {protects} has a second route that is known not to lead back. Remove the comment signs if\n\
             # {interface} reaches all of the link's destinations. Add via = \"GATEWAY\" if it has no route for them.\n\
             # [[backup]]\n# protects = {}\n# interface = {}\n",
            string(protects),
            string(interface)
        ),
    }
}

fn bgp(Edge { address, has_ipv6, daemon, .. }: &Edge) -> String {
    let asn = daemon.map_or(GUESSED_ASN, |(_, asn)| asn);
    let doubt = if daemon.is_none() {
        "    # A GUESS, since no BGP daemon answered: correct it here and below"
    } else {
        ""
    };
    let ipv6 = if *has_ipv6 { ", \"ipv6-unicast\"" } else { "" };
    let mut text = format!(
        "\n[bgp]\nasn = {asn}{doubt}\nrouter-id = \"127.0.0.2\"\n\n\
         [[bgp.neighbor]]    # this router's own BGP daemon\naddress = \"{address}\"\nlocal-address = \"127.0.0.2\"\n\
         families = [\"ipv4-unicast\"{ipv6}]\n"
    );
    for (_, name, lines) in
        DAEMON_LINES.iter().filter(|(it, ..)| daemon.is_none_or(|(found, _)| found == *it))
    {
        text += &format!("\n# Add this to the configuration of {name}:\n");
        text.extend(lines.replace("ASN", &asn.to_string()).lines().map(|line| format!("#   {line}\n")));
    }
    text
}

/// A rate is usually printed rounded.
fn exactly(rate: Rate) -> String {
    Some(rate.to_string())
        .filter(|text| text.parse().ok() == Some(rate))
        .unwrap_or_else(|| format!("{}bit", rate.bps()))
}

/// JSON's escapes are also TOML's.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
