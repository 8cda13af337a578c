//! The chains of tte's tables.
//!
//! Before routing, a packet gets its uplink's mark: from its connection, or from its bucket if it begins one. Once it is routed it
//! loses the mark again, so that the operator's filters do not see it, and no tunnel passes it on to other packets.

use tte_core::control::BUCKETS;
use tte_engine::nat::{Choice, FORCED, MARK_MASK, SIGNATURE, SLOT_MASK, Setup, Slot, Uplink};
use tte_engine::system::{Family, Selector};

use super::expression::Verdict::{Accept, Drop, Goto, Jump, Return};
use super::expression::{Field, Rule, octets};

/// The set of the diverted buckets, and the chain whose rules count selective acknowledgements for each uplink.
pub const DIVERTED: &str = "diverted";
pub const SACKS: &str = "sacks";

/// After destination NAT and the operator's own marks, and before filters that check the reverse path.
const BEFORE_ROUTING: i32 = -90;
const FIRST: i32 = -300;
const STATE_ESTABLISHED: u32 = 2;
const STATE_NEW: u32 = 8;
const STATUS_CONFIRMED: u32 = 8;
const STATUS_SOURCE_NAT: u32 = 16;
const TCP: [u8; 1] = [libc::IPPROTO_TCP as u8];
const SYN: u8 = 2;
const NO_MARK: [u8; 4] = [0; 4];
const YES: [u8; 1] = [1];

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

fn has_signature(mark: Field) -> Rule {
    Rule::new().has(mark, SIGNATURE, SIGNATURE)
}

fn belongs_to(slot: Slot) -> Rule {
    Rule::new().has(Field::ConnectionMark, SLOT_MASK, slot.mark())
}

fn is_first() -> Rule {
    Rule::new().lacks(Field::State, STATE_NEW, 0).has(Field::Status, STATUS_CONFIRMED, 0)
}

/// A connection that can begin again on another uplink: masquerade ends it there, and its next packet is a new one's first.
fn may_begin_again(slot: Slot) -> Rule {
    belongs_to(slot).lacks(Field::Status, STATUS_SOURCE_NAT, 0).differs(Field::Protocol, &TCP)
}

fn unmark() -> Rule {
    has_signature(Field::Mark).set(Field::Mark, MARK_MASK, 0)
}

fn send_by(mark: u32, rule: Rule) -> Rule {
    rule.set(Field::Mark, MARK_MASK, mark).verdict(Accept)
}

fn begin_on(slot: Slot, rule: Rule) -> Rule {
    send_by(slot.mark(), rule.set(Field::ConnectionMark, MARK_MASK, slot.mark()))
}

/// Each address of an uplink that stands by.
fn addresses(setup: &Setup) -> impl Iterator<Item = (&Uplink, Family, Vec<u8>)> {
    let all = setup
        .uplinks
        .iter()
        .filter(|uplink| !uplink.is_lost)
        .flat_map(|uplink| uplink.addresses.iter().map(move |&it| (uplink, it)));
    all.map(|(uplink, address)| (uplink, Family::of(address), octets(address)))
}

/// The chains that keep connections on their uplinks, which are all of the owned table. It takes further rules for what arrives
/// and for the machine's own packets, if their connections have no uplink, and for all that is forwarded.
fn keeping(setup: &Setup, [arriving, own, forwarded]: [Vec<Rule>; 3]) -> Vec<Chain> {
    let lost = setup.uplinks.iter().filter(|uplink| uplink.is_lost && uplink.is_masqueraded);
    let release = lost.map(|uplink| may_begin_again(uplink.slot).verdict(Accept));
    let restore = setup.uplinks.iter().flat_map(|&Uplink { slot, ref name, .. }| {
        // What comes from the uplink is on its way in, and has the mark only for reverse-path filtering.
        let outwards = send_by(slot.mark() | FORCED, belongs_to(slot).not_named(Field::Input, name));
        [outwards, send_by(slot.mark(), belongs_to(slot))]
    });
    let restore_own = setup.uplinks.iter().flat_map(|&Uplink { slot, .. }| {
        // An ICMP error may be for either end.
        let is_answer = belongs_to(slot).is(Field::IsAnswer, &YES).lacks(Field::State, STATE_ESTABLISHED, 0);
        [send_by(slot.mark() | FORCED, is_answer), send_by(slot.mark(), belongs_to(slot))]
    });
    let is_remembered = || has_signature(Field::ConnectionMark);
    let arriving = [vec![is_remembered().verdict(Goto("restore"))], arriving].concat();
    // The machine's own packets keep a mark that they have, since WireGuard routes by the whole of it.
    let has_mark = Rule::new().differs(Field::Mark, &NO_MARK).verdict(Accept);
    let own = [vec![has_mark, is_remembered().verdict(Goto("restore_own"))], own].concat();
    vec![
        Chain {
            base: Some(("filter", libc::NF_INET_PRE_ROUTING, BEFORE_ROUTING)),
            ..chain("prerouting", arriving)
        },
        Chain { base: Some(("filter", libc::NF_INET_LOCAL_IN, FIRST)), ..chain("input", [unmark()]) },
        Chain { base: Some(("route", libc::NF_INET_LOCAL_OUT, BEFORE_ROUTING)), ..chain("output", own) },
        Chain {
            base: Some(("filter", libc::NF_INET_FORWARD, FIRST)),
            ..chain("forward", [vec![unmark()], forwarded].concat())
        },
        Chain {
            base: Some(("filter", libc::NF_INET_LOCAL_OUT, BEFORE_ROUTING + 1)),
            ..chain("routed_output", [unmark()])
        },
        chain("restore", release.chain(restore)),
        chain("restore_own", restore_own),
    ]
}

