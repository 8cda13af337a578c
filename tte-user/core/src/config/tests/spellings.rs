//! What `ip` takes for an interface, an address or a prefix.

use super::{Config, parse};

#[test]
fn spellings_of_ip_mean_what_the_plain_ones_do() {
    for (spelt, plain) in [
        ("LINK exclude = ['default']", "LINK exclude = ['0.0.0.0/0', '::/0']"),
        ("LINK include = ['10.1/16', '172.16/12']", "LINK include = ['10.1.0.0/16', '172.16.0.0/12']"),
        ("LINK BACKUP via = 'inet6 FE80::1%eth2'", "LINK BACKUP via = 'fe80::1'"),
        ("LINK BACKUP via = 'fe80::1'\nprefixes = ['default']", "LINK BACKUP via = 'fe80::1'"),
        ("LINK BACKUP via = '1::1'\nlabels = '16/17'", "LINK BACKUP via = '1::1'\nlabels = [16, 17]"),
        (
            "LINK BACKUP via = '1::1'\nsegments = '2::,3::'",
            "LINK BACKUP via = '1::1'\nsegments = ['2::', '3::']",
        ),
        ("LINK [[rule]]\nsource = '10.9.0.0/255.255.0.0'", "LINK [[rule]]\nsource = '10.9.0.0/16'"),
        ("LINK [[rule]]\nfamily = 'ipv6'\nsource = 'any'", "LINK [[rule]]\nfamily = 'ipv6'\nsource = '::/0'"),
        ("LINK [[rule]]\nprotocol = 'tcp, AH,ipv6-icmp'", "LINK [[rule]]\nprotocol = '6, 51, 58'"),
    ] {
        assert_eq!(parse(spelt).unwrap(), parse(plain).unwrap(), "{spelt}");
    }
}

#[test]
fn any_name_that_the_kernel_allows_is_kept() {
    for name in [&"n".repeat(127), "pci:0:1", "-x\"$(y)\\", "wän\u{200b}\u{2003}"] {
        assert_eq!(parse(&format!("[[link]]\ninterface = '{name}'")).unwrap().links[0].interface, name);
    }
    assert_eq!(parse("[[link]]\ninterface = \"a\\u001b[2J\"").unwrap().links[0].interface, "a\u{fffd}[2J");
}

#[test]
fn a_backup_may_call_its_link_by_another_name() {
    let text = b"[[link]]\ninterface = 'eth1'\n[[backup]]\nprotects = 'wan'\nfrom = 'frr'";
    let config = Config::parse_on(text, "tte.toml", &|one, other| [one, other] == ["eth1", "wan"]).unwrap();
    assert_eq!(config.backups[0].protects, "eth1");
    Config::parse(text, "tte.toml").unwrap_err();
}
