//! What options records tell of an exporter: its sampling rates, and the names of its interfaces.

use std::net::IpAddr;

use rustc_hash::FxHashMap;

use super::template::{Element, Record};
use super::{Domain, Pass};

/// What a sampling rate is stated for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    Sampler(u64),
    Template(u64),
    Interface(u32),
    All,
    /// Any sampler, for records that name none and that no other scope covers.
    Unnamed,
}

#[derive(Default)]
pub struct Options {
    /// By domain, and for the whole exporter too: line cards export the records, and the processor the options.
    rates: FxHashMap<(Option<IpAddr>, Option<u32>, Scope), f64>,
    names: FxHashMap<(Option<IpAddr>, u32), String>,
}

impl Options {
    pub fn len(&self) -> usize {
        self.rates.len() + self.names.len()
    }

    pub fn learn(&mut self, domain: Domain, record: &Record<'_>, pass: Pass) {
        /// No interface of Linux has a longer name, but one of another router may.
        const MAX_NAME_BYTES: usize = 64;
        let interface =
            record.nonzero(Element::Input).or(record.nonzero(Element::Output)).map(|it| it as u32);
        if let Some(rate) = record.sampling() {
            let scopes =
                match (record.number(Element::Sampler), record.nonzero(Element::TemplateId), interface) {
                    (Some(sampler), ..) => [Scope::Sampler(sampler), Scope::Unnamed],
                    (_, Some(template), _) => [Scope::Template(template), Scope::Unnamed],
                    (.., Some(interface)) => [Scope::Interface(interface), Scope::Unnamed],
                    _ => [Scope::All; 2],
                };
            for (id, scope) in
                [Some(domain.id), None].into_iter().flat_map(|id| scopes.map(|scope| (id, scope)))
            {
                pass.define(self.rates.entry((domain.exporter, id, scope)), rate);
            }
        }
        let name = record.bytes(Element::InterfaceName).split(|&byte| byte == 0).next().unwrap_or_default();
        if let Some(interface) = interface.filter(|_| (1..=MAX_NAME_BYTES).contains(&name.len())) {
            pass.define(
                self.names.entry((domain.exporter, interface)),
                String::from_utf8_lossy(name).trim().into(),
            );
        }
    }

    /// The sampling rate of a flow record that was measured on `interface`. `None` if its sampler is not described.
    pub fn sampling(
        &self,
        domain: Domain,
        template: u16,
        record: &Record<'_>,
        interface: u32,
    ) -> Option<f64> {
        let sampler = record.number(Element::Sampler);
        let is_unnamed = sampler.unwrap_or_default() == 0;
        let described = || {
            let scopes = [
                sampler.map(Scope::Sampler),
                Some(Scope::Template(template.into())),
                Some(Scope::Interface(interface)),
                Some(Scope::All),
            ];
            let scopes = scopes.into_iter().chain([sampler.is_none().then_some(Scope::Unnamed)]).flatten();
            let mut keys =
                scopes.flat_map(|scope| [Some(domain.id), None].map(|id| (domain.exporter, id, scope)));
            keys.find_map(|key| self.rates.get(&key).copied())
        };
        record.sampling().or_else(described).or(is_unnamed.then_some(1.0))
    }

    pub fn name(&self, exporter: Option<IpAddr>, interface: u32) -> Option<&str> {
        self.names.get(&(exporter, interface)).map(String::as_str)
    }
}