pub fn of_owned_table(setup: &Setup) -> Vec<Chain> {
    keeping(setup, Default::default())
}

pub fn of_table(setup: &Setup) -> Vec<Chain> {
    let of_bound_socket = addresses(setup).map(|(uplink, family, address)| {
        let rule = is_first().is(Field::ConnectionMark, &NO_MARK).family(family);
        begin_on(uplink.slot, rule.is(Field::Source(family), &address))
    });
    // The operator's rules may overwrite the connection's mark, but not the address that NAT has given it.
    let by_address = addresses(setup).map(|(uplink, family, address)| {
        let rule = Rule::new().family(family).is(Field::PublicAddress(family), &address);
        rule.verdict(Goto(&name_of("translated", uplink.slot)))
    });
    let arriving = by_address.chain([is_first().verdict(Goto("beginning"))]).collect();
    let forwarded = vec![
        Rule::new().is(Field::Protocol, &TCP).is(Field::HasSack, &YES).verdict(Jump(SACKS)),
        has_signature(Field::ConnectionMark).verdict(Goto("leaving")),
    ];
    let mut chains = keeping(setup, [arriving, of_bound_socket.collect(), forwarded]);
    chains.extend([
        beginning(setup),
        leaving(setup),
        chain(SACKS, setup.uplinks.iter().map(|it| Rule::new().named(Field::Output, &it.name).count())),
    ]);
    chains.extend(setup.choices.iter().enumerate().map(choice));
    chains.extend(setup.uplinks.iter().filter(|it| !it.addresses.is_empty()).map(translated));
    chains
}

fn name_of(kind: &str, slot: Slot) -> String {
    format!("{kind}_{}", slot.table())
}

/// A packet whose connection has an uplink's address, and not its mark. It is left alone if it will take that uplink anyway.
fn translated(&Uplink { slot, ref name, needs_source_mark, .. }: &Uplink) -> Chain {
    let leaves = Rule::new().not_named(Field::Input, name).not_named(Field::Route, name);
    let arrives =
        needs_source_mark.then(|| Rule::new().named(Field::Input, name).not_named(Field::RouteBack, name));
    chain(
        &name_of("translated", slot),
        [leaves].into_iter().chain(arrives).map(|rule| send_by(slot.mark(), rule)),
    )
}

/// The first packet of a connection.
fn beginning(setup: &Setup) -> Chain {
    let mut rules = Vec::from(
        [Field::Mark, Field::ConnectionMark].map(|mark| Rule::new().differs(mark, &NO_MARK).verdict(Accept)),
    );
    rules.extend(setup.has_ipsec.then(|| Rule::new().is(Field::WasDecrypted, &YES).verdict(Accept)));
    for Uplink { slot, name, standby, .. } in &setup.uplinks {
        let arrives = || Rule::new().named(Field::Input, name);
        let from_afar = |&family| begin_on(*slot, arrives().family(family).not_named(Field::RouteBack, name));
        rules.extend(standby.iter().map(from_afar).chain([arrives().verdict(Accept)]));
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
        |&source| begin_on(choice.backup, Rule::new().family(family).within(Field::Source(family), source));
    chain(&choice_name(place), choice.staying.iter().map(stays).chain(choice.sources.iter().map(goes)))
}

/// A forwarded packet of a connection that has an uplink.
fn leaving(setup: &Setup) -> Chain {
    let is_right = |it: &Uplink| {
        [Field::Output, Field::Input].map(|side| belongs_to(it.slot).named(side, &it.name).verdict(Accept))
    };
    let mut rules: Vec<_> = setup.uplinks.iter().flat_map(is_right).collect();
    // A route of its own or one of the operator's rules has sent it elsewhere, so the connection begins there.
    rules.push(is_first().set(Field::ConnectionMark, MARK_MASK, 0).verdict(Accept));
    rules.extend(setup.has_ipsec.then(|| Rule::new().is(Field::WillBeEncrypted, &YES).verdict(Accept)));
    let masqueraded = setup.uplinks.iter().filter(|uplink| uplink.is_masqueraded);
    rules.extend(masqueraded.map(|uplink| may_begin_again(uplink.slot).verdict(Accept)));
    // Its uplink has no route, and on another it would have the wrong address.
    rules.extend(
        setup.uplinks.iter().map(|other| Rule::new().named(Field::Output, &other.name).verdict(Drop)),
    );
    chain("leaving", rules)
}
