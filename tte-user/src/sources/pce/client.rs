//! The thread that keeps the session with the PCE.

use std::future::Future;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tte_core::config::Pcep;
use tte_core::units::Time;
use tte_proto::pcep::pcc::Pcc;

use super::examiner::{Examiner, LspPath};
use super::shared::{Facts, Needs, News, Shared};
use super::table::LspTable;
use super::view::View;
use crate::api::{Lsp, PcepSession};
use crate::clock::Clock;
use crate::feeds::{Retry, tcp};
use crate::sources::outbox::{Outbox, lock};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// The event loop is woken no more often than this, whatever the PCE sends.
const NEWS_PERIOD: Duration = Duration::from_millis(20);
const READ_BYTES: usize = 16 << 10;

pub(super) fn run(shared: &Shared, outbox: &mut Outbox) -> io::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(shared, outbox));
    Ok(())
}

enum Wire {
    Dialling(Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>),
    Open { stream: TcpStream, unsent: Vec<u8>, since: Time },
}

impl Wire {
    fn dial(settings: &Pcep, wait: Duration) -> Self {
        let Pcep { peer, source, password, .. } = settings.clone();
        Self::Dialling(Box::pin(async move {
            tokio::time::sleep(wait).await;
            tcp::connect(peer, source, password.as_ref()).await
        }))
    }
}

struct Client {
    pcc: Pcc<LspPath>,
    view: View,
    needs: Needs,
    table: LspTable,
    wire: Wire,
    retry: Retry,
    /// Why the last connection failed or ended.
    failure: Option<String>,
    clock: Clock,
}

async fn serve(shared: &Shared, outbox: &mut Outbox) {
    let (mut client, mut buffer, mut must_poll) = (None::<Client>, vec![0; READ_BYTES], true);
    loop {
        let inbox = std::mem::take(&mut *lock(&shared.inbox));
        if inbox.stop {
            return client.into_iter().for_each(Client::leave);
        }
        if let Some(facts) = inbox.facts {
            client.get_or_insert_with(|| Client::new(&facts)).follow(facts);
            must_poll = true;
        }
        let Some(client) = &mut client else {
            shared.delivered.notified().await;
            continue;
        };
        if let Some(counted) = inbox.counted.map(|instant| client.clock.time_of(instant)) {
            client.pcc.count(|lsp| inbox.carried.get(&lsp.name).copied().unwrap_or(0), counted);
        }
        if must_poll {
            let mut examiner = Examiner::new(&client.view);
            client.pcc.poll(&mut examiner, client.clock.now());
            client.needs = examiner.needs;
        }
        if let (Wire::Open { .. }, Some(ending)) = (&client.wire, client.pcc.session().ending()) {
            client.redial(format!("the session is over: {ending}"));
        }
        // The router has a path before the PCE is told so.
        let is_news = client.publish(shared, outbox);
        client.write();
        if is_news {
            tokio::time::sleep(NEWS_PERIOD).await;
        }
        let (clock, deadline) = (client.clock, client.pcc.deadline());
        must_poll = tokio::select! {
            () = shared.delivered.notified() => false,
            () = clock.until(deadline) => true,
            () = client.exchange(&mut buffer) => true,
        };
    }
}

impl Client {
    fn new(facts: &Arc<Facts>) -> Self {
        Self {
            pcc: Pcc::new(facts.settings.clone(), facts.z_flag_bit),
            view: View::new(Arc::clone(facts), None),
            needs: Needs::default(),
            table: LspTable::default(),
            wire: Wire::dial(&facts.settings, Duration::ZERO),
            retry: Retry::new(FIRST_RETRY, LONGEST_RETRY),
            failure: None,
            clock: Clock::start(),
        }
    }

    fn follow(&mut self, facts: Arc<Facts>) {
        let now = self.clock.now();
        self.view = View::new(Arc::clone(&facts), Some(&self.view));
        if self.pcc.configure(facts.settings.clone(), facts.z_flag_bit, now) {
            self.retry = Retry::new(FIRST_RETRY, LONGEST_RETRY);
            self.redial("its settings have changed".into());
        }
        self.pcc.set_lsps(&self.view.lsp_configs(), now);
    }

    fn write(&mut self) {
        if let Wire::Open { stream, unsent, .. } = &mut self.wire
            && unsent.is_empty()
        {
            *unsent = self.pcc.take_output();
            // A failure recurs in the next exchange.
            let _ = tcp::flush(stream, unsent);
        }
    }

    /// Waits for the connection to make progress. It loses nothing if it is cancelled.
    async fn exchange(&mut self, buffer: &mut [u8]) {
        match &mut self.wire {
            Wire::Dialling(dialling) => match dialling.await {
                Ok(stream) => {
                    self.pcc.connect(self.clock.now());
                    self.wire = Wire::Open { stream, unsent: Vec::new(), since: self.clock.now() };
                }
                Err(error) => self.redial(format!("cannot connect: {error}")),
            },
            Wire::Open { stream, unsent, .. } => match tcp::exchange(stream, unsent, buffer).await {
                Ok(bytes) => self.pcc.receive(bytes),
                Err(error) => self.redial(format!("the session is over: {error}")),
            },
        }
    }

    fn redial(&mut self, cause: String) {
        let now = self.clock.now();
        let uptime = if let Wire::Open { since, .. } = self.wire { now - since } else { Duration::ZERO };
        let next = Wire::dial(&self.view.facts.settings, self.retry.after(uptime));
        if let Wire::Open { stream, unsent, .. } = std::mem::replace(&mut self.wire, next) {
            tokio::spawn(tcp::hang_up(stream, [unsent, self.pcc.take_output()].concat()));
        }
        self.pcc.disconnect(now);
        self.failure = Some(cause);
    }

    fn leave(mut self) {
        self.pcc.close(self.clock.now());
        self.write();
    }

    /// Returns whether there was news.
    fn publish(&mut self, shared: &Shared, outbox: &mut Outbox) -> bool {
        let (peer, session) = (self.view.facts.settings.peer.ip(), self.pcc.session());
        let lsps = self.pcc.lsps().map(|(status, lsp_path)| {
            let backup = lsp_path
                .map_or_else(|| self.view.backups_of(status).next(), |lsp_path| lsp_path.backup.as_ref());
            let unused = || {
                backup.is_none().then(|| "it carries nothing, since no [[backup]] has its endpoint".into())
            };
            let (protects, problem) =
                (backup.map(|it| it.protects.clone()), status.problem.clone().or_else(unused));
            Lsp { protects, problem, ..Lsp::new(peer, status) }
        });
        let lsps: Vec<_> = lsps.collect();
        let last_error = self.pcc.last_error().map(|code| format!("it has sent {code}"));
        let problem = if session.is_up() { last_error } else { self.failure.clone() };
        let session = Some(PcepSession { problem, ..PcepSession::new(peer, session, lsps.len()) });
        let news = News { needs: self.needs.clone(), session, lsps };
        let is_news = **lock(&shared.news) != news;
        if is_news {
            *lock(&shared.news) = Arc::new(news);
        }
        let has_new_table = self.table.update(&self.view, &self.pcc, &self.needs);
        if is_news || has_new_table {
            self.table.publish(outbox);
        }
        is_news
    }
}
