//! A dataplane for an imaginary router.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use aya::programs::{TestRun, TestRunOptions};
use tte::dataplane::{Dataplane, EGRESS_PROGRAM, INGRESS_PROGRAM};
use tte::kernel::{
    Encap, Forward, Interface, KernelState, Mac, Neighbour, NeighbourState, NextHop, PerFamily, Route,
    RouteTable,
};
use tte_core::control::Split;
use tte_core::path::Path;
use tte_core::tunnel::Tunnel;
use tte_core::units::{FlowId, PathId};
use tte_ebpf::Reason;
use tte_engine::sample::Reading;
use tte_engine::{Role, Wiring};

pub const PATH: PathId = PathId(1);
pub const PRIMARY_GATEWAY: &str = "10.2.0.2";
pub const BACKUP_GATEWAY: &str = "10.3.0.2";
pub const BACKUP: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    Xdp,
    Tc,
}

impl Hook {
    /// A test run happens on interface 1, so that is the ingress for XDP and the primary for tc.
    pub fn ingress(self) -> u32 {
        if self == Self::Xdp { 1 } else { 2 }
    }

    pub fn primary(self) -> u32 {
        3 - self.ingress()
    }

    /// The link header with which an ordinary packet reaches the hook.
    pub fn macs(self) -> Macs {
        if self == Self::Xdp {
            Macs { source: neighbour_mac(1), destination: own_mac(1) }
        } else {
            Macs::leaving(1)
        }
    }
}

#[derive(Clone, Copy)]
pub struct Macs {
    pub source: Mac,
    pub destination: Mac,
}

impl Macs {
    pub fn leaving(ifindex: u32) -> Self {
        Self { source: own_mac(ifindex), destination: neighbour_mac(ifindex) }
    }
}

fn own_mac(ifindex: u32) -> Mac {
    [2, 0, 0, 0, ifindex as u8, 1]
}

fn neighbour_mac(ifindex: u32) -> Mac {
    [2, 0, 0, 0, ifindex as u8, 2]
}

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn next_hop(ifindex: u32, gateway: &str) -> NextHop {
    NextHop { ifindex, gateway: Some(address(gateway)), encap: Encap::None, weight: 1, dead: false }
}

pub fn forward(next_hops: Vec<NextHop>) -> Route {
    Route::Forward(Forward { next_hops, ..Forward::default() })
}

/// The fields of `struct __sk_buff` that a test may set.
#[derive(Clone, Copy, Default)]
pub struct Metadata {
    pub mark: u32,
    pub ingress_ifindex: u32,
    pub wire_len: u32,
    pub gso_segs: u32,
    pub gso_size: u32,
    pub note: [u32; 5],
}

/// Where `cb` lies in `struct __sk_buff`, in words.
const NOTE: std::ops::Range<usize> = 12..17;

impl Metadata {
    pub fn context(self) -> [u32; 48] {
        let mut words = [0; 48];
        let Self { mark, ingress_ifindex, wire_len, gso_segs, gso_size, note } = self;
        words[NOTE].copy_from_slice(&note);
        (words[2], words[9], words[40], words[41], words[44]) =
            (mark, ingress_ifindex, wire_len, gso_segs, gso_size);
        words
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    pub reason: Reason,
    pub frame: Vec<u8>,
}

pub struct Rig {
    pub hook: Hook,
    pub dataplane: Dataplane,
    pub kernel: KernelState,
    pub roles: BTreeMap<u32, Role>,
    pub forward_all: bool,
    pub metadata: Metadata,
    /// How often a run sends its packet.
    pub repeat: u32,
}

impl Rig {
    /// Three interfaces, a backup path, and no routes.
    pub fn empty(hook: Hook) -> Self {
        let mut kernel = KernelState::default();
        for (index, name, gateway) in [
            (hook.ingress(), "in0", "10.1.0.2"),
            (hook.primary(), "pri", PRIMARY_GATEWAY),
            (BACKUP, "bak", BACKUP_GATEWAY),
        ] {
            let interface = Interface {
                index,
                name: name.to_owned(),
                mac: Some(own_mac(index)),
                ethernet: true,
                mtu: 1500,
                ipv6_mtu: Some(1500),
                up: true,
                carrier: true,
                mpls_input: true,
                forwarding: PerFamily { ipv4: true, ipv6: true },
                ..Interface::default()
            };
            kernel.interfaces.insert(index, interface);
            let neighbour = Neighbour { mac: Some(neighbour_mac(index)), state: NeighbourState::Learned };
            kernel.neighbours.insert((index, address(gateway)), neighbour);
        }
        let role = |index: u32| (index, Role { meter: index as u8, xdp_ingress: true, xdp_egress: true });
        let dataplane = Dataplane::new(7, u32::MAX).unwrap();
        let mut rig = Self {
            hook,
            dataplane,
            kernel,
            roles: (1..=3).map(role).collect(),
            forward_all: false,
            metadata: Metadata::default(),
            repeat: 1,
        };
        rig.rewire(|_| {});
        rig.set_tunnel(Tunnel::None);
        rig.dataplane.load().expect("loading eBPF needs root, as `cargo xtask test` arranges");
        rig
    }

