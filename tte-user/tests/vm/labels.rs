//! MPLS, with the kernel as the far end and as the measure of each byte.

use anyhow::{Context, Result, ensure};
use tte_lab::{Family, Link, wait_for};

use crate::harness::{Config, Lab, Tte};
use crate::oracle::{Frames, LABEL_TTL, Oracle, PROBES, compare, set_ttl};
use crate::support::{Hook, prefix, reload, surge};

/// The backup's stack.
const BYPASS: &[u32] = &[100, 101];

/// A flow, by the labels with which it arrives and those that the router's route gives it.
#[derive(Clone, Copy, Debug)]
struct Case {
    family: Family,
    incoming: &'static [u32],
    outgoing: &'static [u32],
}

const CASES: [Case; 7] = [
    Case { family: Family::V4, incoming: &[], outgoing: &[] },
    Case { family: Family::V6, incoming: &[], outgoing: &[] },
    Case { family: Family::V4, incoming: &[], outgoing: &[200, 201] },
    Case { family: Family::V4, incoming: &[300], outgoing: &[200] },
    Case { family: Family::V6, incoming: &[301, 201], outgoing: &[200, 202] },
    Case { family: Family::V6, incoming: &[302, 201], outgoing: &[] },
    Case { family: Family::V4, incoming: &[303], outgoing: &[] },
];

impl Case {
    /// The `ip` command that routes the flow over `link`, under `tunnel`.
    fn route(self, link: Link, tunnel: &[u32]) -> String {
        let (via, labels) = (link.neighbour(self.family), [tunnel, self.outgoing].concat());
        match self.incoming.first() {
            None => {
                format!("ip route replace {} {} via {via}", prefix(self.family), stack("encap mpls", &labels))
            }
            Some(label) => {
                let family = if self.family == Family::V4 { "inet" } else { "inet6" };
                format!("ip -M route replace {label} {} via {family} {via}", stack("as", &labels))
            }
        }
    }

    fn flow(self) -> String {
        self.incoming
            .first()
            .map_or_else(|| prefix(self.family).to_string(), |label| format!("label:{label}"))
    }

    fn run(self, lab: &Lab, tte: &Tte, oracle: &Oracle, hook: Hook, tunnel: &[u32]) -> Result<()> {
        let Self { family, incoming, outgoing } = self;
        let (push, router) = (stack("encap mpls", incoming), Link::INGRESS.router(family));
        lab.sender.ip(&format!("route replace {} {push} via {router}", prefix(family)))?;
        lab.router.sh(&self.route(Link::PRIMARY, &[]))?;
        let traffic = surge(lab, family)?;
        hook.until_used(tte)?;
        let flows = tte.flows()?;
        ensure!(
            flows.iter().any(|flow| flow["flow"] == self.flow() && flow["diverted_share"] != 0.0),
            "{flows:?}"
        );
        let by_tte = oracle.probe(lab, family, incoming)?;
        drop(traffic);

        lab.router.sh(&self.route(Link::BACKUP, tunnel))?;
        let mut by_kernel = oracle.probe(lab, family, incoming)?;
        if hook == Hook::Tc && incoming.len() == 1 && outgoing.is_empty() {
            // The pop on the way to the primary has handed its TTL down.
            let ip = 14 + 4 * tunnel.len();
            by_kernel.values_mut().for_each(|frame| set_ttl(&mut frame[ip..], LABEL_TTL - 1));
        }
        compare(&by_tte, &by_kernel)
    }
}

/// Labels as `ip route` takes them after `keyword`, or nothing.
fn stack(keyword: &str, labels: &[u32]) -> String {
    let labels: Vec<_> = labels.iter().map(u32::to_string).collect();
    if labels.is_empty() { String::new() } else { format!("{keyword} {}", labels.join("/")) }
}

/// A lab whose receiver pops every label that the router sends.
fn mpls_lab() -> Result<Lab> {
    let lab = Lab::new(Family::V4)?;
    for (namespace, inputs) in [(&lab.router, &["in0"][..]), (&lab.receiver, &["lo", "pri", "bak"])] {
        namespace.sysctl("net.mpls.platform_labels", "1000")?;
        inputs.iter().try_for_each(|name| namespace.sysctl(&format!("net.mpls.conf.{name}.input"), "1"))?;
    }
    lab.receiver
        .sh("for label in 100 101 200 201 202; do echo route add $label dev lo; done | ip -M -batch -")?;
    Ok(lab)
}

fn config(hook: Hook, backup: &str) -> Config {
    let config = Config::standard(Family::V4).quick().hook(hook.name());
    config.in_last_backup(backup)
}

#[test]
fn labelled_traffic_and_sr_mpls_backups_relieve_the_link_with_the_kernels_own_bytes() -> Result<()> {
    let lab = mpls_lab()?;
    let bypass = format!("labels = {BYPASS:?}\nlabelled = true\nprefixes = ['0.0.0.0/0', '::/0']");
    let tte = Tte::start(&lab, &config(Hook::Xdp, &bypass))?;
    let oracle = Oracle::new(&lab)?;
    for hook in Hook::ALL {
        // A parallel link to the same neighbour needs no tunnel.
        for (backup, tunnel, cases) in [(&*bypass, BYPASS, &CASES[..]), ("labelled = true", &[], &CASES[6..])]
        {
            reload(&tte, &config(hook, backup))?;
            for case in cases {
                let outcome = case.run(&lab, &tte, &oracle, hook, tunnel);
                outcome.with_context(|| format!("{case:?} under {tunnel:?} at the {hook:?} hook"))?;
            }
        }
    }
    forwards_everything_as_the_kernel(&lab, &tte, &oracle)
}

/// Here the routes themselves lead over the backup's link, and nothing is diverted.
fn forwards_everything_as_the_kernel(lab: &Lab, tte: &Tte, oracle: &Oracle) -> Result<()> {
    let probe_all = |config: Config| -> Result<Vec<Frames>> {
        reload(tte, &config)?;
        let probe = |case: &Case| {
            lab.router.sh(&case.route(Link::BACKUP, &[]))?;
            // Its answer shows that the daemon has had a turn.
            tte.status()?;
            oracle.probe(lab, case.family, case.incoming)
        };
        CASES.iter().map(probe).collect()
    };
    let by_kernel = probe_all(config(Hook::Tc, ""))?;
    wait_for("XDP to forward every probe", || {
        let before = tte.counter("xdp-redirected")?;
        let by_tte = probe_all(config(Hook::Xdp, "").dataplane("forward = 'all'"))?;
        let forwarded = tte.counter("xdp-redirected")? - before;
        ensure!(forwarded >= CASES.len() as u64 * u64::from(PROBES), "it forwarded {forwarded}");
        Ok(by_tte)
    })?
    .iter()
    .zip(&by_kernel)
    .try_for_each(|(by_tte, by_kernel)| compare(by_tte, by_kernel))
}
