//! A proposal as a commented file.

use std::path::Path;

use super::{Backup, Link, MAX_PREFIXES, Proposal};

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
# With FRR's fast reroute, tte can take the backups from there:
# [[backup]]
# protects = \"LINK\"
# from = \"frr\"

# For Prometheus:
# [metrics]
# listen = \"127.0.0.1:9464\"
";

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
    text + TAIL
}

fn link(Link { interface, speed, routes }: &Link) -> String {
    let capacity = match speed {
        Some(speed) => {
            format!("# capacity = \"{speed}\"    # the port's speed; set it if the real limit is lower")
        }
        None => "capacity = \"1Gbit\"    # A GUESS, since the port reports no speed: correct it".to_owned(),
    };
    format!("\n[[link]]    # routes: {routes}\ninterface = {}\n{capacity}\n", string(interface))
}

fn backup(Backup { protects, interface, via, prefixes, stray }: &Backup) -> String {
    let mut lines = vec![
        "[[backup]]".to_owned(),
        format!("protects = {}", string(protects)),
        format!("interface = {}", string(interface)),
        format!("via = \"{}\"", via.map_or_else(|| "NEIGHBOUR".to_owned(), |via| via.to_string())),
    ];
    let doubt = match prefixes.len() {
        0 => format!("No route of {protects} has a second next hop."),
        1..=MAX_PREFIXES => {
            let prefixes: Vec<_> = prefixes.iter().map(|prefix| format!("\"{prefix}\"")).collect();
            lines.push(format!("prefixes = [{}]", prefixes.join(", ")));
            let Some(stray) = stray else {
                return format!(
                    "\n# The routing table has this next hop too for these prefixes.\n{}\n",
                    lines.join("\n")
                );
            };
            format!("These prefixes have this next hop too, but {stray} within them does not.")
        }
        count => format!("{count} prefixes of {protects} have this next hop too."),
    };
    format!(
        "\n# {doubt} Remove the comment signs if this neighbour\n\
         # reaches all of the link's destinations without sending them back here.\n# {}\n",
        lines.join("\n# ")
    )
}

/// JSON's escapes are also TOML's.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