    /// The same with 10.9.0.0/16 and 2001:db8:9::/48 on the primary, wholly diverted.
    pub fn diverting(hook: Hook) -> Self {
        let mut rig = Self::empty(hook);
        for prefix in ["10.9.0.0/16", "2001:db8:9::/48"] {
            let flow = rig.route_by_primary(prefix);
            rig.divert(flow);
        }
        rig
    }

    pub fn rewire(&mut self, change: impl FnOnce(&mut KernelState)) {
        change(&mut self.kernel);
        self.dataplane
            .rewire(Wiring {
                kernel: Arc::new(self.kernel.clone()),
                roles: self.roles.clone(),
                forward_all: self.forward_all,
            })
            .unwrap();
    }

    pub fn set_tunnel(&mut self, tunnel: Tunnel) {
        self.dataplane.set_path(PATH, Some(Path { interface: BACKUP, via: address(BACKUP_GATEWAY), tunnel }));
    }

    pub fn divert(&mut self, flow: FlowId) {
        self.dataplane.set_split(flow, &Split::whole(Some(PATH))).unwrap();
    }

    pub fn change_interface(&mut self, index: u32, change: impl FnOnce(&mut Interface)) {
        self.rewire(|kernel| change(kernel.interfaces.get_mut(&index).unwrap()));
    }

    /// Sets a route and returns its flows, in the order of its next hops.
    pub fn route(&mut self, flow: &str, route: Option<Route>) -> Vec<FlowId> {
        let mut changes = Vec::new();
        self.dataplane.set_route(flow.parse().unwrap(), route.map(Arc::new).as_ref(), &mut changes);
        changes.into_iter().rev().filter(|&flow| self.dataplane.flow(flow).is_some()).collect()
    }

    pub fn route_by_primary(&mut self, flow: &str) -> FlowId {
        self.route(flow, Some(forward(vec![next_hop(self.hook.primary(), PRIMARY_GATEWAY)])))[0]
    }

    /// Runs the tc ingress program on `frame`, and gives its note to the packets that follow.
    pub fn arrive(&mut self, frame: &[u8]) {
        let (before, mut after) = (Metadata::default().context(), [0u32; 48]);
        let (ctx_in, ctx_out) = (Some(bytemuck::bytes_of(&before)), Some(bytemuck::bytes_of_mut(&mut after)));
        let program = self.dataplane.programs().unwrap().classifier(INGRESS_PROGRAM).unwrap();
        program
            .test_run(TestRunOptions { data_in: Some(frame), ctx_in, ctx_out, ..TestRunOptions::new() })
            .unwrap();
        self.metadata.note.copy_from_slice(&after[NOTE]);
    }

    pub fn run(&mut self, frame: &[u8]) -> Outcome {
        self.dataplane.beat();
        self.run_without_heartbeat(frame)
    }

    /// The verdict, and the frame as it is then.
    pub fn send(&mut self, frame: &[u8]) -> (i32, Vec<u8>) {
        let mut output = vec![0; frame.len() + 256];
        let context = self.metadata.context();
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            repeat: self.repeat,
            ..TestRunOptions::new()
        };
        let programs = self.dataplane.programs().unwrap();
        let result = match self.hook {
            Hook::Xdp => programs.xdp().unwrap().test_run(options),
            Hook::Tc => {
                let options = TestRunOptions { ctx_in: Some(bytemuck::bytes_of(&context)), ..options };
                programs.classifier(EGRESS_PROGRAM).unwrap().test_run(options)
            }
        };
        let result = result.unwrap();
        output.truncate(result.data_size_out as usize);
        (result.return_value as i32, output)
    }

    /// Also checks that one reason was counted, and that the verdict agrees with it.
    pub fn run_without_heartbeat(&mut self, frame: &[u8]) -> Outcome {
        let before: Vec<_> = self.dataplane.tally().collect();
        let (returned, output) = self.send(frame);
        self.dataplane.catch_up();
        let counted: Vec<_> = self.dataplane.tally().zip(before).filter(|(now, then)| now != then).collect();
        let [((reason, _), _)] = counted[..] else { panic!("not one reason: {counted:?}") };
        let verdict = match (self.hook, reason) {
            (Hook::Xdp, Reason::XdpRedirected | Reason::RuleRedirected) => 4,
            (Hook::Xdp, Reason::RuleDropped) => 1,
            (Hook::Tc, Reason::RuleDropped) => 2,
            (Hook::Xdp, _) => 2,
            (Hook::Tc, Reason::TcRedirected | Reason::RuleRedirected) => 7,
            (Hook::Tc, _) => -1,
        };
        assert_eq!(returned, verdict, "the verdict for {reason:?}");
        Outcome { reason, frame: output }
    }

    #[track_caller]
    pub fn assert_redirects(&mut self, frame: &[u8], expected: &[u8]) {
        let reason = if self.hook == Hook::Xdp { Reason::XdpRedirected } else { Reason::TcRedirected };
        assert_eq!(self.run(frame), Outcome { reason, frame: expected.to_vec() });
    }

    #[track_caller]
    pub fn assert_leaves(&mut self, frame: &[u8], reason: Reason) {
        assert_eq!(self.run(frame), Outcome { reason, frame: frame.to_vec() });
    }

    pub fn read(&mut self) -> Reading {
        let mut reading = Reading::default();
        self.dataplane.read(&mut reading);
        reading
    }
}
