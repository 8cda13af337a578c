//! The PCC: it delegates its LSPs, takes paths for them, and reports what became of each.

mod lsp;
mod table;
mod update;

use std::net::IpAddr;

use tte_core::config::{PceBackup, Pcep};
use tte_core::tunnel::{MAX_LABELS, MAX_SEGMENTS};
use tte_core::units::Time;

use self::lsp::Lsp;
use self::table::{Handler, LspTable};
use super::packet::{Capabilities, Depth, Identifiers, LspObject, Message, Record, Route};
use super::{CloseReason, Ending, ErrorCode, Event, LspStatus, Session};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LspConfig {
    /// Unique on this router.
    pub name: String,
    pub backup: PceBackup,
    pub source: IpAddr,
    /// Its addresses on the links that the path must keep off.
    pub avoid: Vec<IpAddr>,
}

/// What the router makes of a route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict<P> {
    /// Traffic can be sent along it now.
    Ready(P),
    /// The route cannot be used yet, for this cause.
    Waiting(String),
    /// The route cannot be used at all.
    Refused(ErrorCode, String),
}

/// The router beneath a PCC.
pub trait HeadEnd {
    /// What it needs to send traffic along a route.
    type Path;

    /// Judges a route for an LSP. The route is not empty, and its labels and length have been checked.
    fn examine(&mut self, lsp: &LspStatus, route: &Route) -> Verdict<Self::Path>;
}

/// The LSPs of one router, and its session with one PCE. They outlive the session by the state timeout.
#[derive(Debug)]
pub struct Pcc<P> {
    link: Link,
    table: LspTable<P>,
    last_error: Option<ErrorCode>,
}

/// All that an LSP needs to talk to the PCE.
#[derive(Debug)]
struct Link {
    settings: Pcep,
    z_flag: u32,
    session: Session,
    /// Whether the LSPs have been introduced in this session.
    synchronised: bool,
    last_request: u32,
}

impl<P> Pcc<P> {
    /// Without a connection or an LSP. `z_flag_bit` is that of `[code-points]`.
    pub fn new(settings: Pcep, z_flag_bit: u8) -> Self {
        let (z_flag, session) = (Capabilities::z_flag(z_flag_bit), Session::default());
        let link = Link { settings, z_flag, session, synchronised: false, last_request: 0 };
        Self { link, table: LspTable::new(), last_error: None }
    }

    /// Takes new settings, and closes the session if it was opened with others. Returns whether it did.
    pub fn configure(&mut self, settings: Pcep, z_flag_bit: u8, now: Time) -> bool {
        let opening = |it: &Pcep| {
            (it.peer, it.source, it.password.clone(), it.bring_up, it.timers.keepalive, it.timers.dead_timer)
        };
        let z_flag = Capabilities::z_flag(z_flag_bit);
        let differs = (opening(&settings), z_flag) != (opening(&self.link.settings), self.link.z_flag);
        (self.link.settings, self.link.z_flag) = (settings, z_flag);
        if differs {
            self.close(now);
        }
        differs
    }

    /// Replaces the configured LSPs. An LSP keeps its path if its name, endpoint and setup type stay.
    pub fn set_lsps(&mut self, configs: &[LspConfig], now: Time) {
        let link = &mut self.link;
        self.table.lsps.retain(|_, lsp| {
            let stays = lsp.follow(configs.iter().find(|config| config.name == lsp.status.name), link, now);
            if !stays {
                lsp.report_removal(None, link, now);
            }
            stays
        });
        for config in configs {
            if self.table.lsps.values().all(|lsp| lsp.status.name != config.name) {
                let mut lsp = Lsp::configured(self.table.new_plsp_id(), config, now);
                if self.link.synchronised {
                    lsp.introduce(&mut self.link, now);
                }
                self.table.lsps.insert(lsp.status.plsp_id, lsp);
            }
        }
    }

