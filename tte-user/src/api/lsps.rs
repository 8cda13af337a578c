//! The question and the output of `tte show lsps`.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tte_core::auto_bandwidth::{Attribute, Attributes};
use tte_proto::pcep::packet::SetupType;
use tte_proto::pcep::{LspStatus, Session};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LspsQuery {
    /// Only this many.
    pub limit: Option<usize>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lsps {
    /// Which end answers.
    pub role: PcepRole,
    /// One for each configured peer.
    pub sessions: Vec<PcepSession>,
    /// As the router has them, or as they were reported to the PCE.
    pub lsps: Vec<Lsp>,
    /// How many more there are.
    pub omitted: usize,
    /// What keeps a PCE from computing paths.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PcepRole {
    /// The router.
    #[default]
    Pcc,
    /// `tte pce`.
    Pce,
}

/// Of a session or an LSP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LspState {
    /// It cannot be used.
    Down,
    /// It can.
    Up,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PcepSession {
    /// Its address.
    pub peer: IpAddr,
    /// Whether it is established.
    pub state: LspState,
    /// Whether all LSPs have been reported in it.
    pub synchronised: bool,
    /// How many they are.
    pub lsps: usize,
    /// Of `stateful`, `update`, `instantiation`, `sr-mpls`, `srv6`, `auto-bandwidth` and `z-flag`, what the peer has.
    pub capabilities: Vec<String>,
    /// Why it is down, the last error that the PCE has sent, or why the router's last request got no path.
    pub problem: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Lsp {
    /// Its symbolic name.
    pub name: String,
    /// The other end of its session.
    pub peer: IpAddr,
    /// Its number in that session.
    pub plsp_id: u32,
    /// Whether it can carry traffic.
    pub state: LspState,
    /// Whether the PCE controls it.
    pub delegated: bool,
    /// Whether a PCE has created it.
    pub initiated: bool,
    /// Where it ends.
    pub endpoint: Option<IpAddr>,
    /// `sr-mpls`, `srv6` or `rsvp-te`.
    pub setup: String,
    /// The segments of its actual path, each like `16004(10.255.0.4)`.
    pub path: Vec<String>,
    /// Its bandwidth.
    pub bandwidth_bps: u64,
    /// The attributes in force, unless the feature is off.
    pub auto_bandwidth: Option<AutoBandwidth>,
    /// On the router: the link that it relieves.
    pub protects: Option<String>,
    /// On the router: what it has carried during the latest sample.
    pub carried_bps: Option<u64>,
    /// What last went wrong, until something goes right.
    pub problem: Option<String>,
}

/// The attributes of RFC 8733 section 5.2, by their names there. One that is not set and has no default is null.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AutoBandwidth {
    pub sample_interval_s: u32,
    pub adjustment_interval_s: u32,
    pub down_adjustment_interval_s: u32,
    pub adjustment_threshold_bps: Option<u64>,
    pub adjustment_threshold_percentage: Option<Threshold>,
    pub down_adjustment_threshold_bps: Option<u64>,
    pub down_adjustment_threshold_percentage: Option<Threshold>,
    pub minimum_bandwidth_bps: Option<u64>,
    pub maximum_bandwidth_bps: Option<u64>,
    pub overflow_threshold: Option<Threshold>,
    pub overflow_threshold_percentage: Option<Threshold>,
    pub underflow_threshold: Option<Threshold>,
    pub underflow_threshold_percentage: Option<Threshold>,
}

/// A difference from the bandwidth that calls for an adjustment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Threshold {
    /// The least difference.
    pub bps: u64,
    /// The same, relative to the bandwidth.
    pub percent: Option<u8>,
    /// For how many consecutive samples.
    pub count: Option<u8>,
}

impl From<bool> for LspState {
    fn from(up: bool) -> Self {
        if up { Self::Up } else { Self::Down }
    }
}

impl fmt::Display for LspState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl PcepSession {
    /// Of a session that is synchronised once it is up, and has no problem.
    pub fn new(peer: IpAddr, session: &Session, lsps: usize) -> Self {
        let (has, up) = (session.peer(), session.is_up());
        let capabilities = [
            ("stateful", has.stateful),
            ("update", has.update),
            ("instantiation", has.instantiation),
            ("sr-mpls", has.sr_mpls.is_some()),
            ("srv6", has.srv6.is_some()),
            ("auto-bandwidth", has.auto_bandwidth.is_some()),
            ("z-flag", session.takes_zeros()),
        ];
        let capabilities =
            capabilities.into_iter().filter(|&(_, has)| has && up).map(|(name, _)| name.into());
        Self {
            peer,
            state: up.into(),
            synchronised: up,
            lsps,
            capabilities: capabilities.collect(),
            problem: None,
        }
    }
}

impl Lsp {
    /// What both ends know of it.
    pub fn new(peer: IpAddr, status: &LspStatus) -> Self {
        let setup = match status.route.setup {
            SetupType::SR_MPLS => "sr-mpls",
            SetupType::SRV6 => "srv6",
            _ => "rsvp-te",
        };
        Self {
            name: status.name.clone(),
            peer,
            plsp_id: status.plsp_id,
            state: status.up.into(),
            delegated: status.delegated,
            initiated: status.initiated,
            endpoint: status.endpoint,
            setup: setup.into(),
            path: status.route.segments.iter().map(ToString::to_string).collect(),
            bandwidth_bps: status.bandwidth.bps(),
            auto_bandwidth: status.auto_bandwidth.as_ref().map(AutoBandwidth::from),
            protects: None,
            carried_bps: None,
            problem: status.problem.clone(),
        }
    }
}

impl From<&Attributes> for AutoBandwidth {
    fn from(attributes: &Attributes) -> Self {
        use Attribute::*;
        let bps = |attribute| attributes.get(attribute).map(|setting| setting.rate.bps());
        let threshold = |attribute: Attribute| {
            attributes.get(attribute).map(|setting| Threshold {
                bps: setting.rate.bps(),
                percent: attribute.is_relative().then_some(setting.percent),
                count: attribute.is_counted().then_some(setting.count),
            })
        };
        Self {
            sample_interval_s: attributes.seconds(SampleInterval),
            adjustment_interval_s: attributes.seconds(AdjustmentInterval),
            down_adjustment_interval_s: attributes.seconds(DownAdjustmentInterval),
            adjustment_threshold_bps: bps(AdjustmentThreshold),
            adjustment_threshold_percentage: threshold(AdjustmentThresholdPercentage),
            down_adjustment_threshold_bps: bps(DownAdjustmentThreshold),
            down_adjustment_threshold_percentage: threshold(DownAdjustmentThresholdPercentage),
            minimum_bandwidth_bps: bps(MinimumBandwidth),
            maximum_bandwidth_bps: bps(MaximumBandwidth),
            overflow_threshold: threshold(OverflowThreshold),
            overflow_threshold_percentage: threshold(OverflowThresholdPercentage),
            underflow_threshold: threshold(UnderflowThreshold),
            underflow_threshold_percentage: threshold(UnderflowThresholdPercentage),
        }
    }
}
