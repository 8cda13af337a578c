//! Uplinks behind NAT, with masquerade by nftables and by iptables, beside the same router without tte.

mod connections;
mod cost;
mod relief;

use anyhow::Result;
use tte_bench::tte_binary;
use tte_lab::{Daemon, Installation, Masquerade, Namespace, Rate, wait_for};

pub use self::connections::BENCHMARK as CONNECTIONS;
pub use self::cost::BENCHMARK as COST;
pub use self::relief::BENCHMARK as RELIEF;

const CAPACITY: Rate = Rate::mbit(20.0);
const FIREWALLS: [(Masquerade, &str); 2] =
    [(Masquerade::Nftables, "nftables"), (Masquerade::Iptables, "iptables")];

fn start(router: &Namespace, config: &str) -> Result<Daemon> {
    let daemon = Daemon::start(Installation::new(tte_binary()?, config)?, router)?;
    wait_for("the backup", || {
        anyhow::ensure!(daemon.status()?["backups"][0]["usable"] == true, "{}", daemon.log());
        router.sh("nft list table inet tte")
    })?;
    Ok(daemon)
}
