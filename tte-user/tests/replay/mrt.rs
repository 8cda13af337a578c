//! MRT files put together by hand. Peer `n` is 192.0.2.n in AS 64500 + n, and is its own next hop.

/// Two links of 100 Mbit/s, with backups from BGP.
pub const CONFIG: &str = "\
link = [{ interface = 'pri', capacity = '100Mbit' }, { interface = 'bak', capacity = '100Mbit' }]
backup = [{ protects = 'pri', from = 'bgp' }]
bgp = { asn = 65001, router-id = '127.0.0.2', neighbor = [{ address = '10.1.0.1', families = ['ipv4-unicast'] }] }
";

/// A peer, an AS path, and further attributes in hexadecimal.
pub type Path<'a> = (u8, &'a [u32], &'a str);

/// TABLE_DUMP_V2 with these IPv4 prefixes.
pub fn table(routes: &[(&str, &[Path<'_>])]) -> Vec<u8> {
    let peers: String = (0..4).map(|n| format!("02 c00002{n:02x} c00002{n:02x} {:08x}", 64500 + n)).collect();
    let entry = |&(peer, as_path, more): &Path<'_>| {
        let numbers: String = as_path.iter().map(|asn| format!("{asn:08x}")).collect();
        let (length, count) = (2 + 4 * as_path.len(), as_path.len());
        let attributes =
            format!("40010100 4002{length:02x} 02{count:02x} {numbers} 400304 c00002{peer:02x} {more}");
        format!("{peer:04x} 00000000 {:04x} {attributes}", hex(&attributes).len())
    };
    let rib = |&(text, paths): &(&str, &[Path<'_>])| {
        record(
            13,
            2,
            &format!(
                "00000000 {} {:04x} {}",
                prefix(text),
                paths.len(),
                paths.iter().map(entry).collect::<String>()
            ),
        )
    };
    [record(13, 1, &format!("0a010001 0000 0004 {peers}"))]
        .into_iter()
        .chain(routes.iter().map(rib))
        .flatten()
        .collect()
}

pub fn withdrawal(peer: u8, text: &str) -> Vec<u8> {
    let (withdrawn, marker) = (prefix(text), "ff".repeat(16));
    let length = hex(&withdrawn).len();
    record(16, 4, &format!("{} {marker} {:04x} 02 {length:04x} {withdrawn} 0000", session(peer), 23 + length))
}

/// From Established to Idle.
pub fn session_end(peer: u8) -> Vec<u8> {
    record(16, 5, &format!("{} 0006 0001", session(peer)))
}

fn session(peer: u8) -> String {
    format!("{:08x} 0000fde9 0000 0001 c00002{peer:02x} 0a010001", 64500 + u32::from(peer))
}

fn prefix(text: &str) -> String {
    let (address, length) = text.split_once('/').unwrap();
    let (address, length): (std::net::Ipv4Addr, usize) = (address.parse().unwrap(), length.parse().unwrap());
    format!("{length:02x}{:.*}", length.div_ceil(8) * 2, format!("{:08x}", address.to_bits()))
}

fn record(kind: u16, subtype: u16, body: &str) -> Vec<u8> {
    hex(&format!("6b000000 {kind:04x} {subtype:04x} {:08x} {body}", hex(body).len()))
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}
