//! The eBPF programs and their tables, as seen from user space.
//!
//! Tables start in ordinary memory, where they grow cheaply while the routing table is read. [`Dataplane::load`]
//! then copies them into maps of the right size. When one fills up later, the same step is repeated and the
//! hooks are switched to the new programs in place, so no packet is lost.

mod adjacency;
mod backlog;
mod clock;
mod counters;
mod filter_watch;
mod hooks;
mod hops;
mod interfaces;
mod link;
mod losses;
mod mapped;
mod neighbours;
mod next_hop;
mod plans;
mod policy;
mod programs;
mod routes;
mod rule_tables;
mod rules;
mod signals;
mod tables;
mod trie;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use tte_core::control::Split;
use tte_core::flow::FlowKey;
use tte_core::path::Path;
use tte_core::units::{FlowId, PathId};
use tte_ebpf::hash::Hash;
use tte_ebpf::{Diverted, Interface as Entry, Tracked};
use tte_engine::Wiring;
use tte_engine::plan::{LinkLimits, MAX_IFINDEX};
use tte_engine::rules::{Hits, OwnSession, RuleEntry, RuleId, Timetable};
use tte_engine::sample::Reading;

use self::counters::Counters;
use self::hooks::Hooks;
pub use self::hooks::{Attachment, Placement, is_own_program};
use self::hops::Hops;
pub use self::losses::Losses;
use self::plans::Plans;
use self::policy::Policy;
pub use self::programs::{EGRESS_PROGRAM, INGRESS_PROGRAM, Programs, RULES_PROGRAM, XDP_PROGRAM};
pub use self::routes::Occupancy;
use self::routes::Routes;
use self::rule_tables::RuleTables;
use self::rules::Sets;
use self::tables::{Sizes, Tables};
use crate::heap;
use crate::kernel::{
    KernelState, NeighbourKey, Primary, Route, RouteChange, RouteTable, Unsteered, is_disturbed_by_xdp,
    table_full,
};

/// How long packets are still redirected after the last [`Dataplane::beat`].
pub const HEARTBEAT_GRACE: Duration = Duration::from_secs(2);

const RULE_TABLES: &str = "RULE_TABLES";

/// More than the loader takes besides the tables.
const LOADER_BYTES: usize = 48 << 20;

/// How long after the tables failed to grow that is tried again.
const GROWTH_PAUSE: Duration = Duration::from_secs(3);

/// Everything that is in the kernel on tte's behalf. Dropping it detaches the programs.
pub struct Dataplane {
    hooks: Hooks,
    programs: Option<Programs>,
    tables: Tables,
    counters: Counters,
    routes: Routes,
    hops: Hops,
    plans: Plans,
    policy: Policy,
    rules: Sets,
    /// The ports on which XDP may act.
    armed: BTreeSet<u32>,
    /// What earlier programs had counted when they were replaced.
    losses: Losses,
    filter_watch: filter_watch::FilterWatch,
    /// Why the tables could not grow, and when that was last tried.
    shortage: Option<(String, Instant)>,
}

impl Dataplane {
    /// Empty tables, with nothing loaded yet. Routers with different `salt`s have independent buckets.
    pub fn new(salt: u64, max_routes: u32) -> Result<Self> {
        let tables = Tables::in_memory(&Sizes::SMALLEST)?;
        tables.change_settings(|settings| {
            settings.salt = salt;
            settings.mark = rand::random_range(1..=u32::MAX);
        });
        Ok(Self {
            hooks: Hooks::default(),
            programs: None,
            tables,
            counters: Counters::default(),
            routes: Routes::new(max_routes),
            hops: Hops::default(),
            plans: Plans::default(),
            policy: Policy::default(),
            rules: Sets::default(),
            armed: BTreeSet::new(),
            losses: Losses::new(),
            filter_watch: filter_watch::FilterWatch::default(),
            shortage: None,
        })
    }

    /// Puts the tables and the programs into the kernel, with room to grow.
    pub fn load(&mut self) -> Result<()> {
        let sizes = self.needed().with_headroom();
        let (mut programs, tables, mut counters) = Programs::load(&sizes)?;
        programs.enforce(self.rules.are_enforced())?;
        if self.programs.as_ref().is_some_and(Programs::watches_losses) {
            programs.watch_losses()?;
        }
        self.filter_watch.follow(&mut programs, self.hops.wiring());
        tables.copy_from(&self.tables);
        clock::synchronise(&mut programs, &tables)?;
        let mut rule_tables = RuleTables::default();
        rule_tables.write(programs.map(RULE_TABLES)?, &self.kernel().rules)?;
        self.policy.tables = rule_tables;
        self.policy.write(&tables, self.hops.wiring());
        self.hooks.switch_to(&mut programs);
        self.losses = self.take_losses();
        self.catch_up();
        counters.continue_from(&self.counters);
        (self.programs, self.tables, self.counters) = (Some(programs), tables, counters);
        // The loader has parsed the kernel's BTF, which takes more than all else in a small router's daemon.
        heap::trim();
        Ok(())
    }

