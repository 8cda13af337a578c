//! The programs that take the others' place while there are rules.

use aya_ebpf::bindings::{TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use tte_ebpf::Reason;

use super::kernel::{NEXT_EGRESS, NEXT_XDP, hand_over};
use crate::count::tally;
use crate::kernel::{Frame, Skb};
use crate::maps::INTERFACES;

#[xdp(frags)]
pub fn tte_rules_xdp(context: XdpContext) -> u32 {
    match super::xdp::enforce(&mut Frame::new(&context)) {
        Some(Reason::RuleDropped) => tally(Reason::RuleDropped, xdp_action::XDP_DROP),
        Some(Reason::RuleRedirected) => tally(Reason::RuleRedirected, xdp_action::XDP_REDIRECT),
        Some(_) => tally(Reason::RuleMatched, xdp_action::XDP_PASS),
        None => {
            hand_over(&NEXT_XDP, &context);
            xdp_action::XDP_PASS
        }
    }
}

#[classifier]
pub fn tte_rules_in(context: TcContext) -> i32 {
    match super::tc::arrive(&mut Skb::new(&context)) {
        Some(Reason::RuleDropped) => tally(Reason::RuleDropped, TC_ACT_SHOT),
        Some(_) => tally(Reason::RuleRedirected, TC_ACT_REDIRECT),
        None => TC_ACT_UNSPEC,
    }
}

#[classifier]
pub fn tte_rules_out(context: TcContext) -> i32 {
    let mut skb = Skb::new(&context);
    match super::tc::leave(&mut skb) {
        Some(Reason::RuleDropped) => tally(Reason::RuleDropped, TC_ACT_SHOT),
        Some(_) => tally(Reason::RuleRedirected, TC_ACT_REDIRECT),
        None => {
            // Rules watch every interface, and only some are measured.
            if INTERFACES.get(skb.ifindex()).is_some_and(|link| link.meter != 0) {
                hand_over(&NEXT_EGRESS, &context);
            }
            TC_ACT_UNSPEC
        }
    }
}
