//! Messages, and a PCC whose PCE is played by the test.

use std::time::Duration;

use tte_core::config::{BackupSource, Config};
use tte_core::units::{Rate, Time};
use tte_proto::pcep::packet::*;
use tte_proto::pcep::pcc::{HeadEnd, LspConfig, Pcc, Verdict};
use tte_proto::pcep::{ErrorCode, LspStatus};

/// A first label that the router refuses.
pub const CROSSING: u32 = 666;

pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

pub fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

pub fn messages(mut bytes: &[u8]) -> Vec<Message> {
    let next = || {
        let (message, length) = Message::decode(bytes).unwrap()?;
        bytes = &bytes[length..];
        Some(message)
    };
    std::iter::from_fn(next).collect()
}

/// The bytes of a message, with further objects at its end.
pub fn with_objects(message: &Message, objects: &[u8]) -> Vec<u8> {
    let mut bytes = [&message.encode().unwrap(), objects].concat();
    let length = (bytes.len() as u16).to_be_bytes();
    bytes[2..4].copy_from_slice(&length);
    bytes
}

/// Of a peer that supports everything.
pub fn everything() -> Capabilities {
    let (sr_mpls, srv6) = (Some(Depth::default()), Some(Depth::default()));
    Capabilities { stateful: true, update: true, instantiation: true, sr_mpls, srv6, auto_bandwidth: Some(1) }
}

/// An Open that promises no Keepalives, and the Keepalive that accepts the other.
pub fn greeting(capabilities: Capabilities) -> Vec<u8> {
    let open = Message::Open(Open { capabilities, ..Open::default() });
    [open.encode().unwrap(), Message::Keepalive.encode().unwrap()].concat()
}

pub fn labels(labels: &[u32]) -> Route {
    let segments = labels.iter().map(|&label| Segment::new(Some(SegmentId::Label(label)), None));
    Route { setup: SetupType::SR_MPLS, segments: segments.collect() }
}

/// An update of the LSP `plsp_id`, with the SRP-ID 7.
pub fn order(plsp_id: u32, path: &[u32]) -> Record {
    let lsp = LspObject { plsp_id, delegated: true, enabled: true, ..LspObject::default() };
    let srp = Some(Reference::new(7, SetupType::SR_MPLS));
    Record { srp, lsp: Some(lsp), ero: Some(labels(path)), ..Record::default() }
}

/// The request to create an LSP.
pub fn creation(name: &str, path: &[u32]) -> Record {
    Record { lsp: Some(LspObject { name: Some(name.into()), ..LspObject::default() }), ..order(0, path) }
}

/// The records of the reports among `messages`.
pub fn reports(messages: &[Message]) -> Vec<Record> {
    let records = |message: &Message| if let Message::Report(it) = message { it.clone() } else { Vec::new() };
    messages.iter().flat_map(records).collect()
}

pub fn errors(messages: &[Message]) -> Vec<ErrorCode> {
    messages.iter().filter_map(|it| if let Message::Error(it) = it { Some(it.code) } else { None }).collect()
}

/// Takes every route as it is, unless its first label is [`CROSSING`] or `silent`.
#[derive(Default)]
pub struct Head {
    pub silent: Option<u32>,
}

impl HeadEnd for Head {
    type Path = Route;

    fn examine(&mut self, _: &LspStatus, route: &Route) -> Verdict<Route> {
        match route.segments[0].id {
            Some(SegmentId::Label(CROSSING)) => {
                Verdict::Refused(ErrorCode::UNACCEPTABLE, "it crosses".into())
            }
            id if id == self.silent.map(SegmentId::Label) => Verdict::Waiting("no answer".into()),
            _ => Verdict::Ready(route.clone()),
        }
    }
}

/// A router at 10.255.0.1 with the LSP `to-d`, whose PLSP-ID is 1.
pub struct Router {
    pub pcc: Pcc<Route>,
    pub head: Head,
    pub configs: Vec<LspConfig>,
    pub now: Time,
}

impl Router {
    /// With further keys for `[[backup]]` and for `[pcep]`.
    pub fn new(backup: &str, pcep: &str) -> Self {
        let text = format!(
            "[[link]]\ninterface = 'pri'\n[[backup]]\nprotects = 'pri'\nfrom = 'pce'\nname = 'to-d'\n\
             endpoint = '10.255.0.4'\n{backup}\n[pcep]\npeer = '127.0.0.1'\n{pcep}"
        );
        let config = Config::parse(text.as_bytes(), "tte.toml").unwrap();
        let BackupSource::Pce(backup) = config.backups[0].source.clone() else { panic!("{config:?}") };
        let (source, avoid) = ([10, 255, 0, 1].into(), vec![[10, 1, 4, 1].into()]);
        let configs = vec![LspConfig { name: "to-d".into(), backup, source, avoid }];
        let mut pcc = Pcc::new(config.pcep.unwrap(), config.code_points.pcep_z_flag_bit);
        pcc.set_lsps(&configs, Time::ZERO);
        Self { pcc, head: Head::default(), configs, now: Time::ZERO }
    }

    /// One that has a session with a PCE that supports everything.
    pub fn delegating(backup: &str) -> Self {
        let mut router = Self::new(backup, "");
        router.connect(everything());
        router
    }

    /// Returns what follows its Open and Keepalive.
    pub fn connect(&mut self, pce: Capabilities) -> Vec<Message> {
        self.pcc.connect(self.now);
        self.pcc.receive(&greeting(pce));
        self.wait(0).split_off(1)
    }

    /// Returns its answers.
    pub fn send(&mut self, message: &Message) -> Vec<Message> {
        self.pcc.receive(&message.encode().unwrap());
        self.wait(0)
    }

    pub fn update(&mut self, record: Record) -> Vec<Message> {
        self.send(&Message::Update(vec![record]))
    }

    /// Lets time pass from one deadline to the next. Returns what it sends, Keepalives aside.
    pub fn wait(&mut self, seconds: u64) -> Vec<Message> {
        let end = self.now + Duration::from_secs(seconds);
        self.pcc.poll(&mut self.head, self.now);
        while self.pcc.deadline() <= end {
            self.now = self.now.max(self.pcc.deadline());
            self.pcc.poll(&mut self.head, self.now);
        }
        self.now = end;
        self.sent()
    }

    /// Has every LSP carry `mbps`. Returns each reported bandwidth in Mbit/s, after the seconds it took.
    pub fn carry(&mut self, mbps: u64, seconds: u64) -> Vec<(u64, u64)> {
        let mut adjustments = Vec::new();
        for second in 1..=seconds {
            self.now += Duration::from_secs(1);
            self.pcc.count(|_| Rate::from_mbps(mbps).bps() / 8, self.now);
            let reported = reports(&self.sent()).into_iter().filter_map(|report| report.bandwidth);
            adjustments.extend(reported.map(|rate| (second, rate.bps() / 1_000_000)));
        }
        adjustments
    }

    fn sent(&mut self) -> Vec<Message> {
        messages(&self.pcc.take_output()).into_iter().filter(|it| *it != Message::Keepalive).collect()
    }

    pub fn lsp(&self, name: &str) -> Option<&LspStatus> {
        self.pcc.lsps().map(|(status, _)| status).find(|status| status.name == name)
    }

    /// What the traffic of `to-d` takes.
    pub fn path(&self) -> Option<Route> {
        self.pcc.lsps().next()?.1.cloned()
    }
}