    pub fn programs(&mut self) -> Option<&mut Programs> {
        self.programs.as_mut()
    }

    /// Attaches a program to an interface. It does nothing if that is already so.
    pub fn attach(&mut self, ifindex: u32, attachment: Attachment, placement: Placement) -> Result<()> {
        let programs = self.programs.as_mut().context("the programs are not loaded")?;
        self.hooks.attach(programs, ifindex, attachment, placement)
    }

    /// Has the kernel tell of every redirect that it drops. XDP must not be attached without it.
    pub fn watch_losses(&mut self) -> Result<()> {
        self.programs.as_mut().context("the programs are not loaded")?.watch_losses()
    }

    /// The redirects that were lost since the previous call. An error among them has disarmed XDP where the frame came
    /// in, until the next [`Dataplane::rewire`].
    pub fn take_losses(&mut self) -> Losses {
        let mut losses = std::mem::take(&mut self.losses);
        self.programs.iter().for_each(|programs| programs.losses.drain_into(&mut losses));
        losses
    }

    /// Lets XDP act on `ports`. A program on any other stays attached, and leaves every frame to the kernel.
    pub fn arm(&mut self, ports: BTreeSet<u32>) {
        let kernel = self.kernel();
        let is_disturbed =
            |port: &u32| kernel.interface(*port).is_some_and(|it| is_disturbed_by_xdp(kernel, it));
        let parked =
            self.hooks.xdp_ports().filter(|port| !ports.contains(port)).filter(is_disturbed).collect();
        self.hooks.park(parked);
        if ports != self.armed {
            self.armed = ports;
            self.write_interfaces();
        }
    }

    /// The tc programs that are filters of a `clsact` qdisc, by their interfaces.
    pub fn filters(&self) -> impl Iterator<Item = u32> {
        self.hooks.filters()
    }

    pub fn is_attached(&self, ifindex: u32, attachment: Attachment) -> bool {
        self.hooks.is_attached(ifindex, attachment)
    }

    /// Detaches the programs that `keep` does not want.
    pub fn retain_hooks(&mut self, keep: impl Fn(u32, Attachment) -> bool) {
        self.hooks.retain(keep);
    }

    pub fn attached(&self) -> impl Iterator<Item = (u32, Attachment)> {
        self.hooks.attached()
    }

    /// Follows a change of interfaces, neighbours or policy rules, or of what tte does on each interface.
    pub fn rewire(&mut self, wiring: Wiring) -> Result<()> {
        self.hops.set_wiring(wiring);
        self.make_room();
        self.write_interfaces();
        if let Some(programs) = &mut self.programs {
            self.filter_watch.follow(programs, self.hops.wiring());
            self.policy.tables.write(programs.map(RULE_TABLES)?, &self.hops.wiring().kernel.rules)?;
        }
        self.policy.write(&self.tables, self.hops.wiring());
        self.hops.resolve_all(&self.tables);
        self.tables.change_settings(|settings| settings.forward_all = self.hops.wiring().forward_all.into());
        Ok(())
    }

    /// Says what the backups of each link cannot carry, by the index of the link.
    pub fn set_limits(&mut self, limits: BTreeMap<u32, LinkLimits>) {
        self.policy.limits = limits;
        self.policy.write(&self.tables, self.hops.wiring());
    }

    /// Adds, changes or removes a route, and appends the flows that came, changed or went to `changes`.
    pub fn set_route(&mut self, key: FlowKey, route: Option<&Arc<Route>>, changes: &mut Vec<FlowId>) {
        self.make_room();
        self.routes.set(&self.tables, &mut self.hops, &mut self.plans, key, route, changes);
    }

    /// Changes the limit. A lower one applies to routes as they next change.
    pub fn set_max_routes(&mut self, max_routes: u32) {
        self.routes.set_limit(max_routes);
    }

    /// Routes that were over the limit and would fit now. [`Dataplane::set_route`] admits them.
    pub fn admissible_routes(&self) -> impl Iterator<Item = RouteChange> {
        self.routes.admissible().take_while(|_| self.shortage.is_none())
    }

    /// Defines or, with `None`, removes a backup path.
    pub fn set_path(&mut self, path: PathId, hop: Option<Path>) {
        self.make_room();
        self.hops.set_path(&self.tables, path, hop);
    }

