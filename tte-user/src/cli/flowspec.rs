//! `tte flowspec`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use serde::Serialize;
use tte_proto::bgp::flowspec::Announcement;
use tte_proto::wire::hex;

use super::Output;
use super::table::Table;
use crate::announcer::{self, Plan};

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Send the rules of a file to its BGP neighbours, which keep them until this command ends
    Announce {
        /// A configuration with [bgp], [[bgp.neighbor]] and [[rule]] sections; SIGHUP reads it again
        file: PathBuf,
        /// Only say what would be sent
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Serialize)]
struct Announced {
    rules: Vec<AnnouncedRule>,
}

#[derive(Serialize)]
struct AnnouncedRule {
    name: String,
    #[serde(rename = "match")]
    filter: String,
    action: String,
    when: Vec<String>,
    routes: Vec<Route>,
}

/// In hexadecimal, as it is sent.
#[derive(Serialize)]
struct Route {
    neighbor: String,
    family: String,
    nlri: String,
    communities: Vec<String>,
}

pub(super) fn execute(Command::Announce { file, dry_run }: Command, output: &mut Output) -> Result<()> {
    let plan = Plan::load(&file)?;
    output.print(&describe(&plan), for_people)?;
    if dry_run { Ok(()) } else { announcer::run(&file, plan) }
}

fn describe(plan: &Plan) -> Announced {
    let routes = |index: usize| {
        let parts = plan
            .file
            .bgp
            .neighbors
            .iter()
            .zip(&plan.announcements)
            .filter_map(|(to, all)| Some((to, all.get(index)?)));
        parts.flat_map(|(to, parts)| parts.iter().map(|part| route(to.name(), part))).collect()
    };
    let rules = plan.file.rules.iter().enumerate().map(|(index, rule)| AnnouncedRule {
        name: rule.name.clone(),
        filter: rule.timeless.filter.to_string(),
        action: rule.timeless.actions.to_string(),
        when: rule.when.iter().map(ToString::to_string).collect(),
        routes: routes(index),
    });
    Announced { rules: rules.collect() }
}

fn route(neighbor: String, part: &Announcement) -> Route {
    let all = part.communities.attributes();
    let communities = all
        .extended_communities
        .iter()
        .map(|it| hex(it))
        .chain(all.ipv6_communities.iter().map(|it| hex(it)));
    Route {
        neighbor,
        family: part.family.to_string(),
        nlri: hex(&part.nlri),
        communities: communities.collect(),
    }
}

fn for_people(announced: &Announced) -> Vec<String> {
    if announced.rules.is_empty() {
        return vec!["The file has no [[rule]].".into()];
    }
    Table::new(&announced.rules)
        .left("RULE", |it| &it.name)
        .left("MATCH", |it| &it.filter)
        .left("ACTION", |it| &it.action)
        .left("WHEN", |it| if it.when.is_empty() { "always".into() } else { it.when.join("; ") })
        .lines()
}
