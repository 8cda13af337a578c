//! The connection hash. Both hooks use it, so a connection has the same bucket in either.

#[derive(Clone, Copy)]
pub struct Hasher(u64);

impl Hasher {
    /// 2^64 divided by the golden ratio: odd, with well-spread bits.
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

    pub const fn new(salt: u64) -> Self {
        Self(salt)
    }

    #[inline(always)]
    pub const fn mix(self, high: u32, low: u32) -> Self {
        let product = (self.0 ^ ((high as u64) << 32 | low as u64)).wrapping_mul(Self::MULTIPLIER);
        Self(product ^ product >> 32)
    }

    #[inline(always)]
    pub const fn finish(self) -> Hash {
        Hash((self.0.wrapping_mul(Self::MULTIPLIER) >> 32) as u32)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hash(pub u32);

impl Hash {
    pub const fn bucket(self) -> u8 {
        (self.0 >> 24) as u8
    }

    pub const fn flow_label(self) -> u32 {
        self.0 & 0xf_ffff
    }

    /// Picks the member of a multipath route, independently of the bucket.
    pub const fn member(self) -> u16 {
        self.0 as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONNECTIONS: u32 = 25_600;

    fn bucket(salt: u64, port: u32) -> u8 {
        Hasher::new(salt).mix(0x0a01_0002, 0x0a09_0001).mix(6, port).finish().bucket()
    }

    #[test]
    fn consecutive_ports_fill_the_buckets_evenly() {
        for shift in [0, 8, 16] {
            let mut counts = [0u32; 256];
            (0..CONNECTIONS).for_each(|port| counts[bucket(7, port << shift) as usize] += 1);
            assert!(counts.iter().all(|count| (55..=145).contains(count)), "{counts:?}");
        }
    }

    #[test]
    fn routers_with_different_salts_divert_different_connections() {
        let both = (0..CONNECTIONS).filter(|&port| bucket(1, port) < 128 && bucket(2, port) < 128).count();
        assert!((6_000..6_800).contains(&both), "{both} is not a quarter");
    }
}
