//! One trial with one router, in a lab of its own.

use std::net::IpAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::{LaxNetSlice, LaxSlicedPacket};
use jiff::Timestamp;
use serde_json::Value;
use tte_bench::tte_binary;
use tte_lab::{
    BulkLoad, BulkTcp, Daemon, Delay, Family, Installation, Link, Meter, RequestLoad, Requests, Tap,
    Topology, UdpLoad, UdpTraffic, prioritise_this_thread, wait_for,
};

use super::case::Case;
use super::options::{Options, Router};
use super::timeline::{Sample, Timeline};
use super::trial::Trial;

const SAMPLE: Duration = Duration::from_millis(100);
const REQUESTS_PER_SECOND: u16 = 20;
const UDP_FRAME: usize = 1400;

/// What a run measured. Times are seconds of traffic.
#[derive(Debug)]
pub struct Run {
    pub router: Router,
    pub timeline: Timeline,
    pub fault: f64,
    /// When each short connection since the fault began, and whether it was answered.
    pub requests: Vec<(f64, bool)>,
    pub broken_streams: usize,
    /// The share of the UDP packets that was lost.
    pub udp_loss: Option<f64>,
    pub events: Vec<Event>,
    /// The text of `tte status` at the end.
    pub status: String,
}

#[derive(Debug)]
pub struct Event {
    pub time: f64,
    pub is_move: bool,
    pub text: String,
}

impl Run {
    pub fn new(trial: &Trial, router: Router, options: &Options) -> Result<Self> {
        let lab = Topology::new(trial.rate)?;
        let _delays = insert_delays(&lab, trial, options)?;
        match router {
            Router::Ecmp => lab.route_over_both(&trial.routes)?,
            Router::Tte | Router::None => lab.route(&trial.routes, Link::PRIMARY)?,
        }
        let daemon = (router == Router::Tte).then(|| start_tte(&lab, trial, options)).transpose()?;
        let meter = Meter::new(&lab)?;
        let inflict = || -> Result<Option<Tap>> {
            trial.case.inflict(&lab, trial.rate, trial.share)?;
            let near = format!("{}-near", Link::BACKUP.name);
            trial.case.swallows().then(|| Tap::open(&lab.wire, &near)).transpose()
        };
        let mut tap = if trial.lead.is_zero() { inflict()? } else { None };

        prioritise_this_thread();
        let (start, start_time) = (Instant::now(), Timestamp::now());
        let traffic = Traffic::start(&lab, trial, options)?;
        let mut samples = Vec::new();
        let mut sample_until = |end: Duration, tap: Option<&Tap>| -> Result<()> {
            while start.elapsed() < end + SAMPLE {
                let frames = tap.map(Tap::arrivals).transpose()?.unwrap_or_default();
                samples.push(Sample {
                    time: start.elapsed().as_secs_f64(),
                    received: traffic.streams.as_ref().map(BulkTcp::received).unwrap_or_default(),
                    paths: [meter.read(Link::PRIMARY)?, meter.read(Link::BACKUP)?],
                    swallowed: frames.iter().any(|frame| is_transit(frame)),
                });
                thread::sleep(SAMPLE);
            }
            Ok(())
        };
        let mut fault = start;
        if !trial.lead.is_zero() {
            sample_until(trial.lead, None)?;
            tap = inflict()?;
            fault = Instant::now();
        }
        sample_until(trial.length, tap.as_ref())?;

        let seconds = |instant: Instant| (instant - start).as_secs_f64();
        let requests = traffic.requests.iter().flat_map(|requests| requests.since(fault));
        let events = daemon.as_ref().map(Daemon::events).transpose()?.unwrap_or_default();
        Ok(Self {
            router,
            timeline: Timeline(samples),
            fault: seconds(fault),
            requests: requests.map(|request| (seconds(request.began), request.answered)).collect(),
            broken_streams: traffic.streams.as_ref().map_or(0, BulkTcp::broken),
            udp_loss: traffic.udp.as_ref().map(|udp| udp.since(start)).transpose()?.map(|it| it.loss()),
            events: events.iter().map(|event| Event::new(event, start_time)).collect::<Result<_>>()?,
            status: daemon.as_ref().map_or(Ok(String::new()), |it| it.ask(&["status"])?.success())?,
        })
    }
}

