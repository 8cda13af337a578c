//! Links that share a port.

use tte_engine::api::LinkState;
use tte_engine::report;
use tte_engine::system::{Interface, InterfaceKind};

use crate::router::{Router, gateway, prefix};

/// The flows leave by `sub5`. It and `sub6` are macvlans on `eth1`.
fn with_backup_on(interface: &str, ifindex: u32) -> Router {
    let mut router = Router::new(&format!(
        "[[link]]\ninterface = 'sub5'\n[[link]]\ninterface = '{interface}'\n\
         [[backup]]\nprotects = 'sub5'\ninterface = '{interface}'\nvia = '{}'",
        gateway(ifindex)
    ));
    router.change_kernel(|kernel| {
        for index in [5, 6] {
            let (name, kind, port) =
                (format!("sub{index}"), InterfaceKind::Macvlan, kernel.interfaces[&1].clone());
            kernel.interfaces.insert(index, Interface { index, name, kind, parent: Some(1), ..port });
            kernel.neighbours.insert((index, gateway(index)), kernel.neighbours[&(1, gateway(1))]);
        }
    });
    (0..10).for_each(|number| router.route(prefix(number), Some(5)));
    router
}

#[test]
fn a_backup_on_the_congested_port_itself_is_not_used() {
    let mut router = with_backup_on("sub6", 6);
    router.offer(9, 50);
    assert_eq!((report::status(&router.view()).moves, router.link().state), (0, LinkState::Congested));

    let mut router = with_backup_on("eth2", 2);
    router.offer(9, 50);
    assert!(router.is_relieved());
}
