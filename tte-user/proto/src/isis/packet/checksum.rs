//! The Fletcher checksum of an LSP (ISO 8473 annex C, as in RFC 905 annex B).

const MODULUS: u64 = 255;

/// No sum overflows: a PDU has under 2^16 octets.
fn sums(bytes: &[u8]) -> (u64, u64) {
    let (c0, c1) = bytes.iter().fold((0, 0), |(c0, c1), &octet| {
        let c0 = c0 + u64::from(octet);
        (c0, c1 + c0)
    });
    (c0 % MODULUS, c1 % MODULUS)
}

pub fn is_valid(bytes: &[u8]) -> bool {
    sums(bytes) == (0, 0)
}

/// Fills in the two octets at `at`, which must be zero.
pub fn fill(bytes: &mut [u8], at: usize) {
    let (c0, c1) = sums(bytes);
    let after = (bytes.len() - at - 1) as u64;
    let x = (after * c0 + MODULUS - c1) % MODULUS;
    let y = (2 * MODULUS - c0 - x) % MODULUS;
    for (octet, value) in bytes[at..].iter_mut().zip([x, y]) {
        *octet = if value == 0 { u8::MAX } else { value as u8 };
    }
}