    pub fn connect(&mut self, now: Time) {
        self.disconnect(now);
        let depth = |most: usize| Some(Depth { most: Some(most as u8), resolves: false });
        let capabilities = Capabilities {
            stateful: true,
            update: true,
            instantiation: self.link.settings.max_initiated > 0,
            sr_mpls: depth(MAX_LABELS),
            srv6: depth(MAX_SEGMENTS),
            auto_bandwidth: Some(self.link.z_flag),
        };
        self.link.session = self.link.session.next(self.link.settings.timers, capabilities, now);
        self.last_error = None;
    }

    pub fn close(&mut self, now: Time) {
        self.link.session.close(CloseReason::UNEXPLAINED, Ending::Shutdown, now);
    }

    pub fn disconnect(&mut self, now: Time) {
        self.link.session.lose();
        self.end_session(now);
    }

    /// Takes bytes from the connection, for the next [`Pcc::poll`].
    pub fn receive(&mut self, bytes: &[u8]) {
        self.link.session.receive(bytes);
    }

    /// Acts on messages and timers, and checks every path against the router as it is now.
    pub fn poll(&mut self, head: &mut impl HeadEnd<Path = P>, now: Time) {
        self.table.lsps.values_mut().for_each(|lsp| lsp.review(head, &mut self.link, now));
        loop {
            self.table.lsps.retain(|_, lsp| lsp.advance(head, &mut self.link, now));
            match self.link.session.next_event(now) {
                Some(Event::Up) => self.synchronise(now),
                Some(Event::Message(message)) => self.handle(message, now),
                None => break,
            }
        }
        self.link.session.poll(now);
        if !self.link.session.is_up() {
            self.end_session(now);
        }
    }

    /// When [`Pcc::poll`] next has something to do.
    pub fn deadline(&self) -> Time {
        self.table.lsps.values().map(Lsp::deadline).fold(self.link.session.deadline(), Time::min)
    }

    /// Counts what each LSP has `carried`, in bytes since the last call, up to `now`.
    pub fn count(&mut self, mut carried: impl FnMut(&LspStatus) -> u64, now: Time) {
        self.table.lsps.values_mut().for_each(|lsp| lsp.count(carried(&lsp.status), &mut self.link, now));
    }

    /// The bytes to write. Call it only when the connection can take them.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.link.session.take_output()
    }

    /// The present or the last session.
    pub fn session(&self) -> &Session {
        &self.link.session
    }

    /// The last PCErr of that session.
    pub fn last_error(&self) -> Option<ErrorCode> {
        self.last_error
    }

    /// Each LSP, with its path while it is up.
    pub fn lsps(&self) -> impl Iterator<Item = (&LspStatus, Option<&P>)> {
        self.table.lsps.values().map(|lsp| (&lsp.status, lsp.path.as_ref()))
    }

    /// RFC 8231 section 5.6.
    fn synchronise(&mut self, now: Time) {
        self.table.lsps.values_mut().for_each(|lsp| lsp.introduce(&mut self.link, now));
        if self.link.session.peer().stateful {
            let lsp = Some(LspObject { identifiers: Some(Identifiers::ZEROS), ..LspObject::default() });
            let marker = Record { lsp, ero: Some(Route::default()), ..Record::default() };
            self.link.session.send(&Message::Report(vec![marker]), now);
        }
        self.link.synchronised = true;
    }

    fn handle(&mut self, message: Message, now: Time) {
        let (records, act): (_, Handler<P>) = match message {
            Message::Update(records) => (records, LspTable::update),
            Message::Initiate(records) => (records, LspTable::initiate),
            Message::Reply(records) => (records, LspTable::reply),
            Message::Error(error) => return self.last_error = Some(error.code),
            _ => return self.link.session.refuse_unknown(ErrorCode::NOT_SUPPORTED, &Record::default(), now),
        };
        for record in &records {
            match act(&mut self.table, record, &mut self.link, now) {
                Ok(()) => {}
                Err(code @ ErrorCode::UNKNOWN_REQUEST) => self.link.session.refuse_unknown(code, record, now),
                Err(code) => self.link.session.refuse(code, record, now),
            }
            if !self.link.session.is_up() {
                return;
            }
        }
    }

    fn end_session(&mut self, now: Time) {
        if std::mem::take(&mut self.link.synchronised) {
            self.table.lsps.retain(|_, lsp| lsp.lose_session(&self.link, now));
        }
    }
}
