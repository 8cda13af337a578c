//! Requests, replies and their framing.

use anyhow::{anyhow, ensure};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use tte_core::flow::FlowKey;
use tte_engine::api::{
    Backups, BackupsQuery, Billing, Events, EventsQuery, Explained, Flows, FlowsQuery, Left, Order, Ordered,
    RuleList, Status,
};

use super::bgp::Bgp;
use super::lsps::{Lsps, LspsQuery};
use super::topology::Topology;
use crate::error::{BadInput, is_bad_input};

/// The version of every JSON object that tte prints or exchanges. New fields do not change it.
pub const SCHEMA: u32 = 1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Answered by [`Reply::Status`].
    Status,
    /// Answered by [`Reply::Explained`].
    Explain(FlowKey),
    /// Pause, resume or drain. Answered by [`Reply::Ordered`].
    Order(Order),
    /// What is left on a link. Answered by [`Reply::Left`].
    Left(String),
    /// Which link an interface is. Answered by [`Reply::LinkName`].
    LinkName(String),
    /// Answered by [`Reply::Flows`].
    Flows(FlowsQuery),
    /// Answered by [`Reply::Events`].
    Events(EventsQuery),
    /// Answered by [`Reply::Topology`].
    Topology,
    /// Answered by [`Reply::Backups`].
    Backups(BackupsQuery),
    /// Answered by [`Reply::Rules`].
    Rules,
    /// Answered by [`Reply::Lsps`].
    Lsps(LspsQuery),
    /// Answered by [`Reply::Bgp`].
    Bgp,
    /// Answered by [`Reply::Billing`].
    Billing,
    /// Read the configuration file again. Answered by [`Reply::Reloaded`].
    Reload,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// The state of the daemon.
    Status(Box<Status>),
    /// Where some traffic goes, and why.
    Explained(Explained),
    /// The order is in force.
    Ordered(Ordered),
    /// What a link still carries.
    Left(Left),
    /// The name that the configuration has for a link.
    LinkName(String),
    /// The flows that were asked for.
    Flows(Flows),
    /// The events that were asked for.
    Events(Events),
    /// The network as the feed knows it.
    Topology(Box<Topology>),
    /// The backup paths, and which flows have one.
    Backups(Backups),
    /// The traffic rules.
    Rules(RuleList),
    /// The PCEP sessions and their LSPs.
    Lsps(Lsps),
    /// The BGP speaker and its neighbours.
    Bgp(Bgp),
    /// Where the bills stand.
    Billing(Billing),
    /// The new configuration is in force.
    Reloaded(Reloaded),
    /// The request changed nothing.
    Failed(Failure),
}

impl From<anyhow::Error> for Reply {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(Failure::from(&error))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reloaded {
    /// The file that was read.
    pub config: String,
    /// What deserves a look, such as a change that needs a restart.
    pub warnings: Vec<String>,
}

/// An error on its way from the daemon to a command, or from a command to a script.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    /// The cause and the remedy.
    pub error: String,
    /// Whether the operator's file or arguments are at fault.
    pub bad_input: bool,
}

impl From<&anyhow::Error> for Failure {
    fn from(error: &anyhow::Error) -> Self {
        Self { error: format!("{error:#}"), bad_input: is_bad_input(error) }
    }
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        if failure.bad_input { BadInput::new(failure.error).into() } else { anyhow!(failure.error) }
    }
}

#[derive(Serialize, Deserialize)]
struct Frame<T> {
    schema: u32,
    body: T,
}

/// One line for the socket.
pub fn encode(body: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Frame { schema: SCHEMA, body })?;
    line.push(b'\n');
    Ok(line)
}

/// Reads one line from the socket. The schema comes first, since it explains any other mismatch.
pub fn decode<T: DeserializeOwned>(line: &[u8]) -> anyhow::Result<T> {
    let Frame::<IgnoredAny> { schema, .. } = serde_json::from_slice(line)?;
    ensure!(schema == SCHEMA, "it has schema {schema}, not {SCHEMA}");
    Ok(serde_json::from_slice::<Frame<T>>(line)?.body)
}
