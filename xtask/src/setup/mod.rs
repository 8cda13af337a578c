//! Finds out what the machine lacks, says so, and installs that and nothing else.

mod apt;
mod ebpf;
mod frr;
mod unpack;

use std::fmt;

use anyhow::{Context, Result, bail};

use self::apt::Package;
pub use self::apt::{download, missing_for, update_package_lists};
use self::ebpf::Linker;
pub use self::frr::unpack_frr_10;
pub use self::unpack::unpack;
use crate::cargo::cargo;
use crate::shell::{Run, command, is_installed};

#[derive(Clone, Copy)]
pub enum Need {
    /// A compiler and a linker for eBPF.
    Ebpf,
    /// rustfmt and clippy.
    Lints,
    /// The tools that build the namespace lab.
    Lab,
    /// The tools with which tests disturb the lab.
    LabTests,
    /// FRR, which the lab runs as a peer.
    Frr,
    /// BIRD, another.
    Bird,
    /// A compiler for libFuzzer.
    Fuzz,
    /// What unpacks and starts the guests. QEMU and the kernels themselves are not installed.
    Vm,
    /// What makes the packages.
    Packaging,
}

#[derive(Default)]
pub struct Plan {
    packages: Vec<Package>,
    components: Vec<&'static str>,
    linker: Option<Linker>,
}

impl Plan {
    /// Looks at the machine, and changes nothing.
    pub fn new(needs: &[Need]) -> Result<Self> {
        let mut plan = Self::default();
        for need in needs {
            match need {
                Need::Ebpf => plan.linker = ebpf::plan(&mut plan.packages)?,
                Need::Lints => {
                    plan.want_component("fmt", "rustfmt");
                    plan.want_component("clippy", "clippy");
                }
                Need::Lab => {
                    plan.want_programs(&["ip", "tc"], "iproute2", "ip and tc, which build the lab");
                    plan.want_programs(&["ethtool"], "ethtool", "sets the offloads of the lab's links");
                    plan.want_programs(&["nft"], "nftables", "firewall rules and faults in the lab");
                }
                Need::Frr => {
                    plan.want_service("vtysh", ("frr", "frr"), "routers in the lab; its service is left off")
                }
                Need::Bird => plan.want_service(
                    "birdc",
                    ("bird2", "bird"),
                    "BGP routers in the lab; its service is left off",
                ),
                Need::Fuzz => plan.want_programs(&["c++"], "g++", "compiles libFuzzer"),
                Need::Vm => plan.want_programs(&["xz"], "xz-utils", "unpacks other kernels"),
                Need::Packaging => {
                    plan.want_programs(&["dpkg-deb"], "dpkg", "makes the .deb");
                    plan.want_programs(&["objdump"], "binutils", "tells which libraries tte needs");
                }
                Need::LabTests => {
                    plan.want_programs(&["ssh"], "openssh-client", "deploys to the lab's hosts");
                    plan.want_programs(&["iptables-legacy"], "iptables", "the older kind of firewall rules");
                    plan.want_programs(&["setpriv"], "util-linux", "setpriv, to run tte without privileges");
                    plan.want_programs(&["faketime"], "faketime", "steps the clock that tte sees");
                    plan.want_programs(&["gobgpd", "gobgp"], "gobgpd", "a BGP speaker in the lab");
                    plan.want_service("exabgp", ("exabgp", "exabgp"), "another; its service is left off");
                    plan.want_programs(&["tshark"], "tshark", "a second opinion on the protocols' messages");
                    plan.want_programs(&["tmux"], "tmux", "a terminal for tte top");
                    plan.want_service(
                        "promtool",
                        ("prometheus", "prometheus"),
                        "scrapes the metrics; its service is left off",
                    );
                    plan.want_programs(&["chromium"], "chromium", "opens the reports of tte replay");
                }
            }
        }
        Ok(plan)
    }

    pub fn is_empty(&self) -> bool {
        self.packages.is_empty() && self.components.is_empty() && self.linker.is_none()
    }

    pub fn install(&self) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        if !self.packages.is_empty() && !is_installed("apt-get") {
            bail!(
                "this machine has no apt. Install the equivalents of these, and try again:\n{self}{}",
                ebpf::WITHOUT_DEBIAN
            );
        }
        eprint!("xtask: installing\n{self}");
        if !self.packages.is_empty() {
            apt::install(&self.packages)?;
        }
        if !self.components.is_empty() {
            let added = command("rustup").args(["component", "add"]).args(&self.components).run();
            added.with_context(|| {
                format!("install {} the way that Rust was", self.components.join(" and "))
            })?;
        }
        self.linker.as_ref().map_or(Ok(()), Linker::install)
    }

    fn want_programs(&mut self, programs: &[&str], package: &str, purpose: &'static str) {
        if !programs.iter().copied().all(is_installed) {
            self.packages.push(Package::new(package, purpose));
        }
    }

    fn want_service(
        &mut self,
        program: &str,
        (package, service): (&str, &'static str),
        purpose: &'static str,
    ) {
        if !is_installed(program) {
            self.packages.push(Package { service: Some(service), ..Package::new(package, purpose) });
        }
    }

    fn want_component(&mut self, subcommand: &str, component: &'static str) {
        if cargo(subcommand).arg("--version").probe().is_none() {
            self.components.push(component);
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |source: &str, name: &str, purpose: &str| writeln!(f, "  {source:7}{name:26}{purpose}");
        for package in &self.packages {
            row("apt", &package.name, package.purpose)?;
        }
        for component in &self.components {
            row("rustup", component, "checks the source")?;
        }
        if self.linker.is_some() {
            row("cargo", &format!("bpf-linker {}", Linker::VERSION), "links eBPF; takes minutes to compile")?;
        }
        Ok(())
    }
}
