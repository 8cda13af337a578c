//! The chains of tte's tables.
//!
//! Before routing, a packet gets its uplink's mark: from its connection, or from its bucket if it begins one. After routing,
//! the connection remembers the uplink that the packet really takes, and the packet loses the mark again. A packet that stays
//! at home meets two rules before routing and two after.

use tte_core::control::BUCKETS;
use tte_engine::nat::{Choice, MARK_MASK, SIGNATURE, SIGNATURE_MASK, Setup, Slot, Uplink};
use tte_engine::system::{Family, Selector};

use super::expression::Verdict::{Accept, Drop, Goto, Jump, Return};
use super::expression::{Field, Rule, octets};

/// The set of the diverted buckets, and the chain whose rules count selective acknowledgements for each uplink.
pub const DIVERTED: &str = "diverted";
pub const SACKS: &str = "sacks";

/// After destination NAT and the operator's own marks, and before filters that check the reverse path.
const BEFORE_ROUTING: i32 = -90;
/// Before source NAT, since masquerade ends a connection that leaves by another interface.
const AFTER_ROUTING: i32 = 99;
const STATE_NEW: u32 = 8;
const STATUS_CONFIRMED: u32 = 8;
const TCP: [u8; 1] = [libc::IPPROTO_TCP as u8];
const SYN: u8 = 2;
const NO_MARK: [u8; 4] = [0; 4];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    pub name: String,
    /// The type, the hook and the priority of a base chain.
    pub base: Option<(&'static str, i32, i32)>,
    pub rules: Vec<Rule>,
}

fn chain(name: &str, rules: impl IntoIterator<Item = Rule>) -> Chain {
    Chain { name: name.to_owned(), base: None, rules: rules.into_iter().collect() }
}

fn prerouting(rules: impl IntoIterator<Item = Rule>) -> Chain {
    Chain { base: Some(("filter", libc::NF_INET_PRE_ROUTING, BEFORE_ROUTING)), ..chain("prerouting", rules) }
}

/// The machine's own packets keep a mark that they have, since WireGuard routes by the whole of it.
fn output(rules: impl IntoIterator<Item = Rule>) -> Chain {
    let first = [
        Rule::new().differs(Field::Mark, &NO_MARK).verdict(Accept),
        is_remembered().verdict(Goto("restore")),
    ];
    Chain {
        base: Some(("route", libc::NF_INET_LOCAL_OUT, BEFORE_ROUTING)),
        ..chain("output", first.into_iter().chain(rules))
    }
}

fn is_remembered() -> Rule {
    Rule::new().has(Field::ConnectionMark, SIGNATURE_MASK, SIGNATURE)
}

fn is_new() -> Rule {
    Rule::new().lacks(Field::State, STATE_NEW, 0)
}

fn is_first() -> Rule {
    is_new().has(Field::Status, STATUS_CONFIRMED, 0)
}

fn send_by(slot: Slot, rule: Rule) -> Rule {
    rule.set(Field::Mark, MARK_MASK, slot.mark()).verdict(Accept)
}

fn remember(slot: Slot, rule: Rule) -> Rule {
    rule.set(Field::ConnectionMark, MARK_MASK, slot.mark())
}

fn restore(setup: &Setup) -> Chain {
    let rule =
        |it: &Uplink| send_by(it.slot, Rule::new().has(Field::ConnectionMark, MARK_MASK, it.slot.mark()));
    chain("restore", setup.uplinks.iter().map(rule))
}

/// The chains that keep connections on their uplinks while the main table is gone.
pub fn of_owned_table(setup: &Setup) -> Vec<Chain> {
    vec![prerouting([is_remembered().verdict(Goto("restore"))]), output([]), restore(setup)]
}

pub fn of_table(setup: &Setup) -> Vec<Chain> {
    let addresses =
        || setup.uplinks.iter().flat_map(|uplink| uplink.addresses.iter().map(move |&it| (uplink, it)));
    let of_own_socket = addresses().map(|(uplink, address)| {
        let family = Family::of(address);
        let rule = is_first().is(Field::ConnectionMark, &NO_MARK).family(family);
        send_by(uplink.slot, rule.is(Field::Source(family), &octets(address)))
    });
    // The operator's rules may overwrite the connection's mark, but not the address that NAT has given it.
    let by_address = addresses().map(|(uplink, address)| {
        let rule = Rule::new()
            .family(Family::of(address))
            .is(Field::PublicAddress(Family::of(address)), &octets(address));
        send_by(uplink.slot, rule.not_named(Field::Input, &uplink.name).not_named(Field::Route, &uplink.name))
    });
    let leaving = setup.uplinks.iter().map(|it| {
        Rule::new().has(Field::Mark, MARK_MASK, it.slot.mark()).verdict(Goto(&leaving_name(it.slot)))
    });
    let postrouting = [
        Rule::new().is(Field::Protocol, &TCP).is(Field::HasSack, &[1]).verdict(Jump(SACKS)),
        Rule::new().has(Field::Mark, SIGNATURE_MASK, SIGNATURE).verdict(Goto("leaving")),
    ];
    let mut chains = vec![
        prerouting([
            Rule::new().differs(Field::ConnectionMark, &NO_MARK).verdict(Goto("marked")),
            is_first().verdict(Goto("beginning")),
        ]),
        output(of_own_socket),
        Chain {
            base: Some(("filter", libc::NF_INET_POST_ROUTING, AFTER_ROUTING)),
            ..chain("postrouting", postrouting)
        },
        chain("marked", [Rule::new().verdict(Jump("restore"))].into_iter().chain(by_address)),
        restore(setup),
        beginning(setup),
        chain("leaving", leaving),
        chain(SACKS, setup.uplinks.iter().map(|it| Rule::new().named(Field::Output, &it.name).count())),
    ];
    chains.extend(setup.choices.iter().enumerate().map(choice));
    chains.extend(setup.uplinks.iter().map(|uplink| leaving_by(uplink, setup)));
    chains
}

