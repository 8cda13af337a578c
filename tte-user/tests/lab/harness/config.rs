//! Configuration files for the lab.

use std::fmt;

use tte_lab::{Family, Link};

use super::CAPACITY;

/// Measures the primary and the backup, and protects one with the other. Each method adds lines to a section.
#[derive(Clone, Default)]
pub struct Config {
    top: String,
    dataplane: String,
    control: String,
    links: String,
    backups: String,
}

impl Config {
    /// Every setting has its default.
    pub fn standard(family: Family) -> Self {
        Self::default().link(Link::PRIMARY).link(Link::BACKUP).backup(Link::PRIMARY, Link::BACKUP, family)
    }

    /// Acts in 0.3 s, and releases in 1 s.
    pub fn quick(self) -> Self {
        self.control("interval = '100ms'\nlow-samples = 10")
    }

    pub fn top(self, lines: &str) -> Self {
        Self { top: self.top + lines + "\n", ..self }
    }

    pub fn dataplane(self, lines: &str) -> Self {
        Self { dataplane: self.dataplane + lines + "\n", ..self }
    }

    pub fn hook(self, hook: &str) -> Self {
        self.dataplane(&format!("hook = '{hook}'"))
    }

    pub fn control(self, lines: &str) -> Self {
        Self { control: self.control + lines + "\n", ..self }
    }

    pub fn link(self, link: Link) -> Self {
        self.link_with(&format!("interface = '{}'\ncapacity = '{}Mbit'", link.name, CAPACITY.0 / 1e6))
    }

    pub fn link_with(self, lines: &str) -> Self {
        Self { links: format!("{}[[link]]\n{lines}\n", self.links), ..self }
    }

    pub fn backup(self, protects: Link, link: Link, family: Family) -> Self {
        let (protects, interface, via) = (protects.name, link.name, link.neighbour(family));
        self.in_last_backup(&format!(
            "[[backup]]\nprotects = '{protects}'\ninterface = '{interface}'\nvia = '{via}'"
        ))
    }

    pub fn in_last_backup(self, lines: &str) -> Self {
        Self { backups: self.backups + lines + "\n", ..self }
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { top, dataplane, control, links, backups } = self;
        write!(f, "{top}[dataplane]\n{dataplane}[control]\n{control}{links}{backups}")
    }
}
