//! Finds the new connections that may be routed by a backup, because NAT gives them an address of its own there.

use std::net::IpAddr;
use std::sync::PoisonError;

use ipnet::IpNet;

use super::bdd::{Bdd, Diagrams};
use super::compare::{Comparison, Difference, Journeys, compare};
use super::distinctions::inputs;
use super::egress::{is_link_local, path_by};
use super::path::{Device, Question, octets};
use super::ruleset::{Field, Place};
use super::state::MAX_ANSWERS;
use super::symbols::Packet;
use super::widening::includes;
use crate::system::distinction::{Cause, Distinction};
use crate::system::family::Family;
use crate::system::interface::Interface;
use crate::system::kernel_state::KernelState;
use crate::system::selector::{Origin, Selector};

/// What a rule for NAT often names, besides the router's own subnets: RFC 1918, RFC 6598 and RFC 4193.
const USUAL_SOURCES: [&str; 7] =
    ["0.0.0.0/0", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "::/0", "fc00::/7"];

/// That of the second uplink.
const SOME_MARK: u32 = 0xd200_0000;

/// The forwarded connections that may begin on a backup, by their first packet as it is routed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Translatable {
    /// Never empty.
    pub sources: Vec<IpNet>,
    /// Those among them that the backup would not translate, or that only one of the two paths lets through.
    pub staying: Vec<Distinction>,
    /// Whether masquerade translates them all. It ends a connection whose packets leave by another interface.
    pub is_masqueraded: bool,
}

/// All that the answer depends on, besides the rules.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Inquiry {
    question: Question,
    inputs: Vec<Device>,
    /// The widest first.
    sources: Vec<IpNet>,
}

impl Translatable {
    /// Whether some connections from a subnet on an interface may.
    pub fn includes(&self, subnet: IpNet, ifindex: u32) -> bool {
        let all = Selector {
            source: Some(subnet),
            origin: Some(Origin::Interface(ifindex)),
            ..Selector::default()
        };
        let is_untranslated = |it: &Distinction| it.cause.is_nat() && includes(&it.selector, &all);
        self.sources.iter().any(|source| source.contains(&subnet))
            && !self.staying.iter().any(is_untranslated)
    }
}

/// `None` if the backup translates nothing to another address than the link does.
pub fn translatable(
    kernel: &KernelState,
    [link, backup]: [&Interface; 2],
    via: Option<IpAddr>,
    family: Family,
) -> Option<Translatable> {
    let (shared, survey) = (&*kernel.firewall.shared, kernel.firewall.survey(family));
    let subnets = kernel.interfaces.values().flat_map(|it| &it.addresses).map(IpNet::trunc);
    let sources = subnets.chain(USUAL_SOURCES.into_iter().filter_map(|it| it.parse().ok()));
    let mut sources: Vec<_> =
        sources.filter(|it| Family::of(it.addr()) == family && !is_link_local(&it.addr())).collect();
    sources.sort_unstable_by_key(|source| (source.prefix_len(), *source));
    let question = Question {
        link: path_by(kernel, link, None, family),
        backup: path_by(kernel, backup, via, family),
        family,
        ipsec: kernel.ipsec,
    };
    let inputs = inputs(kernel).into_iter().filter(|it| it.index != link.index && it.index != backup.index);
    let mut answers = shared.translatable.lock().unwrap_or_else(PoisonError::into_inner);
    if answers.len() >= MAX_ANSWERS {
        answers.clear();
    }
    let answer = |Inquiry { question, inputs, sources }: &Inquiry| {
        compare(&shared.tables, survey, question, inputs, |it, journeys| judge(it, journeys, sources)).ok()?
    };
    answers.entry(Inquiry { question, inputs: inputs.collect(), sources }).or_insert_with_key(answer).clone()
}

