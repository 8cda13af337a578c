//! Authentication: cleartext (ISO 10589), HMAC-MD5 (RFC 5304) and HMAC-SHA (RFC 5310).

use std::borrow::Cow;
use std::ops::Range;

use hmac::digest::Digest;
use hmac::digest::core_api::BlockSizeUser;
use hmac::{Mac, SimpleHmac};
use md5::Md5;
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};
use subtle::ConstantTimeEq;
use tte_core::config::{Algorithm, Key};

const CLEARTEXT: u8 = 1;
const CRYPTO_AUTH: u8 = 3;
const HMAC_MD5: u8 = 54;

/// RFC 5310 section 3.3.
const APAD: [u8; 4] = [0x87, 0x8f, 0xe1, 0xf3];

/// The value of the authentication TLV as it stands while the digest is computed.
pub fn placeholder(key: &Key) -> Vec<u8> {
    let sha = |length: usize| {
        [CRYPTO_AUTH].into_iter().chain(key.id.to_be_bytes()).chain(APAD.into_iter().cycle().take(length))
    };
    match key.algorithm {
        Algorithm::Cleartext => [&[CLEARTEXT], key.secret.expose()].concat(),
        Algorithm::HmacMd5 => [vec![HMAC_MD5], vec![0; Md5::output_size()]].concat(),
        Algorithm::HmacSha1 => sha(Sha1::output_size()).collect(),
        Algorithm::HmacSha224 => sha(Sha224::output_size()).collect(),
        Algorithm::HmacSha256 => sha(Sha256::output_size()).collect(),
        Algorithm::HmacSha384 => sha(Sha384::output_size()).collect(),
        Algorithm::HmacSha512 => sha(Sha512::output_size()).collect(),
    }
}

/// Replaces the [`placeholder`] at `value` by the real thing. An LSP's checksum and lifetime must be zero.
pub fn sign(key: &Key, pdu: &mut [u8], value: Range<usize>) {
    let secret = key.secret.expose();
    let digest = match key.algorithm {
        Algorithm::Cleartext => return,
        Algorithm::HmacMd5 => hmac::<Md5>(secret, pdu),
        Algorithm::HmacSha1 => crypto_auth::<Sha1>(secret, pdu),
        Algorithm::HmacSha224 => crypto_auth::<Sha224>(secret, pdu),
        Algorithm::HmacSha256 => crypto_auth::<Sha256>(secret, pdu),
        Algorithm::HmacSha384 => crypto_auth::<Sha384>(secret, pdu),
        Algorithm::HmacSha512 => crypto_auth::<Sha512>(secret, pdu),
    };
    pdu[value.end - digest.len()..value.end].copy_from_slice(&digest);
}

/// Whether `key` gives the authentication at `value`. An LSP's checksum and lifetime must be zero.
pub fn verify(key: &Key, pdu: &[u8], value: Range<usize>) -> bool {
    let placeholder = placeholder(key);
    if placeholder.len() != value.len() {
        return false;
    }
    let mut expected = pdu.to_vec();
    expected[value.clone()].copy_from_slice(&placeholder);
    sign(key, &mut expected, value.clone());
    expected[value.clone()].ct_eq(&pdu[value]).into()
}

/// Unlike plain HMAC, RFC 5310 hashes a key as soon as it is longer than the digest, rather than the block.
fn crypto_auth<H: Digest + BlockSizeUser>(secret: &[u8], pdu: &[u8]) -> Vec<u8> {
    let is_long = secret.len() > <H as Digest>::output_size();
    let prepared = if is_long { Cow::Owned(H::digest(secret).to_vec()) } else { Cow::Borrowed(secret) };
    hmac::<H>(&prepared, pdu)
}

fn hmac<H: Digest + BlockSizeUser>(secret: &[u8], pdu: &[u8]) -> Vec<u8> {
    let mac = SimpleHmac::<H>::new_from_slice(secret).expect("HMAC takes a key of any length");
    mac.chain_update(pdu).finalize().into_bytes().to_vec()
}
