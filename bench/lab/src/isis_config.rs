//! FRR's configuration for IS-IS.

use std::fmt::{self, Write};

/// The configuration of an IS-IS router of level 2 that converges within seconds.
#[derive(Clone, Debug)]
pub struct IsisConfig {
    number: u16,
    pub(crate) hostname: String,
    router: String,
    interfaces: String,
}

impl IsisConfig {
    /// The name of the routing process, as in `router isis lab`.
    pub const PROCESS: &str = "lab";

    /// A router whose system ID ends in `number`, and which advertises the addresses of `lo`.
    pub fn new(number: u16, hostname: &str) -> Self {
        let config =
            Self { number, hostname: hostname.into(), router: String::new(), interfaces: String::new() };
        config.interface("lo", "isis passive")
    }

    /// Its system ID, such as `0000.0000.0001`.
    pub fn system_id(&self) -> String {
        format!("0000.0000.{:04}", self.number)
    }

    /// Runs IS-IS point-to-point on an interface.
    pub fn link(self, interface: &str, metric: u32) -> Self {
        self.interface(interface, &format!("isis network point-to-point\nisis metric {metric}"))
    }

    /// Runs IS-IS on an interface, with further lines. It may be named more than once.
    pub fn interface(mut self, interface: &str, lines: &str) -> Self {
        let process = Self::PROCESS;
        let _ = writeln!(
            self.interfaces,
            "interface {interface}\nip router isis {process}\nipv6 router isis {process}\n\
             isis hello-interval 1\nisis csnp-interval 2\nisis psnp-interval 1\n{lines}\nexit"
        );
        self
    }

    /// Adds lines under `router isis`.
    pub fn router(mut self, lines: &str) -> Self {
        let _ = writeln!(self.router, "{lines}");
        self
    }
}

impl fmt::Display for IsisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { router, interfaces, .. } = self;
        writeln!(f, "router isis {}", Self::PROCESS)?;
        writeln!(f, "is-type level-2-only\nlsp-gen-interval 1\nspf-interval 1")?;
        write!(f, "net 49.0001.{}.00\n{router}exit\n{interfaces}", self.system_id())
    }
}