    /// Puts a flow's buckets where `split` says. Each address changes over in one store.
    pub fn set_split(&mut self, flow: FlowId, split: &Split) -> Result<()> {
        self.make_room();
        self.counters.watch_diverted(flow);
        let before = self.tables.slots.get(flow.0);
        let assigned = self.plans.assign(&self.tables, flow, split);
        self.routes.repeat_slot(&self.tables, flow, before);
        assigned
    }

    /// Has the programs count the buckets of these flows, and of no others.
    pub fn measure_buckets(&mut self, flows: &[FlowId]) -> Result<()> {
        let ended: Vec<_> = self.plans.measured().filter(|(_, flow)| !flows.contains(flow)).collect();
        for (plan, flow) in ended {
            self.make_room();
            let before = self.tables.slots.get(flow.0);
            self.plans.stop_measuring(&self.tables, plan)?;
            self.routes.repeat_slot(&self.tables, flow, before);
        }
        for &flow in flows {
            let before = self.tables.slots.get(flow.0);
            if let Some(plan) = self.plans.measure(&self.tables, flow) {
                // What is left there belongs to the flow that had the plan before.
                self.counters.take_buckets(plan);
                self.counters.watch_diverted(flow);
                self.routes.repeat_slot(&self.tables, flow, before);
            }
        }
        Ok(())
    }

    /// The sampled connections, by their index.
    pub fn connections(&self) -> Vec<(u32, Tracked)> {
        let table = &self.tables.tracked;
        let used = (0..table.len()).filter(|&index| table.first_word(index).load(Ordering::Relaxed) != 0);
        used.map(|index| (index, table.get(index))).collect()
    }

    /// Keeps the connections with these hashes on their links for a minute.
    pub fn keep_home(&self, connections: &[u32]) {
        let kernel_time =
            (clock::now().as_nanos() as u64).wrapping_sub(self.tables.settings.get(0).clock_offset);
        // The programs' coarse clock may be a tick behind, and an entry from its future would count as old.
        let now = ((kernel_time >> 30) as u32).wrapping_sub(1);
        for hash in connections.iter().copied().map(Hash) {
            self.tables.diverted.set(Diverted::index(hash), &Diverted::stalled(hash, now));
        }
    }

    pub fn forget_returns(&self) {
        let table = &self.tables.diverted;
        let returned = (0..table.len()).filter(|&index| table.get(index).has_returned());
        returned.for_each(|index| table.set(index, &Diverted::default()));
    }

    pub fn free_connections(&self, indexes: &[u32]) {
        indexes.iter().for_each(|&index| self.tables.tracked.first_word(index).store(0, Ordering::Relaxed));
    }