impl Event {
    fn new(json: &Value, start: Timestamp) -> Result<Self> {
        let field = |key: &str| json[key].as_str().with_context(|| format!("no {key} in {json}"));
        let kind = field("kind")?;
        Ok(Self {
            time: field("time")?.parse::<Timestamp>()?.duration_since(start).as_secs_f64(),
            is_move: json["moved_flows"] != 0 || ["activate", "deactivate", "withdraw"].contains(&kind),
            text: format!("{kind}: {}", field("message")?),
        })
    }
}

struct Traffic {
    streams: Option<BulkTcp>,
    udp: Option<UdpTraffic>,
    requests: Option<Requests>,
}

impl Traffic {
    fn start(lab: &Topology, trial: &Trial, options: &Options) -> Result<Self> {
        let (from, to) = (&lab.sender, &lab.receiver);
        let destinations = trial.destinations.iter().copied().cycle().take(trial.streams).collect();
        let (streams, udp) = match trial.demand {
            Some(rate) if trial.case == Case::Udp => (
                None,
                Some(UdpTraffic::start(from, to, UdpLoad { destinations, rate, frame_len: UDP_FRAME })?),
            ),
            demand => {
                let load = BulkLoad { destinations, congestion_control: trial.tcp, demand };
                (Some(BulkTcp::start(from, to, &load)?), None)
            }
        };
        let per_second =
            options.requests.unwrap_or(if trial.case.swallows() { REQUESTS_PER_SECOND } else { 0 });
        let load = RequestLoad {
            destinations: trial.destinations.clone(),
            per_second: per_second.into(),
            timeout: Duration::from_secs(options.timeout),
        };
        let requests = (per_second > 0).then(|| Requests::start(from, to, load)).transpose()?;
        Ok(Self { streams, udp, requests })
    }
}

fn insert_delays(lab: &Topology, trial: &Trial, options: &Options) -> Result<Vec<Delay>> {
    let longer = if trial.delay < 0 { Link::PRIMARY } else { Link::BACKUP };
    let insert = |link: Link| {
        let extra = if link == longer { trial.delay.unsigned_abs() } else { 0 };
        let millis = u64::from(options.base_delay) + u64::from(extra);
        (millis > 0).then(|| Delay::insert(lab, link, Duration::from_millis(millis)))
    };
    [Link::PRIMARY, Link::BACKUP].into_iter().filter_map(insert).collect()
}

fn start_tte(lab: &Topology, trial: &Trial, options: &Options) -> Result<Daemon> {
    let binary = options.tte.clone().map_or_else(tte_binary, Ok)?;
    let config = format!("{}\n{}", options.settings, trial.config());
    let daemon = Daemon::start(Installation::new(binary, &config)?, &lab.router)?;
    wait_for("a usable backup", || {
        let backups = &daemon.status()?["backups"];
        ensure!(backups[0]["usable"] == true, "{backups}");
        Ok(())
    })?;
    Ok(daemon)
}

/// Whether a frame is for the destinations, as neighbour discovery is not.
fn is_transit(frame: &[u8]) -> bool {
    let destination: IpAddr = match LaxSlicedPacket::from_ethernet(frame).ok().and_then(|packet| packet.net) {
        Some(LaxNetSlice::Ipv4(ip)) => ip.header().destination_addr().into(),
        Some(LaxNetSlice::Ipv6(ip)) => ip.header().destination_addr().into(),
        _ => return false,
    };
    Family::of(destination).destinations().contains(&destination)
}