fn judge(
    comparison: &mut Comparison<'_>,
    journeys: &[Journeys; 2],
    candidates: &[IpNet],
) -> Option<Translatable> {
    let [link, backup] = journeys[0].each_ref().map(|journey| &journey.at_end);
    let source = Place::source(comparison.question.family);
    let readdressed = comparison.differ(&link.packet, &backup.packet, source);
    let symbols = &mut comparison.symbols;
    // tte leaves alone the connections that the firewall has marked before routing.
    let (mark, beginning, source_bits) =
        (symbols.original(Place::MARK), symbols.beginning(), symbols.original(source));
    let connection_mark = symbols.original(Field::ConnectionMark.place(size_of::<u32>()));
    let sets = &mut symbols.sets;
    // On the backup a connection has a mark of tte's from its first packet on.
    let [link_drops, backup_drops] = [link, backup].map(|it| given(sets, it.dropped, &connection_mark, 0));
    let [drops_marked, translated] =
        [backup.dropped, backup.source_translated].map(|it| given(sets, it, &connection_mark, SOME_MARK));
    let unmarked = sets.within(&mark, &[], &[]);
    let offered = sets.and(beginning, unmarked);
    let translated = sets.and(translated, readdressed);
    let is_masqueraded = sets.without(backup.source_translated, backup.masqueraded) == Bdd::NONE;
    let translated = sets.and(translated, offered);
    let variables: Vec<_> = source_bits.iter().map(|&bit| sets.variable_of(bit)).collect();
    let translated_sources = sets.project(translated, &|it| variables.contains(&it));

    let (mut sources, mut chosen) = (Vec::<IpNet>::new(), Bdd::NONE);
    // No client has an address of an uplink, which masquerade leaves as it is.
    let own = comparison.question.backup.addresses.iter().chain(&comparison.question.link.addresses);
    let own = comparison.with_source_in(&own.map(|&it| [it, it].map(octets)).collect::<Vec<_>>());
    for &candidate in candidates {
        let packets = comparison.with_source_in(&[[candidate.network(), candidate.broadcast()].map(octets)]);
        let sets = &mut comparison.symbols.sets;
        let packets = sets.without(packets, own);
        let is_translated = packets != Bdd::NONE && sets.without(packets, translated_sources) == Bdd::NONE;
        if is_translated && !sources.iter().any(|wider| wider.contains(&candidate)) {
            sources.push(candidate);
            chosen = sets.or(chosen, packets);
        }
    }
    sources.first()?;

    let sets = &mut comparison.symbols.sets;
    let (judged, dropped) = (sets.xor(link_drops, backup_drops), sets.and(link_drops, drops_marked));
    let by_mark = sets.xor(backup_drops, drops_marked);
    let arriving = sets.and(offered, chosen);
    let arriving = sets.without(arriving, dropped);
    let [untranslated, by_mark, judged] =
        [sets.without(arriving, translated), sets.and(arriving, by_mark), sets.and(arriving, judged)].map(
            |packets| {
                let [transit, local] = [(packets, arriving), (Bdd::NONE, Bdd::NONE)]
                    .map(|(packets, arriving)| Difference { packets, arriving, look: Packet::default() });
                comparison.describe([&transit, &local], journeys, [Bdd::NONE; 2])
            },
        );
    let cause = Cause::Untranslated { interface: comparison.question.backup.interface().name.clone() };
    let untranslated = untranslated.into_iter().map(|it| Distinction { cause: cause.clone(), ..it });
    let by_mark = by_mark.into_iter().map(|it| Distinction { cause: Cause::ConnectionMark, ..it });
    Some(Translatable {
        sources,
        staying: untranslated.chain(by_mark).chain(judged).collect(),
        is_masqueraded,
    })
}

/// What a set of packets is when the bits of a mark have this value.
fn given(sets: &mut Diagrams, packets: Bdd, mark: &[Bdd], value: u32) -> Bdd {
    let variables: Vec<_> = mark.iter().map(|&bit| sets.variable_of(bit)).collect();
    let has_it = sets.within(mark, &value.to_ne_bytes(), &value.to_ne_bytes());
    let packets = sets.and(packets, has_it);
    sets.project(packets, &|it| !variables.contains(&it))
}
