//! A server in a directory of its own, with canned replies.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::{self, JoinHandle};

use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};
use tte::api::{
    BackupStatus, Event, EventKind, FlowStatus, HookKind, HookStatus, Latency, Limits, LinkState, LinkStatus,
    PathEvidence, ProbeState, Reloaded, Reply, Request, Server, Status,
};
use tte_core::control::Verdict;
use tte_core::units::Share;

pub const BUSY_FLOWS: u64 = 2000;
pub const EVENTS: u64 = 60;

pub struct StandIn {
    directory: TempDir,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl StandIn {
    pub fn start() -> Self {
        Self::with_limits(Limits::default())
    }

    pub fn with_limits(limits: Limits) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let config = directory.path().join("tte.toml");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (sender, mut calls) = mpsc::channel(1);
        let server = {
            let _inside = runtime.enter();
            Server::bind_with_limits(&directory.path().join("tte.sock"), None, sender, limits).unwrap()
        };
        let (stop, mut stopped) = oneshot::channel();
        let thread = thread::spawn(move || {
            runtime.block_on(async {
                loop {
                    tokio::select! {
                        Some((request, reply)) = calls.recv() => drop(reply.send(answer(request, &config))),
                        _ = &mut stopped => break drop(server),
                    }
                }
            });
        });
        Self { directory, running: Some((stop, thread)) }
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("tte.sock")
    }

    /// The file that a reload reads.
    pub fn config(&self) -> PathBuf {
        self.directory.path().join("tte.toml")
    }

    pub fn command(&self, arguments: &str) -> Command {
        tte(&self.socket(), arguments)
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().unwrap();
        }
    }
}

pub fn tte(socket: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tte"));
    command.env("TZ", "UTC0").arg("--socket").arg(socket).args(arguments.split_whitespace());
    command
}

fn answer(request: Request, config: &Path) -> Reply {
    match request {
        Request::Flows(query) => Reply::Flows(query.select((0..=BUSY_FLOWS).map(flow))),
        Request::Events(query) => Reply::Events(query.select((1..=EVENTS).map(event))),
        Request::Backups(_) => Reply::Backups(Default::default()),
        Request::Rules => Reply::Rules(Default::default()),
        Request::Lsps(_) => Reply::Lsps(Default::default()),
        Request::Reload => match tte::config_file::load(config) {
            Ok(_) => {
                Reply::Reloaded(Reloaded { config: "tte.toml".into(), warnings: vec!["no backup".into()] })
            }
            Err(error) => anyhow::Error::from(error).into(),
        },
        _ => Reply::Status(Box::new(status())),
    }
}

/// Flow `n` carries `n` kbit/s, so flow 0 is idle. Flow 7 is diverted, and the odd ones are on `pri`.
fn flow(n: u64) -> FlowStatus {
    let idle = FlowStatus {
        flow: format!("10.{}.{}.0/24", n / 256, n % 256),
        link: if n % 2 == 1 { "pri" } else { "bak" }.into(),
        offered_bps: n * 1000,
        offered_pps: n,
        ..FlowStatus::default()
    };
    if n == 7 {
        FlowStatus { diverted_share: 0.5, diverted_bps: 3500, backups: vec!["b".into()], ..idle }
    } else {
        idle
    }
}

fn event(sequence: u64) -> Event {
    Event {
        sequence,
        time: "2026-01-02T03:04:05.678Z".parse().unwrap(),
        link: Some("pri".into()),
        kind: EventKind::Activate,
        message: "moved\x1b[2J\nit".into(),
        moved_flows: 7,
        moved_bps: 530_000_000,
    }
}

fn status() -> Status {
    let evidence = PathEvidence {
        verdict: Verdict::Limited,
        delivered_bps: 64_000_000,
        loss: Share::new(0.015),
        answering_destinations: 12,
        measured_capacity_bps: Some(80_000_000),
        retry_in_s: Some(90),
        ..PathEvidence::default()
    };
    let probes = Some(ProbeState::Unanswered);
    let pri = LinkStatus {
        interface: "pri".into(),
        port: "eth1".into(),
        state: LinkState::Diverting,
        capacity_bps: 100_000_000,
        measured_capacity_bps: evidence.measured_capacity_bps,
        evidence,
        offered_bps: 130_000_000,
        offered_pps: 11_000,
        diverted_bps: 65_000_000,
        load_bps: 65_000_000,
        received_bps: 2_000_000,
        active_flows: 24,
        port_load_bps: 65_000_000,
        high_bps: 80_000_000,
        low_bps: 50_000_000,
        ..LinkStatus::default()
    };
    let backup = BackupStatus {
        evidence: PathEvidence { verdict: Verdict::Failed, probes, ..PathEvidence::default() },
        name: "b".into(),
        protects: "pri".into(),
        interface: "bak".into(),
        via: "10.3.0.2".parse().ok(),
        reason: Some("no carrier".into()),
        ..BackupStatus::default()
    };
    Status {
        version: "1.2.3".into(),
        uptime_s: 3725,
        routes: 48,
        table_bytes: 3 << 19,
        hooks: vec![HookStatus {
            interface: "in0".into(),
            hook: HookKind::XdpNative,
            reason: "no firewall".into(),
        }],
        links: vec![
            pri,
            LinkStatus { interface: "bak".into(), state: LinkState::Missing, ..LinkStatus::default() },
        ],
        backups: vec![backup],
        counters: [("ttl-expired".into(), 3), ("too-big".into(), 0), ("xdp-redirected".into(), 7)].into(),
        warnings: vec!["bak is\x07 missing".into()],
        samples: 14_900,
        moves: 1,
        sample_latency: Latency { p50_us: 5, p99_us: 9, max_us: 40 },
        ..Status::default()
    }
}
