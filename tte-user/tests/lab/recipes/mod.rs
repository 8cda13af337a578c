//! Runs every recipe of docs/recipes.md on a router that matches it.

mod edge;
mod learnt;
mod page;
mod static_backups;

use anyhow::{Context, Result, bail};

use self::page::Recipe;
use crate::harness::turn;

fn run(recipe: &Recipe) -> Result<()> {
    let _turn = turn(false);
    match recipe.title {
        "Two providers" | "Docker or a firewall" => static_backups::router(recipe),
        "Two uplinks behind NAT" => static_backups::office(recipe),
        "A BGP edge" => edge::with_each_daemon(recipe),
        "Two commits" => static_backups::commits(recipe),
        "A host with two uplinks" => static_backups::host(recipe),
        "VLANs on one port" => static_backups::vlans(recipe),
        "A tunnel as the backup" => static_backups::tunnel(recipe),
        "IPv6 with a link-local next hop" => static_backups::link_local(recipe),
        "Observe mode with metrics" => static_backups::observer(recipe),
        "IS-IS" => learnt::isis(recipe),
        "OSPF" => learnt::ospf(recipe),
        "OSPF with FRR's backups" => learnt::ti_lfa(recipe),
        _ => bail!("no lab matches this recipe: add one here"),
    }
}

#[test]
fn every_recipe_runs_as_typed_and_handles_an_overload() -> Result<()> {
    let recipes = Recipe::all();
    assert!(!recipes.is_empty());
    recipes.iter().try_for_each(|recipe| run(recipe).with_context(|| format!("recipe {:?}", recipe.title)))
}