/// The first packet of a connection that has no mark.
fn beginning(setup: &Setup) -> Chain {
    let mut rules = vec![Rule::new().differs(Field::Mark, &NO_MARK).verdict(Accept)];
    for Uplink { slot, name, standby, .. } in &setup.uplinks {
        let arrives = || Rule::new().named(Field::Input, name);
        rules.extend(standby.iter().map(|&family| send_by(*slot, remember(*slot, arrives().family(family)))));
        rules.push(arrives().verdict(Accept));
    }
    // Connection tracking has lost such a connection, and it can go on only where it was.
    rules.push(Rule::new().is(Field::Protocol, &TCP).has_bits(Field::TcpFlags, &[SYN], &[0]).verdict(Accept));
    // The key goes through the mark, since `nft` could not load a saved rule that looks a hash up in a set.
    for (place, Choice { link, family, .. }) in setup.choices.iter().enumerate() {
        let hashed =
            Rule::new().family(*family).mark_with_bucket(*family, BUCKETS as u32, Setup::first_key(place));
        let diverted = hashed.member_of(Field::Mark, DIVERTED).clear_mark();
        rules.extend([
            diverted.named(Field::Route, link).verdict(Jump(&choice_name(place))),
            Rule::new().clear_mark(),
        ]);
    }
    chain("beginning", rules)
}

fn choice_name(place: usize) -> String {
    format!("choice_{place}")
}

/// A connection whose bucket is diverted.
fn choice((place, choice): (usize, &Choice)) -> Chain {
    let family = choice.family;
    let stays = |(selector, input): &(Selector, Option<String>)| {
        let mut rule = Rule::new().family(family);
        if let Some(input) = input {
            rule = rule.named(Field::Input, input);
        }
        for (field, prefix) in
            [(Field::Source(family), selector.source), (Field::Destination(family), selector.destination)]
        {
            rule = rule.within(field, prefix.unwrap_or(family.default_route()));
        }
        if let Some(protocol) = selector.protocol {
            rule = rule.is(Field::Protocol, &[protocol]);
        }
        for (field, ports) in [
            (Field::SourcePort, &selector.source_ports),
            (Field::DestinationPort, &selector.destination_ports),
        ] {
            rule = ports.iter().fold(rule, |rule, ports| rule.ports(field, ports));
        }
        rule.verdict(Return)
    };
    let goes =
        |&source| send_by(choice.backup, Rule::new().family(family).within(Field::Source(family), source));
    chain(&choice_name(place), choice.staying.iter().map(stays).chain(choice.sources.iter().map(goes)))
}

fn leaving_name(slot: Slot) -> String {
    format!("leaving_{}", slot.table())
}

/// A routed packet with an uplink's mark. A tunnel would pass that on to its outer packets, so it ends here.
fn leaving_by(Uplink { slot, name, .. }: &Uplink, setup: &Setup) -> Chain {
    let mut rules = vec![Rule::new().set(Field::Mark, MARK_MASK, 0)];
    rules.extend(
        [Field::Output, Field::Input]
            .map(|side| remember(*slot, Rule::new().named(side, name)).verdict(Accept)),
    );
    // One of the operator's rules has routed it elsewhere, and another may have copied the mark.
    rules.push(is_first().set(Field::ConnectionMark, MARK_MASK, 0).verdict(Accept));
    // Its uplink has no route, and on another it would have the wrong address.
    let others = setup.uplinks.iter().filter(|other| other.slot != *slot);
    let is_own = || Rule::new().has(Field::ConnectionMark, MARK_MASK, slot.mark());
    rules.extend(others.map(|other| is_own().named(Field::Output, &other.name).verdict(Drop)));
    chain(&leaving_name(*slot), rules)
}
