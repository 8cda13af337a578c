//! A namespace with a mirror running in it.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::mpsc::Receiver;
use tte::kernel::{KernelState, MAX_BATCH, Mirror, Reload, Route, Update, read_routes};
use tte_core::flow::FlowKey;
use tte_lab::{Churn, Namespace, PATIENCE};

/// See [`Churn::router`].
pub fn router() -> Namespace {
    Churn::router().unwrap()
}

pub fn read_kernel(namespace: &Namespace) -> KernelState {
    namespace.enter(tte::kernel::read_state).unwrap()
}

/// What a daemon would know. It checks every update against the mirror's promises.
pub struct Mirrored {
    pub namespace: Namespace,
    pub mirror: Mirror,
    updates: Receiver<Update>,
    pub kernel: Arc<KernelState>,
    pub routes: BTreeMap<FlowKey, Arc<Route>>,
    pub reloads: Vec<Reload>,
    pub route_changes: usize,
    synced: bool,
}

impl Mirrored {
    pub fn start(namespace: Namespace) -> Self {
        let (mirror, mut updates) = namespace.enter(Mirror::start).unwrap();
        let Ok(Update::KernelState(kernel)) = updates.try_recv() else {
            panic!("the machine must come first")
        };
        let (routes, reloads) = Default::default();
        let mut mirrored =
            Self { namespace, mirror, updates, kernel, routes, reloads, route_changes: 0, synced: false };
        mirrored.expect(|mirrored| mirrored.synced, true);
        mirrored
    }

    pub fn ip(&self, commands: &str) {
        self.namespace.ip(commands).unwrap();
    }

    pub fn sh(&self, script: &str) {
        self.namespace.sh(script).unwrap();
    }

    pub fn route(&self, prefix: &str) -> Option<Route> {
        self.routes.get(&prefix.parse().unwrap()).map(|route| Route::clone(route))
    }

    /// The longest prefix that holds an address, with its route.
    pub fn longest_match(&self, address: IpAddr) -> Option<(IpNet, &Route)> {
        let mut around = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        around.find_map(|prefix| Some((prefix, self.routes.get(&prefix.into())?.as_ref())))
    }

    /// Takes updates until `view` shows what is expected.
    #[track_caller]
    pub fn expect<T: PartialEq + Debug>(&mut self, view: impl Fn(&Self) -> T, expected: T) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            while let Ok(update) = self.updates.try_recv() {
                self.apply(update);
            }
            let seen = view(self);
            if seen == expected || Instant::now() > deadline {
                return assert_eq!(seen, expected);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Waits until the routes are those of a fresh dump.
    #[track_caller]
    pub fn expect_kernels_routes(&mut self) {
        self.expect(Self::first_difference, None);
    }

    pub fn first_difference(&self) -> Option<String> {
        let dump: BTreeMap<_, _> = self.namespace.enter(read_routes).unwrap().into_iter().collect();
        let key = dump.keys().chain(self.routes.keys()).find(|key| dump.get(key) != self.routes.get(key))?;
        Some(format!("{key}: kernel {:?}, mirror {:?}", dump.get(key), self.routes.get(key)))
    }

    fn apply(&mut self, update: Update) {
        match update {
            Update::KernelState(kernel) => {
                assert_ne!(kernel, self.kernel, "only real changes are sent");
                self.kernel = kernel;
            }
            Update::Routes(changes) => {
                assert!((1..=MAX_BATCH).contains(&changes.len()));
                self.route_changes += changes.len();
                for (key, route) in changes {
                    let old = match route.clone() {
                        Some(route) => self.routes.insert(key, route),
                        None => self.routes.remove(&key),
                    };
                    assert_ne!(old, route, "only real changes of {key} are sent");
                }
            }
            Update::Synced => assert!(!std::mem::replace(&mut self.synced, true)),
            Update::Reloaded(reason) => self.reloads.push(reason),
            Update::Failed(_, cause) => panic!("{cause}"),
        }
    }
}