    /// Replaces all rules in one store. `entries` are in the order in which a packet meets them, and the rules in
    /// `fresh` start counting from zero.
    ///
    /// # Errors
    /// The kernel has no memory for them, or refuses their programs. The old rules then stay.
    pub fn set_rules(
        &mut self,
        entries: &[RuleEntry<'_>],
        fresh: &[RuleId],
        sessions: &[OwnSession],
        timetable: &Timetable,
    ) -> Result<()> {
        let before = (self.rules.words, self.rules.states);
        let Some(set) = self.rules.prepare(entries, sessions) else {
            self.rules.clear(&self.tables);
            return self.enforce(false);
        };
        if let Err(error) = self.grow().and_then(|()| self.enforce(true)) {
            (self.rules.words, self.rules.states) = before;
            return Err(error);
        }
        self.rules.write(&self.tables, set, fresh);
        self.set_timetable(timetable);
        Ok(())
    }

    pub fn set_timetable(&mut self, timetable: &Timetable) {
        self.rules.set_timetable(&self.tables, timetable);
    }

    /// What a rule of the current set has done since it was fresh.
    pub fn hits(&self, id: RuleId) -> Hits {
        rules::hits(&self.tables, id)
    }

    /// Vouches for the tables for another [`HEARTBEAT_GRACE`].
    pub fn beat(&self) {
        let deadline = clock::now() + HEARTBEAT_GRACE;
        self.tables.change_settings(|settings| settings.deadline = deadline.as_nanos() as u64);
    }

    /// Lets the entries that were freed before the previous call be used again. A packet holds an entry for
    /// under a microsecond, so calls a second apart leave it ample time.
    pub fn recycle(&mut self) {
        self.routes.recycle();
        self.hops.recycle(&self.tables);
        self.plans.recycle();
        self.rules.recycle();
    }

    /// Tries again to grow the tables, if that is due.
    pub fn retry_growth(&mut self) {
        if self.shortage.take_if(|(_, tried)| tried.elapsed() >= GROWTH_PAUSE).is_none() {
            return;
        }
        self.make_room();
        if self.shortage.is_none() {
            self.routes.repaint(&self.tables);
            self.write_interfaces();
            self.hops.resolve_all(&self.tables);
            // Some of those routes may have needed more than one node.
            self.shortage = self.routes.has_unpainted().then(|| ("they are full".to_owned(), Instant::now()));
        }
    }

    /// Fills `reading` with what was counted since the previous call.
    pub fn read(&mut self, reading: &mut Reading) {
        self.counters.read(
            &self.tables,
            (self.routes.slots_in_use(), &self.plans),
            self.hops.paths(),
            self.hops.wiring(),
            reading,
        );
    }

    /// Counts the packets that the programs have put off counting, as [`Dataplane::read`] does.
    pub fn catch_up(&mut self) {
        self.counters.take_uncounted(&self.tables);
    }

    /// Packets by reason, from the start to the last [`Dataplane::catch_up`] or later.
    pub fn tally(&self) -> impl Iterator<Item = (tte_ebpf::Reason, u64)> {
        self.counters.tally()
    }

    /// The neighbours that tte sends to behind the kernel's back, which therefore would not keep them verified.
    pub fn neighbours(&self) -> impl Iterator<Item = NeighbourKey> {
        self.hops.neighbours()
    }

    /// The gateways of all routes. One may come more than once.
    pub fn gateways(&self) -> impl Iterator<Item = NeighbourKey> {
        self.hops.gateways()
    }

    pub fn occupancy(&self) -> Occupancy {
        self.routes.occupancy()
    }

    pub fn bytes(&self) -> usize {
        self.tables.bytes() + self.counters.bytes()
    }

    /// Puts the programs for rules in front of the others, or takes them away.
    fn enforce(&mut self, enforce: bool) -> Result<()> {
        if let Some(programs) = self.programs.as_mut().filter(|programs| programs.enforces() != enforce) {
            programs.enforce(enforce)?;
            self.hooks.switch_to(programs);
        }
        Ok(())
    }

    fn write_interfaces(&self) {
        let disarmed = self.hooks.xdp_ports().map(|port| (port, Entry::DISARMED));
        let states = disarmed.chain(self.armed.iter().map(|&port| (port, Entry::ARMED))).collect();
        interfaces::write(&self.tables, self.hops.wiring(), &states);
    }

    fn kernel(&self) -> &KernelState {
        &self.hops.wiring().kernel
    }

    /// The sizes at which any one change is sure to fit.
    fn needed(&self) -> Sizes {
        Sizes {
            interfaces: self
                .kernel()
                .interfaces
                .range(..=MAX_IFINDEX)
                .next_back()
                .map_or(0, |(last, _)| last + 1),
            nodes: self.routes.nodes_needed(),
            slots: self.routes.slots_needed(),
            plans: self.plans.needed(),
            hops: self.hops.needed(),
            adjacencies: self.hops.adjacencies_needed(),
            classifier: self.rules.words,
            rule_states: self.rules.states,
        }
    }

    fn make_room(&mut self) {
        if self.shortage.is_none()
            && let Err(error) = self.grow()
        {
            self.shortage = Some((format!("{error:#}"), Instant::now()));
        }
    }

    fn grow(&mut self) -> Result<()> {
        let needed = self.needed();
        if needed.fits_in(&self.tables.sizes()) {
            return Ok(());
        }
        if self.programs.is_some() {
            // The loader's own allocations would abort the process if they failed.
            heap::check_room(2 * self.bytes() + LOADER_BYTES)?;
            return self.load();
        }
        let tables = Tables::in_memory(&needed.with_ample_headroom())?;
        tables.copy_from(&self.tables);
        self.tables = tables;
        Ok(())
    }
}

impl RouteTable for Dataplane {
    fn flow(&self, flow: FlowId) -> Option<(FlowKey, &Primary)> {
        Some((self.routes.key(flow)?, self.hops.primary(self.tables.slots.get(flow.0).hop())?))
    }

    fn flow_limit(&self) -> u32 {
        self.routes.slots_in_use()
    }

    fn lookup(&self, key: FlowKey) -> Option<(FlowKey, Vec<FlowId>)> {
        self.routes.lookup(&self.tables, key)
    }

    fn flows_of(&self, prefix: IpNet) -> Option<Vec<FlowId>> {
        self.routes.flows_of(&self.tables, prefix.into())
    }

    fn within(&self, prefix: IpNet) -> Vec<FlowId> {
        self.routes.within(&self.tables, prefix)
    }

    fn why_unsteered(&self, route: FlowKey) -> Unsteered {
        self.routes.why_unsteered(route)
    }

    fn why_full(&self) -> Option<String> {
        let no_memory = self.shortage.as_ref().map(|(cause, _)| {
            format!("the tables cannot grow, so further routes are left to the kernel; give tte more memory ({cause})")
        });
        no_memory.or_else(|| self.occupancy().is_at_limit.then(|| table_full(self.routes.limit as u32)))
    }
}
