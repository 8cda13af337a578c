//! The watched daemon's BGP neighbour and its PCE, on the loopback of its router.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{Daemon, Installation, Namespace, Process, wait_for};

/// What the watched daemon needs for them. No label is advertised, so its LSP stays down.
pub const CONFIG: &str = "\
[bgp]\nasn = 65001\nrouter-id = '10.255.0.1'\nlisten = '127.0.0.1:179'
[[bgp.neighbor]]\naddress = '127.0.0.2'\npassive = true\nvalidate = false
[pcep]\npeer = '127.0.0.1'
[[backup]]\nprotects = 'to2'\nfrom = 'pce'\nname = 'lsp'\nendpoint = '10.255.0.2'\n";

const ANNOUNCER: &str = "\
[bgp]\nasn = 65001\nrouter-id = '10.255.0.9'
[[bgp.neighbor]]\naddress = '127.0.0.1'\nlocal-address = '127.0.0.2'
[[rule]]\nfamily = 'ipv4'\nprotocol = 'udp'\nmark = 8\n";
const PCE: &str = "[pce]\nlisten = '127.0.0.1'\n[[pce.peer]]\naddress = '127.0.0.1'\n";
const RULES: u16 = 50;

/// Both are killed when this is dropped.
pub struct Peers {
    _announcer: (Process, Installation),
    _pce: Daemon,
}

impl Peers {
    /// One rule marks all traffic, and the others are for the ports from `first_port`.
    pub fn start(binary: &Path, router: &Namespace, first_port: u16) -> Result<Self> {
        let rule = |n| {
            format!(
                "[[rule]]\nfamily = 'ipv4'\nprotocol = 'tcp'\nport = {}\ndiscard = true\n",
                first_port + n
            )
        };
        let files =
            Installation::new(binary, &(ANNOUNCER.to_owned() + &(1..RULES).map(rule).collect::<String>()))?;
        let mut announce = router.command(binary);
        announce
            .args(["flowspec", "announce"])
            .arg(files.config())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let pce = Daemon::start(Installation::new(binary, PCE)?.for_pce(), router)?;
        Ok(Self { _announcer: (Process::spawn(announce)?, files), _pce: pce })
    }

    /// Waits until `daemon` has both sessions and all rules, or has none.
    pub fn until_known(daemon: &Daemon, present: bool) -> Result<()> {
        let show = |what: &str| -> Result<Value> { daemon.ask(&["show", what, "--json"])?.json() };
        wait_for("the sessions with the peers", || {
            let (rules, session) = (show("rules")?["rules"].take(), show("lsps")?["sessions"][0].take());
            let count = rules.as_array().map_or(0, Vec::len);
            ensure!(count == if present { RULES.into() } else { 0 }, "there are {count} rules");
            ensure!((session["state"] == "up") == present, "the session with the PCE is {session}");
            Ok(())
        })
    }
}
