//! Large rule sets that keep changing.

use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tte_lab::Family;

use crate::harness::{HOT, Lab, figure, hold, is_relieved};

const RULES: u32 = 10_000;
const CHANGE_INTERVAL: Duration = Duration::from_millis(20);

fn address(number: u32) -> std::net::Ipv4Addr {
    (0xc612_0000 + number * 7).into()
}

/// The processor time that a process has used.
fn processor_time(id: u32) -> Result<Duration> {
    let mut total = 0;
    for thread in std::fs::read_dir(format!("/proc/{id}/task"))? {
        let times = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        total += times.split(' ').next().context("no time")?.parse::<u64>()?;
    }
    Ok(Duration::from_nanos(total))
}

#[test]
fn relief_goes_on_beside_large_chains_and_sets_that_keep_changing() -> Result<()> {
    let lab = Lab::alone(Family::V4)?;
    let drops: String = (0..RULES).map(|n| format!("ip saddr {} drop\n", address(n))).collect();
    let legacy: String = (0..RULES).map(|n| format!("-A INPUT -s {} -j DROP\n", address(n))).collect();
    let directory = tempfile::tempdir()?;
    let table = format!(
        "table inet lab {{
            set banned {{ type ipv4_addr; }}
            set attackers {{ type ipv4_addr; }}
            chain local {{ type filter hook input priority 0; ip saddr @attackers drop; {drops} }}
            chain transit {{
                type filter hook forward priority 0
                ip saddr @banned drop
                ip saddr 10.1.0.0/24 oifname {{ pri, bak }} accept
                {drops}
            }}
        }}"
    );
    std::fs::write(directory.path().join("nft"), table)?;
    std::fs::write(directory.path().join("legacy"), format!("*filter\n{legacy}COMMIT\n"))?;
    lab.router
        .sh(&format!("cd {}; nft -f nft; iptables-legacy-restore -w < legacy", directory.path().display()))?;
    let config = lab.config();
    let scene = lab.divert(&config, HOT)?;

    let mut nft =
        scene.lab.router.command("nft").arg("-i").stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?;
    let mut input = nft.stdin.take().context("nft has no input")?;
    let share_while = |work: &dyn Fn() -> Result<()>| -> Result<f64> {
        let (start, before) = (Instant::now(), processor_time(scene.tte.id())?);
        work()?;
        Ok(100.0 * (processor_time(scene.tte.id())? - before).div_duration_f64(start.elapsed()))
    };
    let keep_relieved = || (0..3).try_for_each(|_| hold(&scene.traffic, "relief", is_relieved).map(drop));
    let quiet = share_while(&keep_relieved)?;
    let busy = std::thread::scope(|scope| {
        let changes = scope.spawn(move || {
            (0..350).try_for_each(|n| {
                std::thread::sleep(CHANGE_INTERVAL);
                writeln!(
                    input,
                    "add element inet lab {} {{ {} }}",
                    ["banned", "attackers"][n as usize % 2],
                    address(n)
                )
            })
        });
        // The first changes of a set that a forward chain uses are still followed one by one.
        let share = hold(&scene.traffic, "relief", is_relieved).and_then(|_| share_while(&keep_relieved));
        ensure!(changes.join().is_ok_and(|written| written.is_ok()), "nft took no more changes");
        share
    });
    nft.wait()?;
    figure(format!("{:.1}% of a core with 50 set changes a second, and {quiet:.1}% without", busy?));
    assert!(scene.lab.router.sh("nft list set inet lab attackers")?.contains(&address(349).to_string()));
    Ok(())
}
