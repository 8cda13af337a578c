//! `[[igp.key]]`: a key that authenticates IS-IS PDUs.

use strum::VariantArray;

use super::IsisLevel;
use super::error::Result;
use super::secret::{self, Secret};
use super::table::{Section, Table};
use super::value::Value;

pub(super) const SECTION: Section =
    Section { title: "[[igp.key]]", keys: &[&["algorithm", "secret", "id", "for"]] };

/// A PDU may be tried against each.
const MAX_KEYS: usize = 16;
/// A cleartext password shares a TLV with one octet.
const MAX_SECRET_BYTES: usize = 254;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    /// How it is applied.
    pub algorithm: Algorithm,
    pub secret: Secret,
    /// Its number, which only HMAC-SHA sends.
    pub id: u16,
    /// The PDUs that it is for.
    pub uses: Vec<KeyUse>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Algorithm {
    /// ISO 10589.
    Cleartext,
    /// RFC 5304.
    HmacMd5,
    /// RFC 5310, as are those below.
    #[strum(to_string = "hmac-sha-1")]
    HmacSha1,
    #[strum(to_string = "hmac-sha-224")]
    HmacSha224,
    #[strum(to_string = "hmac-sha-256")]
    HmacSha256,
    #[strum(to_string = "hmac-sha-384")]
    HmacSha384,
    #[strum(to_string = "hmac-sha-512")]
    HmacSha512,
}

/// The PDUs that share a password.
#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display, VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum KeyUse {
    Hello,
    /// The LSPs and SNPs of level 1.
    Area,
    /// The LSPs and SNPs of level 2.
    Domain,
}

impl From<IsisLevel> for KeyUse {
    fn from(level: IsisLevel) -> Self {
        if level == IsisLevel::One { Self::Area } else { Self::Domain }
    }
}

pub(super) fn read_all(value: Value<'_>) -> Result<Vec<Key>> {
    value.tables(&SECTION, MAX_KEYS)?.iter().map(read).collect()
}

fn read(table: &Table<'_>) -> Result<Key> {
    let algorithm = table.required("algorithm", "\"hmac-md5\"")?.one_of(Algorithm::VARIANTS)?;
    let secret = secret::read(table.required("secret", "\"PASSWORD\"")?, MAX_SECRET_BYTES)?;
    let id = match algorithm {
        Algorithm::Cleartext | Algorithm::HmacMd5 => table.get("id"),
        _ => Some(table.required("id", "1")?),
    };
    let uses = table.optional("for", |list| list.filled_list(|entry| entry.one_of(KeyUse::VARIANTS)))?;
    Ok(Key {
        algorithm,
        secret,
        id: id.map_or(Ok(0), |id| id.integer(0..=u16::MAX))?,
        uses: uses.unwrap_or_else(|| KeyUse::VARIANTS.into()),
    })
}
