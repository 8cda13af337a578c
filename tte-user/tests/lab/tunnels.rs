//! What `tte check` says of tunnels. Their traffic needs another kernel, and is in `tests/vm`.

use anyhow::Result;
use tte_lab::{Family, Link};

use crate::harness::Lab;

#[test]
fn check_warns_until_the_backups_mtu_has_room_for_the_tunnel() -> Result<()> {
    for (tunnel, overhead) in [
        ("labels = [16002, 16004]", 8),
        ("segments = ['fd00:3::2', 'fd00:9::1']", 80),
        ("segments = ['fd00:3::2']\nreduced = true", 40),
    ] {
        let lab = Lab::new(Family::V6)?;
        let check = || lab.tte(&["check"], &lab.config().in_last_backup(tunnel))?.success();
        let text = check()?;
        for words in
            [format!("over {} bytes stay on pri", 1500 - overhead), format!("to {}", 1500 + overhead)]
        {
            assert!(text.contains(&words), "expected {words:?}: {text}");
        }
        lab.set_mtu(Link::BACKUP, 1500 + overhead)?;
        assert!(!check()?.contains("MTU"));
    }
    Ok(())
}
