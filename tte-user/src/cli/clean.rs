//! `tte clean`.

use anyhow::Result;

use super::Output;
use super::format::count;
use crate::kernel::nat::{self, Removed};

pub(super) fn execute(output: &mut Output) -> Result<()> {
    output.print(&nat::clean()?, |&Removed { tables, rules, routes }| {
        let [tables, rules, routes] = [(tables, "nftables table"), (rules, "policy rule"), (routes, "route")]
            .map(|(number, noun)| count(number as u64, noun));
        vec![format!("Removed {tables}, {rules} and {routes}.")]
    })
}
