//! Which rule a packet meets first.

use std::borrow::Borrow;
use std::cmp::Ordering;

use super::{Condition, Pattern, Rule, Term};

/// The index of each rule with each priority that it can have: the highest priority first, then the standard
/// order of filters, then rules with a schedule, then the order in `rules`. Time only decides which of them act.
pub fn ranking<R: Borrow<Rule>>(rules: &[R]) -> Vec<(usize, u8)> {
    let rule = |index: usize| rules[index].borrow();
    let mut ranked: Vec<_> = (0..rules.len())
        .flat_map(|index| rule(index).priorities().into_iter().map(move |at| (index, at)))
        .collect();
    ranked.sort_by(|&(a, a_priority), &(b, b_priority)| {
        let always = |index| rule(index).schedules.is_empty();
        b_priority
            .cmp(&a_priority)
            .then_with(|| filter_order(rule(a), rule(b)))
            .then(always(a).cmp(&always(b)))
    });
    ranked
}

/// `Less` if `a` comes first. FlowSpec v2 goes by order number, then puts IP before L2; the rest is RFC 8955
/// section 5.1 and RFC 8956 section 4, with the schedule as the last component.
pub fn standard_order(a: &Rule, b: &Rule) -> Ordering {
    filter_order(a, b).then_with(|| longer_first(&a.schedules, &b.schedules, Ord::cmp))
}

fn filter_order(a: &Rule, b: &Rule) -> Ordering {
    let class = |rule: &Rule| (rule.order.is_none(), rule.order, rule.filter.has_l2());
    let components = || {
        longer_first(&a.filter.conditions, &b.filter.conditions, |a, b| {
            a.0.cmp(b.0).then_with(|| conditions(a.1, b.1))
        })
    };
    class(a).cmp(&class(b)).then_with(components).then_with(|| b.filter.family.cmp(&a.filter.family))
}

fn conditions(a: &Condition, b: &Condition) -> Ordering {
    match (a, b) {
        (Condition::Pattern(a), Condition::Pattern(b)) => patterns(*a, *b),
        (Condition::Terms(a), Condition::Terms(b)) => {
            longer_first(Term::encode(a), Term::encode(b), |a, b| a.cmp(&b))
        }
        (Condition::Pattern(_), Condition::Terms(_)) => Ordering::Less,
        (Condition::Terms(_), Condition::Pattern(_)) => Ordering::Greater,
    }
}

fn patterns(a: Pattern, b: Pattern) -> Ordering {
    let common = a.mask() & b.mask();
    (a.offset(), a.bits() & common, b.length()).cmp(&(b.offset(), b.bits() & common, a.length()))
}

/// Lexicographic order, except that a sequence comes before its own beginning.
fn longer_first<I: IntoIterator>(a: I, b: I, compare: impl Fn(I::Item, I::Item) -> Ordering) -> Ordering {
    let (mut a, mut b) = (a.into_iter(), b.into_iter());
    loop {
        match (a.next(), b.next()) {
            (Some(a), Some(b)) => match compare(a, b) {
                Ordering::Equal => {}
                unequal => return unequal,
            },
            (a, b) => return a.is_none().cmp(&b.is_none()),
        }
    }
}

#[cfg(test)]
mod tests {
    use ipnet::IpNet;

    use super::*;
    use crate::rules::UnixTime;
    use crate::rules::{End, Family, Field, Filter, Schedule, Test};

    fn rule(destination: Option<&str>, protocol: Option<u64>) -> Rule {
        let destination = destination.map(|text| Condition::Pattern(text.parse::<IpNet>().unwrap().into()));
        let protocol = protocol.map(|number| Condition::Terms(vec![Term::or(Test::EQUAL, number)]));
        let given = [(Field::Destination, destination), (Field::Protocol, protocol)];
        let conditions =
            given.into_iter().filter_map(|(field, condition)| Some((field, condition?))).collect();
        Rule { filter: Filter { family: Some(Family::Ipv4), conditions }, ..Rule::default() }
    }

    #[test]
    fn rules_sort_as_the_standard_says() {
        let sorted = [
            Rule { order: Some(7), ..rule(None, Some(17)) },
            rule(Some("9.0.0.0/8"), None),
            rule(Some("10.1.0.0/16"), None),
            rule(Some("10.0.0.0/8"), Some(6)),
            rule(Some("10.0.0.0/8"), Some(17)),
            rule(Some("10.0.0.0/8"), None),
            rule(None, Some(1)),
        ];
        for (i, a) in sorted.iter().enumerate() {
            for (j, b) in sorted.iter().enumerate() {
                assert_eq!(standard_order(a, b), i.cmp(&j), "{i} and {j}");
            }
        }
    }

    /// The indices of the rules that act at `now`, in the order in which a packet meets them.
    fn in_force(rules: &[Rule], now: UnixTime) -> Vec<usize> {
        let active =
            ranking(rules).into_iter().filter(|&(index, at)| rules[index].priority_at(now) == Some(at));
        active.map(|(index, _)| index).collect()
    }

    #[test]
    fn a_higher_priority_comes_first_during_its_slot() {
        let schedules = vec![Schedule::new(1, 20, UnixTime(100), End::After(10), None).unwrap()];
        let rules = [rule(Some("10.1.0.0/16"), None), Rule { schedules, ..rule(Some("10.0.0.0/8"), None) }];
        assert_eq!([99, 100, 110].map(|now| in_force(&rules, UnixTime(now))), [vec![0], vec![1, 0], vec![0]]);
    }
}
